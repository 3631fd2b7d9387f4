import numpy as np
import pytest
from scipy import ndimage

from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.model.scan.masked import MaskedScan, unmask
from bids_sparsefod.preparation.calibration.pooling import TOLERANCE, Pooling
from bids_sparsefod.solvers.kernels.compute import SERIAL


@pytest.mark.parametrize(("directions", "n_b0"), [(6, 1), (7, 1), (18, 3)])
def test_voxels_that_differ_by_less_than_the_noise_are_weighted_by_distance_alone(directions, n_b0):
    rng = np.random.default_rng(0)
    acquisition, mask = even_scheme(directions, n_b0=n_b0), rng.random((5, 4, 3)) < 0.8
    acquisition = acquisition.select(rng.permutation(len(acquisition)))
    signal = rng.uniform(10, 11, (mask.sum(), len(acquisition))).astype(np.float32)
    noise = rng.uniform(5, 6, len(signal)).astype(np.float32)
    pooling = Pooling(MaskedScan(signal, mask, np.eye(4), acquisition), noise, None, TOLERANCE, SERIAL)

    weights = 1 / np.maximum(np.square(np.indices((3, 3, 3)) - 1).sum(axis=0), 1)
    sums = ndimage.correlate(unmask(signal, mask), weights[..., None], mode="constant")[mask]
    means = sums / (ndimage.correlate(mask * 1.0, weights, mode="constant")[mask] * noise)[:, None]
    s0, weighted = means[:, ~acquisition.weighted].mean(axis=1), means[:, acquisition.weighted]
    pooled = pooling.signal(3, len(signal))
    np.testing.assert_allclose(pooled[:, : 1 + directions], np.column_stack([s0, weighted])[3:], rtol=1e-5)
    assert not pooled[:, 1 + directions :].any()
    np.testing.assert_allclose(pooling.average(signal[:, :2]), means[:, :2] * noise[:, None], rtol=1e-5)
