"""The parts of training that need neither PyTorch nor a real brain."""

import numpy as np

from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.model.scan.masked import MaskedScan
from training.optimiser import SOAP
from training.preprocessing import interpolated, more_weighted


def test_the_optimiser_solves_least_squares_whose_inputs_are_nearly_alike():
    optimiser, rng = SOAP(), np.random.default_rng(0)
    inputs = rng.normal(size=(2, 200, 1)) + 0.02 * rng.normal(size=(2, 200, 6))
    truth, found = rng.normal(size=(2, 6, 3)), np.zeros((2, 6, 3))
    for rate in np.linspace(0.05, 0, 500):
        found -= rate * optimiser.step(inputs.swapaxes(1, 2) @ inputs @ (found - truth))
    np.testing.assert_allclose(found, truth, atol=0.05)


def test_imitating_a_higher_b_value_is_exact_for_a_tensor():
    def scan(b):
        table = even_scheme(12, b)
        signal = 500 * np.exp(-table.bvals * (3e-4 + 1.4e-3 * table.directions[:, 0] ** 2))
        return MaskedScan(signal[None].astype("f4"), np.ones((1, 1, 1), bool), np.eye(4), table)

    imitated, real = more_weighted(scan(1000), 1.5), scan(1500)
    np.testing.assert_allclose(imitated.signal, real.signal, rtol=1e-5)
    np.testing.assert_allclose(imitated.acquisition.bvals, real.acquisition.bvals)


def test_imitated_interpolation_spreads_a_point_as_far_as_linear_interpolation_does():
    mask, table = np.ones((5, 5, 5), bool), even_scheme(200)
    offsets = np.argwhere(mask) - 2
    point = np.tile(~offsets.any(axis=1, keepdims=True), len(table)).astype("f4")
    spread = interpolated(MaskedScan(point, mask, np.eye(4), table), 1, np.random.default_rng(0)).signal
    np.testing.assert_allclose(spread.sum(axis=0), 1, rtol=1e-5)
    np.testing.assert_allclose(spread.mean(axis=1) @ offsets**2, 1 / 6, atol=0.015)  # the variance of a triangle
