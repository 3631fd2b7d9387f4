from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import rice

from bids_sparsefod.evaluation.phantom import WHITE_S0, make_phantom
from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.evaluation.simulation import simulate_scan
from bids_sparsefod.model.fibres.response import Response
from bids_sparsefod.model.rician import rician_mean, signal_from_mean
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.preparation.calibration.estimation import calibrate
from bids_sparsefod.preparation.calibration.noise import estimate_noise
from bids_sparsefod.preparation.calibration.pooling import pool


def with_noise(scan, sigma, seed=0):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *scan.signal.shape)) * sigma
    return replace(scan, signal=np.hypot(scan.signal + real, imaginary).astype(np.float32))


def clean_scan(shape=(24, 24, 6), **tissue):
    return simulate_scan(make_phantom(shape=shape, **tissue), even_scheme(), snr=None)


def test_rician_mean_is_scipys_and_can_be_undone():
    signal = np.linspace(0, 10, 41)
    np.testing.assert_allclose(rician_mean(2 * signal, 2.0), rice.mean(signal, scale=2), rtol=0.01)
    np.testing.assert_allclose(signal_from_mean(rician_mean(signal, 1.0), 1.0), signal, atol=0.06)


@pytest.mark.parametrize(
    ("directions", "b", "snr", "shape"),
    [(6, 1000, 10, (24, 24, 6)), (15, 3000, 10, (24, 24, 6)), (15, 2000, 50, (24, 24, 6)), (60, 2000, 20, (40, 40, 1))],
)
def test_noise_and_response_are_found_with_one_b0(directions, b, snr, shape):
    phantom = make_phantom(shape=shape, dispersion=0, variation=0, seed=1)
    found = calibrate(simulate_scan(phantom, even_scheme(directions, b), snr=snr))
    assert found.sigma == pytest.approx(WHITE_S0 / snr, rel=0.08)
    assert found.snr == pytest.approx(snr, rel=0.1)
    assert found.response.axial == pytest.approx(phantom.response.axial, rel=0.15)
    assert found.response.radial == pytest.approx(phantom.response.radial, rel=0.15)
    assert not found.warnings


@pytest.mark.parametrize(
    ("axial", "radial", "b"), [(1.5e-3, 1.0e-3, 1000), (0.45e-3, 0.12e-3, 6000)], ids=["infant", "fixed"]
)
def test_no_fixed_anisotropy_or_diffusivity_is_assumed(axial, radial, b):
    phantom = make_phantom(shape=(24, 24, 6), axial=axial, radial=radial, dispersion=0, variation=0)
    found = calibrate(simulate_scan(phantom, even_scheme(20, b), snr=30)).response
    assert (found.axial, found.radial) == pytest.approx((axial, radial), rel=0.1)


def test_a_given_response_is_kept_and_the_noise_still_measured():
    given = Response.of_fibre(1.2e-3, 0.1e-3)
    found = calibrate(with_noise(clean_scan(), 40), response=given)
    assert (found.response, found.n_voxels) == (given, 0)
    assert found.sigma == pytest.approx(40, rel=0.08)


def forked(half_angle):
    acquisition, mask = even_scheme(30), np.ones((8, 8, 4), bool)
    axes = np.array([[np.cos(half_angle), side * np.sin(half_angle), 0] for side in (-1, 1)])
    signal = 1000 * Response.of_fibre(1.7e-3, 0.3e-3).fibre_signal(acquisition, axes).mean(axis=1)
    return calibrate(with_noise(MaskedScan(np.tile(signal, (mask.size, 1)), mask, np.eye(4), acquisition), 20))


def test_fanning_is_measured():
    assert forked(0).fanning < 0.02
    assert forked(0.3).fanning == pytest.approx(0.3**2, rel=0.4)


def test_nothing_jumps_as_a_fan_widens_into_a_crossing():
    found = [forked(half_angle) for half_angle in np.arange(0.3, 0.62, 0.01)]
    fanning = [each.fanning for each in found]
    assert fanning[0] < 0.15 < 0.35 < fanning[-1]
    assert np.all(np.diff(fanning) > 0)
    signals = [each.response.bundle.attenuation(2000, np.linspace(0, 1, 5)) for each in found]
    assert np.abs(np.diff(signals, axis=0)).max() < 0.04
    assert not found[0].warnings
    assert "only a guess" in found[-1].warnings[0]


def test_noise_that_varies_over_the_head_is_followed():
    scan = clean_scan((48, 24, 6))
    sigma = np.linspace(20, 60, 48)[np.nonzero(scan.mask)[0]]
    noise = estimate_noise(with_noise(scan, sigma[:, None]))
    np.testing.assert_allclose(noise.sigma * noise.profile, sigma, rtol=0.2)


def test_noise_is_measured_in_scattered_voxels():
    scan = with_noise(clean_scan((40, 40, 8)), 30)
    kept = (np.argwhere(scan.mask) % 3 == 0).all(axis=1)
    scattered = replace(scan, signal=scan.signal[kept], mask=kept.reshape(scan.mask.shape))
    assert estimate_noise(scattered).sigma == pytest.approx(30, rel=0.2)


def test_what_cannot_be_measured_is_said():
    scan = clean_scan((6, 6, 3))
    isotropic = replace(scan, signal=np.tile(np.exp(-scan.acquisition.bvals * 8e-4, dtype=np.float32), (len(scan), 1)))
    assert "No voxel looks like a single fibre" in " ".join(calibrate(isotropic).warnings)
    lone = MaskedScan(scan.signal[:1], np.ones((1, 1, 1), bool), scan.affine, scan.acquisition)
    assert "too few voxels to measure the noise" in " ".join(calibrate(lone).warnings)


def test_pooling_lowers_the_error_even_in_thin_bundles():
    phantom = make_phantom("thin", (20, 20, 6), seed=2)
    clean, noisy = (simulate_scan(phantom, even_scheme(15, 1000), snr=snr) for snr in (None, 20))
    pooled = pool(noisy, np.full(len(noisy), 50, np.float32))
    errors = [
        np.square(signal - rician_mean(clean.signal, 50.0)) for signal in (50 * pooled.signal[:, :16], noisy.signal)
    ]
    thin = phantom.thin.any(axis=1)
    assert errors[0].mean() < 0.25 * errors[1].mean()
    assert errors[0][thin].mean() < 0.6 * errors[1][thin].mean()
