"""The FOD's level in grey matter, as that with which a short scan tracks most like CSD on the volumes left out."""

import logging
import sys
import tempfile
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
from workers import WORKERS

from bids_sparsefod.evaluation.schemes import most_even_subset
from bids_sparsefod.methods.sparsefod.posterior.averaging import average_fibres
from bids_sparsefod.methods.sparsefod.posterior.tissue import grey_levels
from bids_sparsefod.methods.sparsefod.stages import fit_sparse
from bids_sparsefod.model.fibres.dictionary import build_dictionary
from bids_sparsefod.model.harmonics import fod_harmonics
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.preparation.calibration.estimation import calibrate
from bids_sparsefod.solvers.kernels.compute import SERIAL

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))
from connectomes import Tracker, overlap
from peers import MRtrix

DIRECTIONS = 15
LEVELS, FULL_FRACTIONS = (0.075, 0.1, 0.125, 0.15), (0.2, 0.4, 0.6)

logger = logging.getLogger(__name__)


def fit_grey_level(brain: MaskedScan, constants: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Try every pair of ``tissue.grey_levels``' arguments, given a long scan of one shell and the other constants."""
    table = brain.acquisition
    unweighted, shell = np.flatnonzero(~table.weighted), table.shells[-1]
    given = shell[most_even_subset(table.directions[shell], DIRECTIONS)]
    short, rest = (brain.select(np.r_[unweighted[:1], part]) for part in (given, np.setdiff1d(shell, given)))
    calibration = calibrate(short)
    sparse = fit_sparse(short, calibration, build_dictionary(short.acquisition, calibration.response), SERIAL)
    fit = average_fibres(short, calibration, sparse, SERIAL, constants | _named(0, 1))

    pairs = list(product(LEVELS, FULL_FRACTIONS))
    fods = [fod_harmonics(replace(fit, grey_levels=grey_levels(fit.isotropic[:, 0], *pair))) for pair in pairs]
    dense = _deconvolve(rest)
    first, second, *others = Tracker(brain.mask, brain.affine).connectomes([dense, dense, *fods], WORKERS)
    overlaps = [overlap(each, (first + second) / 2) for each in others]
    for pair, score in zip(pairs, overlaps, strict=True):
        logger.info("A level of %g from a grey fraction of %g: overlap %.3f", *pair, score)
    return _named(*pairs[np.argmax(overlaps)])


def _named(level: float, full: float) -> dict[str, np.ndarray]:
    return {"grey_level": np.array(level), "grey_full": np.array(full)}


def _deconvolve(scan: MaskedScan) -> np.ndarray:
    with tempfile.TemporaryDirectory() as scratch:
        mrtrix = MRtrix(scan, Path(scratch), WORKERS)
        mrtrix.estimate_response()
        mrtrix.deconvolve()
        return mrtrix.read_voxels("fod.nii", scan.mask)
