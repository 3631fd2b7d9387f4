"""Fit the values of the fibre density's rule, and print them for ``methods/sparsefod/density.py``.

    python -m training.fit_density DWI MASK TISSUES

DWI is a long scan of several shells, with its .bval and .bvec beside it. TISSUES holds the white, grey and fluid
compartments of multi-tissue CSD on that scan, after mtnormalise. Short scans are cut from DWI, and fitted to TISSUES.
Contrast improves that fit, but fluid spoils it, so a loss to fluid may be overstated only by a set factor.
"""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy.optimize import least_squares

from bids_sparsefod.evaluation.density import match_gain, score_density
from bids_sparsefod.evaluation.schemes import subsample_volumes
from bids_sparsefod.io.bids.discovery import loose_scan
from bids_sparsefod.io.dwi.checking import check_scan
from bids_sparsefod.methods.reconstruction import reconstruct
from bids_sparsefod.methods.sparsefod.density import RULE, Rule, estimate_density, measure_signals
from bids_sparsefod.methods.sparsefod.posterior.tissue import least_mean
from bids_sparsefod.methods.sparsefod.settings import SparseFODSettings
from bids_sparsefod.methods.table import DEFAULT_METHOD, METHODS
from bids_sparsefod.model.fibres.response import Response
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.pipeline.steps import load_scan
from bids_sparsefod.preparation.calibration.pooling import TOLERANCE, Pooling
from bids_sparsefod.solvers.kernels.compute import SERIAL
from training.losses import LOSS, make_patients

DIRECTIONS = (8, 15, 30)
STEEPEST_FLUID = 1.45  # measured over true loss, in the highest shell with 15 directions
_PENALTY = 1000  # for each unit beyond that


def short_scans(scan: MaskedScan) -> Iterator[MaskedScan]:
    """Yield even parts of each shell, with two b=0 volumes."""
    for shell in scan.acquisition.shells:
        single = scan.select(np.r_[np.flatnonzero(~scan.acquisition.weighted)[:2], shell])
        for count in DIRECTIONS:
            yield single.select(subsample_volumes(single.acquisition, min(count, len(shell))))


def density_by_rule(
    scan: MaskedScan, response: Response | None = None
) -> tuple[Callable[[Rule], np.ndarray], Response]:
    """Fit a scan once. Return the function from a rule to its (n_voxels,) density, and the response."""
    result = reconstruct(scan, METHODS[DEFAULT_METHOD], SparseFODSettings(), response=response)
    harmonics, calibration = result.fit.harmonics, result.calibration
    least = 4 * np.pi * least_mean(harmonics)
    pooling = Pooling(scan, calibration.noise_levels(len(scan)), None, TOLERANCE, SERIAL)
    signals = measure_signals(scan, calibration, pooling, harmonics, least, SERIAL)

    def density(rule: Rule) -> np.ndarray:
        return estimate_density(scan, calibration, signals, least, rule).compartments[:, 0].astype(float)

    return density, calibration.response


def fit_rule(scan: MaskedScan, tissues: np.ndarray) -> Rule:
    """Return the rule with the least squared error, given the (n_voxels, 3) reference."""
    shorts = list(short_scans(scan))
    densities, responses = zip(*map(density_by_rule, shorts), strict=True)
    control = len(shorts) - len(DIRECTIONS) + DIRECTIONS.index(15)
    patient = make_patients(shorts[control])["fluid"]
    flooded = density_by_rule(patient.scan, responses[control])[0]
    at_grey = score_density(tissues[:, 0], tissues, scan.positions).grey

    def errors(values: np.ndarray) -> np.ndarray:
        rule = Rule(at_grey, *values)
        misfits = [match_gain(density(rule), tissues, scan.positions) - tissues[:, 0] for density in densities]
        slope = patient.loss(densities[control](rule), flooded(rule)) / LOSS
        return np.r_[np.concatenate(misfits) / tissues[:, 0].std(), _PENALTY * max(slope - STEEPEST_FLUID, 0)]

    found = least_squares(errors, RULE[1:], diff_step=1e-2, x_scale=RULE[1:]).x
    return Rule(*np.round([at_grey, *found], 2).tolist())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("dwi", "mask", "tissues"):
        parser.add_argument(name, type=Path)
    arguments = parser.parse_args()
    stem, reference = str(arguments.dwi).partition(".nii")[0], nib.load(arguments.tissues)
    files = loose_scan(arguments.dwi, f"{stem}.bval", f"{stem}.bvec")
    long = load_scan(check_scan(files, mask=str(arguments.mask))).scan
    voxels = nib.affines.apply_affine(np.linalg.inv(reference.affine), long.positions).round().astype(int)
    print(fit_rule(long, reference.get_fdata()[tuple(voxels.T)]))
