from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bids_sparsefod.errors import BadDataError, UsageError
from bids_sparsefod.evaluation.metrics import score_peaks, signal_nmse
from bids_sparsefod.evaluation.phantom import make_phantom
from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.evaluation.simulation import simulate_scan
from bids_sparsefod.methods.choice import choose_method
from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.signal.odf_peaks import find_odf_peaks
from bids_sparsefod.model.sphere import even_axes
from bids_sparsefod.preparation.calibration.estimates import Calibration

SNR, SIGMA = 40, 25.0
PHANTOM = make_phantom("crossing", (12, 12, 3), crossing_angle=90)
FIBRES = PHANTOM.fractions[:, 0] > 0.7


def fitted(name, scan, sigma=SIGMA, **settings):
    method, chosen = choose_method(name, settings, "signal")
    return method.fit(scan, Calibration(PHANTOM.response, sigma, SNR), chosen)


def noisy(directions=20, bvals=2000.0, snr=SNR):
    return simulate_scan(PHANTOM, even_scheme(directions, bvals, n_b0=2), snr=snr)


def truth(acquisition):
    return simulate_scan(PHANTOM, acquisition, snr=None).signal


def recovery_error(name, scan, **options):
    recovered = fitted(name, scan, **options).recover(scan, even_axes(64))
    return signal_nmse(recovered.signal[:, 1:], truth(recovered.acquisition)[:, 1:])[FIBRES].mean()


def residual_norms(fit, scan):
    return fit.residual * np.sqrt(scan.acquisition.weighted.sum())


def test_sparse_ridgelets_recover_a_shell_best():
    errors = {name: recovery_error(name, noisy()) for name in ("srl1", "srl2", "shl1", "shl2")}
    assert errors["srl1"] < 0.015
    assert errors["srl1"] < errors["srl2"] < errors["shl1"] < errors["shl2"]


@pytest.mark.parametrize("name", ["srl1", "shl1"])
def test_a_given_eta_is_the_residual_in_s_over_s0(name):
    scan = noisy()
    fit = fitted(name, scan, eta=0.07)
    np.testing.assert_allclose(residual_norms(fit, scan), 0.07, rtol=1e-5)
    assert 1 <= fit.nonzeros.min() <= fit.nonzeros.max() <= 20


def test_the_default_eta_follows_the_noise_in_every_voxel():
    scan = noisy()
    low, high = (residual_norms(fitted("srl1", scan, sigma), scan) * scan.s0 for sigma in (10.0, 20.0))
    np.testing.assert_allclose(low, 10 * 20 / np.sqrt(20 + 36), rtol=1e-4)
    np.testing.assert_allclose(high, 2 * low, rtol=1e-4)


def test_an_overestimated_noise_level_does_not_flatten_the_signal():
    scan = noisy(32)
    assert fitted("srl1", scan, 20 * SIGMA).estimates["Shells"][0]["NoiseSigma"] == pytest.approx(SIGMA, rel=0.2)
    assert recovery_error("srl1", scan, sigma=20 * SIGMA) < 1.3 * recovery_error("srl1", scan)


@pytest.mark.parametrize("name", ["srl2", "shl2"])
def test_l2_coefficients_are_those_of_equation_9(name):
    scan = noisy()
    fit = fitted(name, scan)
    matrix = fit.frame.sample(scan.acquisition.directions[2:])
    expected = matrix.T @ np.linalg.solve(matrix @ matrix.T, scan.signal[5, 2:] / scan.s0[5])
    found = fit.shells[0].coefficients.multiply(np.eye(len(fit.frame)), 5, 6)[0]
    np.testing.assert_allclose(found, expected, atol=1e-6)
    assert fit.nonzeros[5, 0] == np.count_nonzero(expected)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_the_recovered_scan_keeps_the_intensity_units(factor):
    scan = noisy()
    scaled = replace(scan, signal=scan.signal * np.float32(factor))
    expected = fitted("srl1", scan).recover(scan, even_axes(30)).signal
    found = fitted("srl1", scaled, SIGMA * factor).recover(scaled, even_axes(30)).signal
    np.testing.assert_allclose(found / factor, expected, atol=0.05)


def test_the_recovered_scan_is_never_negative():
    scan = noisy(bvals=4000.0, snr=10)
    assert fitted("shl2", scan).recover(scan, even_axes(64)).signal.min() == 0


def test_shells_are_recovered_apart_whatever_the_order_of_volumes():
    scan = noisy([16, 24], [1000.0, 2500.0])
    shuffled = scan.select(np.random.default_rng(0).permutation(42))
    recovered = fitted("srl1", shuffled, eta=0.1).recover(shuffled, even_axes(30))
    np.testing.assert_array_equal(recovered.acquisition.bvals, np.repeat([0, 1000, 2500], [1, 30, 30]))
    np.testing.assert_allclose(recovered.signal[:, 0], scan.s0)
    for bval in (1000, 2500):
        alone = scan.select(np.isin(scan.acquisition.bvals, [0, bval]))
        expected = fitted("srl1", alone, eta=0.1).recover(alone, even_axes(30)).signal[:, 1:]
        np.testing.assert_allclose(recovered.signal[:, recovered.acquisition.bvals == bval], expected, atol=0.01)


