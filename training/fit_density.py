"""Fit the values of the fibre density's rule, and print them for ``methods/sparsefod/density.py``.

    python training/fit_density.py DWI MASK TISSUES

DWI is a long scan of several shells, with its .bval and .bvec beside it. TISSUES holds the white, grey and fluid
compartments of multi-tissue CSD on that scan, after mtnormalise. Short scans are cut from DWI, and fitted to TISSUES.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy.optimize import least_squares

from bids_sparsefod.evaluation.density import match_gain
from bids_sparsefod.evaluation.schemes import subsample_volumes
from bids_sparsefod.io.bids.discovery import loose_scan
from bids_sparsefod.io.dwi.loading import check_scan, load_scan
from bids_sparsefod.methods.reconstruction import reconstruct
from bids_sparsefod.methods.sparsefod.density import RULE, Rule, fibre_density, measure_signals
from bids_sparsefod.methods.sparsefod.posterior.tissue import least_mean
from bids_sparsefod.methods.sparsefod.settings import SparseFODSettings
from bids_sparsefod.methods.table import DEFAULT_METHOD, METHODS
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.solvers.kernels.compute import SERIAL

DIRECTIONS = (8, 15, 30)


def short_scans(scan: MaskedScan) -> Iterator[MaskedScan]:
    """Yield even parts of each shell, with two b=0 volumes."""
    for shell in scan.acquisition.shells:
        single = scan.select(np.r_[np.flatnonzero(~scan.acquisition.weighted)[:2], shell])
        for count in DIRECTIONS:
            yield single.select(subsample_volumes(single.acquisition, min(count, len(shell))))


def fit_rule(scan: MaskedScan, tissues: np.ndarray) -> Rule:
    """Return the rule with the least squared error, given the (n_voxels, 3) reference."""
    cases = []
    for short in short_scans(scan):
        result = reconstruct(short, METHODS[DEFAULT_METHOD], SparseFODSettings())
        harmonics, calibration = result.fit.harmonics, result.calibration
        signals = measure_signals(short, calibration, harmonics, 4 * np.pi * least_mean(harmonics), SERIAL)
        cases.append((signals, calibration))

    def errors(values: np.ndarray) -> np.ndarray:
        densities = (fibre_density(*case, Rule(*values)) for case in cases)
        return np.concatenate([match_gain(density, tissues, scan.positions) - tissues[:, 0] for density in densities])

    return Rule(*least_squares(errors, RULE, diff_step=1e-3, x_scale=RULE).x.round(2).tolist())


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
