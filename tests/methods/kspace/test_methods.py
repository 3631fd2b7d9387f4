from dataclasses import replace

import numpy as np
import pytest
from kspace_files import BVALS, CENTRE, DIRECTIONS, FLIP, OBLIQUE, anatomy, weighted_images

from bids_sparsefod.errors import BadDataError, UsageError
from bids_sparsefod.evaluation.kspace.simulation import Protocol, simulate_kspace
from bids_sparsefod.evaluation.kspace.tensor_scores import rmse, score_tensors
from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.methods.kspace import model_based
from bids_sparsefod.methods.kspace.api import fit_kspace
from bids_sparsefod.model.kspace.encoding import to_image, to_kspace
from bids_sparsefod.model.kspace.noise import measure_levels
from bids_sparsefod.model.kspace.samples import KSpace
from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.tensor import as_matrices, fit_tensors, from_matrices

SIX = Acquisition(BVALS, DIRECTIONS)
S0, MATRICES = anatomy((np.moveaxis(np.indices((40, 48, 1)), 0, -1) - [20, 24, 0]) * 0.75 + CENTRE * FLIP)
BRAIN = S0 > 0
TENSORS = from_matrices(MATRICES)[BRAIN]


def acquire(acquisition=SIX, **protocol):
    images = weighted_images(S0, MATRICES, acquisition.bvals, acquisition.directions)
    return simulate_kspace(images, np.eye(4), acquisition, Protocol(**protocol))


def as_array(kspace):
    return kspace.read_samples(0).transpose(2, 3, 0, 1)[:, :, None]


def fa_error(fit):
    return score_tensors(fit.tensors[BRAIN], TENSORS)["fa_rmse"]


def zero_filled_error(kspace):
    images = np.linalg.norm(to_image(kspace.read_samples(0)), axis=1)
    return score_tensors(fit_tensors(images[:, BRAIN[..., 0]].T, SIX), TENSORS)["fa_rmse"]


@pytest.mark.parametrize("method", ["mb", "mbjsc"])
@pytest.mark.parametrize("coils", [1, 4])
@pytest.mark.parametrize("acquisition", [SIX, even_scheme([6, 6], [700, 2000], n_b0=2)], ids=["six", "two-shells"])
def test_noise_free_full_data_are_recovered_exactly(method, coils, acquisition):
    fit = fit_kspace(acquire(acquisition, coils=coils), method)
    np.testing.assert_allclose(fit.tensors[BRAIN], TENSORS, atol=1e-6)
    np.testing.assert_allclose(fit.s0, S0, atol=0.5)


def test_texture_that_fills_the_image_is_not_taken_for_noise():
    generator = np.random.default_rng(0)
    factors = generator.normal(size=(24, 24, 1, 3, 3))
    matrices = 2e-4 * (factors @ factors.mT + np.eye(3))
    images = weighted_images(generator.uniform(50, 150, (24, 24, 1)), matrices)
    fit = fit_kspace(simulate_kspace(images, np.eye(4), SIX, Protocol()))
    np.testing.assert_allclose(fit.tensors, from_matrices(matrices), atol=2e-6)


@pytest.mark.parametrize("protocol", [{}, {"coils": 4}, {"undersample_b0": True}], ids=str)
def test_joint_sparsity_beats_the_plain_model_which_beats_zero_filling(protocol):
    kspace = acquire(acceleration=3, snr=50, **protocol)
    joint, plain = (fit_kspace(kspace, method) for method in ("mbjsc", "mb"))
    assert fa_error(joint) < 0.8 * fa_error(plain)
    assert fa_error(plain) < zero_filled_error(kspace)
    assert rmse(joint.s0[BRAIN], S0[BRAIN]) < 4


def test_the_plain_model_stops_before_it_overfits():
    kspace = acquire(acceleration=3, snr=20)
    overfitted = fit_kspace(kspace, "mb", kspace_iterations=200)
    assert overfitted.estimates["Iterations"] == [200]
    assert fa_error(fit_kspace(kspace, "mb")) < 0.7 * fa_error(overfitted)


def test_joint_sparsity_forgets_a_random_start():
    kspace = acquire(acceleration=3, snr=30)

    def spread(**settings):
        return rmse(*(fit_kspace(kspace, random_start=seed, **settings).fa[BRAIN] for seed in (0, 1)))

    assert spread() < 0.01
    assert spread(kspace_iterations=1) > 0.1


