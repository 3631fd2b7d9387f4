import numpy as np
import pytest
from app_runs import angles

from bids_sparsefod.evaluation.metrics import score_peaks
from bids_sparsefod.evaluation.phantom import make_phantom
from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.evaluation.simulation import simulate_scan
from bids_sparsefod.methods.choice import choose_method
from bids_sparsefod.methods.reconstruction import reconstruct
from bids_sparsefod.model.fibres.fit import FibreFit
from bids_sparsefod.model.fibres.peaks import find_peaks
from bids_sparsefod.model.scan.masked import unmask
from bids_sparsefod.preparation.resolution.fibres import fit_to_fine
from bids_sparsefod.preparation.resolution.lattice import Lattice, Regridding
from training.preprocessing import blurred, denoised, moved_and_back, processed, regrid, zero_fill

SNR = 15
PHANTOM = make_phantom("crossing", (16, 16, 6), seed=1)
RAW = simulate_scan(PHANTOM, even_scheme(), snr=SNR)


def fit(scan, method="sparsefod"):
    return reconstruct(scan, *choose_method(method, {}))


def at_raw_voxels(values, scan):
    steps = np.rint(np.diag(RAW.affine) / np.diag(scan.affine)).astype(int)
    return unmask(values, scan.mask)[:: steps[0], :: steps[1], :: steps[2]][RAW.mask]


def success(scan):
    return score_peaks(at_raw_voxels(fit(scan).peaks, scan), PHANTOM.peaks).summary()["success"]


@pytest.mark.parametrize(
    "steps",
    [
        [(processed, zero_fill)],
        [(denoised,)],
        [(blurred, 0.5)],
        [(moved_and_back,)],
        [(denoised,), (moved_and_back,), (processed, regrid, 2)],
    ],
    ids=lambda steps: "+".join(step[0].__name__ for step in steps),
)
def test_a_preprocessed_scan_gives_fibres_as_good_as_the_raw_one(steps):
    scan = RAW
    for step, *arguments in steps:
        scan = step(scan, *arguments)
    assert success(scan) > success(RAW) - 5


@pytest.mark.parametrize("method", ["sparsefod", "l2l0ss", "mp", "srl1"])
def test_upsampling_changes_nothing_at_the_acquired_voxels(method):
    scan = processed(RAW, regrid, (2, 2, 1))
    fine, raw = fit(scan, method), fit(RAW, method)
    differences = np.abs(at_raw_voxels(fine.harmonics, scan) - raw.harmonics).max(axis=1)
    assert np.percentile(differences, 90) < 0.01 * np.abs(raw.harmonics).max()


def test_between_nodes_a_fibre_turns_whatever_its_sign_and_place_and_no_crossing_is_invented():
    def axis(degrees):
        return np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), 0], np.float32)

    up = np.float32([0, 0, 1])
    axes, weights = np.array([axis(0), up, up, -axis(18), axis(90)]), np.float32([0.4, 0.4, 0.4, 0.4, 0.8])
    coarse = FibreFit(np.array([0, 2, 4, 5]), axes, weights, np.full((3, 2), 0.1, np.float32), np.ones(3, bool), True)
    lattice = Lattice((np.array([0.0, 3, 6]), np.zeros(1), np.zeros(1)))
    peaks = find_peaks(fit_to_fine(coarse, Regridding(lattice, np.ones((7, 1, 1), bool))))
    assert peaks.counts.tolist() == [2, 2, 2, 2, 2, 1, 1]
    assert angles(peaks.vectors[1, :2], axis(6)).min() < 0.2
    assert angles(peaks.vectors[2, :2], axis(12)).min() < 0.2
    np.testing.assert_allclose(peaks.fractions[:, 0], 0.8, rtol=1e-5)
