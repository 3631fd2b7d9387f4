import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kspace_files import BVALS, DIRECTIONS

from bids_sparsefod.errors import UsageError
from bids_sparsefod.evaluation.kspace.simulation import Protocol, simulate_kspace
from bids_sparsefod.evaluation.kspace.tensor_scores import score_tensors
from bids_sparsefod.model.kspace.encoding import to_image
from bids_sparsefod.model.scan.acquisition import Acquisition


def simulate(n_lines=64, **protocol):
    return simulate_kspace(
        np.full((32, n_lines, 1, 7), 10.0), np.eye(4), Acquisition(BVALS, DIRECTIONS), Protocol(**protocol)
    )


@given(st.integers(24, 80), st.floats(1, 6), st.integers(0, 100))
def test_undersampling_keeps_one_line_in_r_of_the_full_scan(n_lines, acceleration, seed):
    full, part = (simulate(n_lines, acceleration=r, snr=10, seed=seed).read_slice(0) for r in (1, acceleration))
    assert part.lines.sum(axis=1).tolist() == [n_lines] + 6 * [round(n_lines / acceleration)]
    np.testing.assert_array_equal(part.samples, full.samples * part.sampled)


def test_density_falls_from_the_centre_and_differs_between_images():
    lines = simulate(256, acceleration=4).sampling.lines[0, 1:]
    assert (np.diff(lines[:, 128:].reshape(6, 4, -1).mean(axis=(0, 2))) < 0).all()
    assert len(np.unique(lines, axis=0)) == 6


def test_coils_and_phase_keep_the_magnitude_and_noise_has_the_snr():
    clean, noisy = (simulate(coils=5, snr=snr).read_samples(0) for snr in (None, 20))
    np.testing.assert_allclose(np.linalg.norm(to_image(clean), axis=1), 10, rtol=1e-5)
    assert (noisy - clean).real.std() == pytest.approx(0.5, rel=0.02)


@pytest.mark.parametrize("protocol", [{"acceleration": 0.5}, {"acceleration": 40}, {"centre_lines": 1}, {"coils": 0}])
def test_impossible_protocols_are_refused(protocol):
    with pytest.raises(UsageError):
        simulate(**protocol)


def test_scores_of_a_stick_against_a_ball():
    scores = score_tensors(np.array([[3e-3, 0, 0, 0, 0, 0]]), np.array([[2e-3, 2e-3, 2e-3, 0, 0, 0]]))
    assert scores == pytest.approx({"fa_rmse": 1, "md_rmse": 1e-3})