def test_tensors_are_positive_semi_definite_in_heavy_noise():
    tensors = fit_kspace(acquire(acceleration=2, snr=3), "mb").tensors
    assert np.linalg.eigvalsh(as_matrices(tensors)).min() > -1e-9


def test_lambda_follows_the_noise_unless_it_is_given():
    def fit(snr, **settings):
        return fit_kspace(acquire(snr=snr), kspace_iterations=20, **settings)

    assert fit(10).estimates["Lambda"] == pytest.approx(4 * fit(40).estimates["Lambda"])
    assert fit(10, kspace_sigma=1.0).estimates["NoiseSigma"] == 1
    assert fit(10, jsc_lambda=3.0).estimates["Lambda"] == pytest.approx(3)
    np.testing.assert_array_equal(fit(10, jsc_lambda=0).tensors, fit(10, method="mb").tensors)


@pytest.mark.parametrize("protocol", [{}, {"acceleration": 4}, {"acceleration": 2, "coils": 4}], ids=str)
def test_the_noise_is_found_without_noise_scans(protocol):
    kspace = acquire(snr=20, **protocol)
    estimate = measure_levels(replace(kspace, noise_covariance=None))
    assert estimate.sigma == pytest.approx(measure_levels(kspace).sigma, rel=0.15)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_units_and_axes_do_not_matter(scale):
    samples = as_array(acquire(acceleration=2, snr=30))
    plain = fit_kspace(KSpace.from_array(samples, BVALS, DIRECTIONS), "mb")
    turned = fit_kspace(KSpace.from_array(scale * samples, BVALS, DIRECTIONS @ OBLIQUE.T), "mb")
    expected = OBLIQUE @ as_matrices(plain.tensors[BRAIN]) @ OBLIQUE.T
    np.testing.assert_allclose(as_matrices(turned.tensors[BRAIN]), expected, atol=1e-5)


def test_slices_are_independent_of_threads_and_may_be_empty():
    samples = as_array(acquire(acceleration=2, snr=30))
    kspace = KSpace.from_array(np.concatenate([samples, 0 * samples, samples], axis=2), BVALS, DIRECTIONS)
    serial, threaded = (fit_kspace(kspace, kspace_iterations=10, num_threads=count).tensors for count in (1, 3))
    np.testing.assert_array_equal(serial, threaded)
    np.testing.assert_array_equal(serial[:, :, 0], serial[:, :, 2])
    assert not serial[:, :, 1].any()


def test_a_slice_that_reaches_the_cap_is_reported(monkeypatch):
    monkeypatch.setattr(model_based, "MAX_ITERATIONS", 3)
    assert not fit_kspace(acquire(acceleration=2)).converged.any()


@pytest.mark.parametrize(("ripple", "warned"), [(0.0, False), (1.5, True)])
def test_a_phase_too_quick_for_the_centre_is_reported(ripple, warned):
    images = to_image(acquire().read_samples(0))
    images[1:] *= np.exp(1j * ripple * np.sin(0.7 * np.arange(40)))[:, None]
    kspace = acquire(acceleration=3)
    rippled = replace(kspace, read_samples=lambda _: to_kspace(images) * kspace.read_slice(0).sampled)
    assert any("smooth phase" in warning for warning in fit_kspace(rippled, "mb").warnings) == warned


def test_kspace_that_is_not_centred_is_refused():
    samples = np.fft.ifftshift(as_array(acquire()), axes=(0, 1))
    with pytest.raises(BadDataError, match="signal is not at the centre"):
        fit_kspace(KSpace.from_array(samples, BVALS, DIRECTIONS))


@pytest.mark.parametrize(
    "settings", [{"jsc_lambda": -1}, {"kspace_sigma": np.nan}, {"kspace_iterations": 0}, {"method": "nnls"}]
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(UsageError):
        fit_kspace(acquire(), **settings)


def test_arrays_of_the_wrong_shape_are_refused():
    with pytest.raises(BadDataError, match=r"shape \(8, 8, 7\)"):
        KSpace.from_array(np.ones((8, 8, 7)), BVALS, DIRECTIONS)
