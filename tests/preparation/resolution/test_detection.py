import numpy as np
import pytest
from scipy import ndimage, signal

from bids_sparsefod.evaluation.phantom import WHITE_S0, make_phantom
from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.evaluation.simulation import simulate_scan
from bids_sparsefod.model.notes import is_note
from bids_sparsefod.preparation.calibration.estimation import calibrate
from bids_sparsefod.preparation.resolution.detection import find_lattice
from bids_sparsefod.preparation.resolution.lattice import Lattice, Regridding
from training.preprocessing import blurred, denoised, moved_and_back, processed, regrid, zero_fill

SNR = 20
RAW = simulate_scan(make_phantom(shape=(18, 16, 8), seed=2), even_scheme(), snr=SNR)


@pytest.mark.parametrize(
    ("factors", "how"),
    [
        (2, {}),
        (2, {"centred": True}),
        ((3, 3, 1), {"order": 1}),
        ((1, 1, 2), {}),
        (1.6, {"centred": True}),
        (2.16, {"centred": True, "order": 5}),
        (2, {"order": 0}),
        (1.5, {"order": 0, "centred": True}),
    ],
)
def test_the_acquired_scan_is_recovered_from_a_grid_with_its_axes(factors, how):
    scan = processed(RAW, regrid, factors, **how)
    lattice = find_lattice(scan)
    np.testing.assert_allclose(lattice.factors, np.broadcast_to(factors, 3), rtol=0.07)
    recovered = Regridding(lattice, scan.mask).coarse_scan(scan)
    assert recovered.mask.shape == RAW.mask.shape
    assert np.median(np.abs(recovered.signal - RAW.signal)) < 0.15 * WHITE_S0 / SNR


def test_zero_filled_and_rotated_scans_get_about_the_acquired_voxel_size():
    np.testing.assert_allclose(find_lattice(processed(RAW, zero_fill)).factors, (2, 2, 1))
    rotated = processed(RAW, regrid, 2.2, centred=True, degrees=12)
    np.testing.assert_allclose(find_lattice(rotated).factors, 2.2, rtol=0.27)  # All the lines together give 1.64.


@pytest.mark.parametrize("factors", [(2, 2), (1.5, 1.5), (2, 8 / 3)])
@pytest.mark.parametrize("blur", [0, 0.7])
def test_zero_filling_is_found_whatever_filter_the_scanner_used(factors, blur):
    def acquire(data):
        data = ndimage.gaussian_filter(data, (blur, 0, 0, 0), mode="wrap")
        for axis, factor in enumerate(factors):
            data = signal.resample(data, round(factor * data.shape[axis]), axis=axis)
        return np.abs(data), np.diag([*np.reciprocal(factors, dtype=float), 1, 1])

    scan = processed(simulate_scan(make_phantom(shape=(36, 36, 4)), even_scheme(), snr=SNR), acquire)
    np.testing.assert_allclose(find_lattice(scan).factors, (*factors, 1), rtol=0.04)


def test_a_filter_along_one_axis_does_not_coarsen_the_grid_of_a_rotated_scan():
    smooth = processed(RAW, lambda data: (ndimage.gaussian_filter(data, (0.8, 0, 0, 0)), np.eye(4)))
    assert (find_lattice(processed(smooth, regrid, 2, centred=True, degrees=12)).factors < 2.3).all()


@pytest.mark.parametrize("snr", [5, 100, None])
@pytest.mark.parametrize(("geometry", "directions"), [("mixed", 6), ("curved", 15), ("fanning", 15), ("crossing", 60)])
def test_a_raw_scan_is_taken_as_it_is(geometry, directions, snr):
    found = calibrate(simulate_scan(make_phantom(geometry, (16, 16, 6)), even_scheme(directions), snr=snr))
    assert found.lattice is None
    assert found.noise_correction == 1
    assert found.voxel_size == (2, 2, 2)


def test_a_scanners_filter_within_slices_is_not_preprocessing():
    def filter_slices(data):
        return ndimage.gaussian_filter(data, (0.7, 0.45, 0, 0)), np.eye(4)

    found = calibrate(processed(RAW, filter_slices))
    assert found.lattice is None
    assert found.noise_correction == 1


@pytest.mark.parametrize(
    ("step", "arguments", "highest"),
    [(processed, [regrid, 2], 1.05), (blurred, [0.55], 1.7), (moved_and_back, [], 1.5), (denoised, [], 3.6)],
)
def test_the_snr_stays_near_that_of_the_raw_scan(step, arguments, highest):
    found = calibrate(step(RAW, *arguments))
    assert 0.8 < found.snr / calibrate(RAW).snr < highest
    assert found.warnings
    assert all(map(is_note, found.warnings))


def test_every_voxel_of_a_ragged_mask_is_reached_and_a_ramp_comes_back():
    scan = processed(RAW, regrid, 1.6, centred=True)
    mask = np.random.default_rng(0).random(scan.mask.shape) < 0.02
    mask[4:24, 4:22] = True
    regridding, positions = Regridding(find_lattice(scan), mask), np.argwhere(mask)
    errors = np.abs(regridding.to_fine(regridding.to_coarse(positions)) - positions).max(axis=1)
    assert errors.max() < 2
    assert np.median(errors) < 0.1


def test_a_distribution_comes_back_sharper_than_linearly_with_the_same_total():
    def harmonics(x):
        return np.column_stack([np.where(x < 30, 1, 0.01), np.where(x < 30, np.sin(0.7 * x), 0)]).astype(np.float32)

    nodes, voxels = np.arange(0.5, 40, 2), np.arange(40)
    regridding = Regridding(Lattice((nodes, np.zeros(1), np.zeros(1))), np.ones((40, 1, 1), bool))
    sharp, linear = regridding.distribution_to_fine(harmonics(nodes)), regridding.to_fine(harmonics(nodes))
    assert np.abs(sharp - harmonics(voxels))[6:24].max() < 0.03 < 0.1 < np.abs(linear - harmonics(voxels))[6:24].max()
    np.testing.assert_array_equal(sharp[:, 0], linear[:, 0])
    assert (np.abs(sharp[:, 1]) < 1.2 * sharp[:, 0]).all()
