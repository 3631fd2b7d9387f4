"""Simulated clinical scans: noise, unfolding, and the check of the gradients' axes."""

import re

import h5py
import numpy as np
import pytest
from kspace_files import BVALS, DIRECTIONS, weighted_images, write_gradient_files
from scipy.ndimage import gaussian_filter

from bids_sparsefod.errors import UsageError
from bids_sparsefod.evaluation.kspace.clinical import ClinicalScan, clinical_lines
from bids_sparsefod.evaluation.kspace.simulation import Protocol, simulate_kspace
from bids_sparsefod.evaluation.kspace.tensor_scores import score_tensors
from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.io.dwi.scan_files import GradientSettings
from bids_sparsefod.io.kspace.reader import read_kspace
from bids_sparsefod.io.kspace.writer import write_clinical, write_kspace
from bids_sparsefod.methods.kspace.api import fit_kspace
from bids_sparsefod.model.kspace.encoding import to_kspace
from bids_sparsefod.model.kspace.samples import KSpaceSlice
from bids_sparsefod.model.kspace.unfolding import Unfolding
from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.tensor import from_matrices

SIX = Acquisition(BVALS, DIRECTIONS)


def rings(shape, roughness=0.0):
    """Return S0 and (x, y, z, 3, 3) tensors of fibres that circle an oblique axis, each wound its own way."""
    points = np.moveaxis(np.indices(shape), 0, -1) - (np.array(shape) - 1) / 2
    axis = np.array([0.3, 0.4, np.sqrt(0.75)])
    around = np.cross(axis, points)
    radius = np.linalg.norm(around, axis=-1, keepdims=True)
    fibres = around / radius + roughness * np.sin(radius) * axis
    fibres /= np.linalg.norm(fibres, axis=-1, keepdims=True)
    s0 = 100.0 * (np.linalg.norm(points[..., :2], axis=-1) < 0.45 * shape[0])
    return s0, 0.4e-3 * np.eye(3) + 1.2e-3 * fibres[..., :, None] * fibres[..., None, :]


def acquire(path, images, acquisition=SIX, **protocol):
    scan = ClinicalScan(images, np.eye(4), acquisition, Protocol(**{"acceleration": 2, "coils": 6} | protocol))
    return write_clinical(scan, path / "scan.h5")


def test_unfolding_is_the_damped_least_squares_solution():
    generator = np.random.default_rng(0)
    coils, samples = (generator.normal(size=(2, 3, 4, 7, 2)) @ [1, 1j]).astype(np.complex64)
    lines = np.array([0, 1, 0, 2, 0, 1, 0])
    encoded = to_kspace(np.eye(28).reshape(28, 1, 4, 7) * coils) * np.sqrt(lines)
    matrix = encoded.reshape(28, -1).T
    solver = np.linalg.solve(matrix.conj().T @ matrix + 0.1 * np.eye(28), matrix.conj().T)
    unfolding = Unfolding(KSpaceSlice(samples[None], lines[None], np.ones(4, bool)), coils, 0.1)
    np.testing.assert_allclose(unfolding().ravel(), solver @ (samples * np.sqrt(lines)).ravel(), atol=1e-4)
    np.testing.assert_allclose(unfolding.noise_gain.ravel(), np.sum(np.abs(solver) ** 2, axis=1), rtol=1e-3)


def test_joint_sparsity_holds_down_the_noise_of_unfolding(tmp_path):
    s0, matrices = rings((32, 32, 1))
    kspace = read_kspace(acquire(tmp_path, weighted_images(s0, matrices), snr=30))
    joint, plain = (fit_kspace(kspace, method) for method in ("mbjsc", "mb"))
    errors = [score_tensors(fit.tensors[s0 > 0], from_matrices(matrices[s0 > 0]))["fa_rmse"] for fit in (joint, plain)]
    assert errors[0] < 0.6 * errors[1]
    assert joint.estimates["NoiseSigma"] / np.median(joint.s0[s0 > 0]) == pytest.approx(1 / 30, rel=0.15)
    assert joint.warnings == ()


def test_signal_that_no_tensor_explains_is_not_amplified_by_unfolding(tmp_path):
    s0, matrices = rings((32, 32, 1))
    acquisition = even_scheme([12], [1000])
    images = weighted_images(s0, matrices, acquisition.bvals, acquisition.directions)
    images *= np.random.default_rng(0).uniform(0.6, 1.4, images.shape)
    images = gaussian_filter(images, 0.8, axes=(0, 1))  # so that the lines that nothing measures hold little
    full = fit_kspace(simulate_kspace(images, np.eye(4), acquisition, Protocol()), "mb")
    fit = fit_kspace(read_kspace(acquire(tmp_path, images, acquisition, acceleration=3, coils=8)), "mb")
    assert score_tensors(fit.tensors[s0 > 0], full.tensors[s0 > 0])["fa_rmse"] < 0.02


def test_a_flipped_gradient_axis_is_reported_and_its_fix_is_accepted(tmp_path):
    images = weighted_images(*rings((24, 24, 10), roughness=1.5))
    flipped = Acquisition(BVALS, DIRECTIONS * [1, -1, 1])
    path = write_kspace(simulate_kspace(images, np.eye(4), flipped, Protocol()), tmp_path / "scan.h5")

    def warnings(**settings):
        return fit_kspace(read_kspace(path, GradientSettings(**settings)), kspace_iterations=1).warnings

    (warning,) = warnings()
    assert "flip-y" in warning
    assert "in the header" in warning

    with h5py.File(path, "r+") as file:
        file["dataset/xml"][0] = re.sub(
            rb"(?s)<sequenceParameters>.*</sequenceParameters>", b"", file["dataset/xml"][0]
        )
    write_gradient_files(path, BVALS, flipped.directions * [-1, 1, 1])
    (warning,) = warnings()
    assert "--bvec-fix flip-y" in warning
    assert "in the header" not in warning
    assert warnings(bvec_fix="flip-y") == ()


@pytest.mark.parametrize(
    ("protocol", "message"),
    [
        ({"acceleration": 2.5}, "whole"),
        ({"acceleration": 3, "coils": 2}, "cannot unfold"),
        ({"centre_lines": 4}, "from 7"),
    ],
)
def test_a_scan_that_could_not_be_read_back_is_not_simulated(protocol, message):
    with pytest.raises(UsageError, match=message):
        clinical_lines(32, Protocol(**protocol))