@pytest.mark.parametrize(("counts", "bval"), [([20, 16], 2500), ([20, 8], 1000), ([8, 8], 2500)])
def test_the_odf_comes_from_the_highest_well_sampled_shell(counts, bval):
    scan = noisy(counts, [1000.0, 2500.0])
    fit, alone = fitted("srl2", scan), fitted("srl2", scan.select(np.isin(scan.acquisition.bvals, [0, bval])))
    assert fit.estimates["ODFShell"] == bval
    np.testing.assert_allclose(fit.odf_harmonics(), alone.odf_harmonics(), atol=1e-6)


def test_odf_peaks_follow_the_fibres():
    peaks = find_odf_peaks(fitted("srl1", noisy(32, 3000.0)).odf_harmonics())
    scores = score_peaks(peaks[FIBRES], PHANTOM.peaks[FIBRES]).summary()
    assert scores["success"] > 85
    assert scores["matched"] < 5


def test_prediction_is_refused_off_the_fitted_shells():
    fit = fitted("srl1", noisy())
    np.testing.assert_array_equal(fit.predict(even_scheme(6, 2040.0)), fit.predict(even_scheme(6, 2000.0)))
    with pytest.raises(UsageError, match="fitted at b=2000 and says nothing about b=1000"):
        fit.predict(even_scheme(6, 1000.0))


@pytest.mark.parametrize(
    ("name", "directions", "settings", "warning"),
    [
        ("srl1", 12, {}, "only 12 directions"),
        ("srl1", 20, {"eta": 50.0}, "recovered as zero"),
        ("shl2", 20, {}, "even a flat signal"),
        ("shl1", 32, {"sh_degree": 2, "eta": 0.01}, "cannot be fitted within eta"),
        ("srl1", 16, {}, None),
        ("srl2", 20, {}, None),
        ("shl2", 20, {"sh_degree": 4}, None),
    ],
)
def test_doubtful_results_come_with_a_warning(name, directions, settings, warning):
    warnings = fitted(name, noisy(directions), **settings).warnings
    assert [warning in text for text in warnings] == ([True] if warning else [])


def scanned_twice(degrees):
    """Twenty directions, and their opposites after the head has turned."""
    table = even_scheme(20).select(np.r_[0:21, 1:21])
    table.directions[21:] = -Rotation.from_euler("x", degrees, degrees=True).apply(table.directions[21:])
    return simulate_scan(PHANTOM, table, snr=SNR)


@pytest.mark.parametrize("degrees", [0, 0.3, 3, 7, 10])
def test_a_second_average_lowers_the_error(degrees):
    scan = scanned_twice(degrees)
    assert recovery_error("srl1", scan) < 0.85 * recovery_error("srl1", scan.select(np.arange(21)))


def test_interpolating_nearly_repeated_directions_comes_with_a_warning():
    assert "times its noise" in fitted("srl2", scanned_twice(0.3)).warnings[0]


ANGLES = np.pi * np.arange(12) / 12


@pytest.mark.parametrize(
    ("directions", "cause"),
    [
        (even_axes(5), "too few directions .5 distinct"),
        (np.vstack([even_axes(4), -even_axes(4)]), "too few directions .4 distinct"),
        (np.column_stack([np.cos(ANGLES), np.sin(ANGLES), 0 * ANGLES]), "one or two planes"),
    ],
)
def test_a_thin_shell_is_refused_and_the_usable_ones_are_named(directions, cause):
    good = even_scheme(20, 1000.0)
    table = Acquisition(np.append(good.bvals, [2000.0] * len(directions)), np.vstack([good.directions, directions]))
    with pytest.raises(BadDataError, match=f"b=2000 has .*{cause}.*--shells 1000,"):
        fitted("srl1", simulate_scan(PHANTOM, table))


def test_frame_settings_reach_the_frame():
    fit = fitted("srl1", noisy(), ridgelet_levels=0, ridgelet_m0=3, ridgelet_rho=0.2)
    assert (fit.estimates["Atoms"], fit.frame.rho) == (16 + 49, 0.2)


@pytest.mark.parametrize(
    ("name", "setting", "value"),
    [
        ("srl1", "eta", -0.1),
        ("shl1", "eta", np.nan),
        ("srl1", "ridgelet_levels", -1),
        ("srl2", "ridgelet_levels", 1.5),
        ("srl1", "ridgelet_rho", 1.0),
        ("srl2", "ridgelet_m0", 0),
        ("srl2", "ridgelet_m0", 100),
        ("shl1", "sh_degree", 5),
        ("shl2", "sh_degree", 0),
    ],
)
def test_bad_settings_are_refused_by_flag(name, setting, value):
    with pytest.raises(UsageError, match="--" + setting.replace("_", "-")):
        choose_method(name, {setting: value})
