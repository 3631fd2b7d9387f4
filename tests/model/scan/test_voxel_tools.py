"""The quick forms of what NumPy and SciPy do slowly, against those."""

import numpy as np
import pytest
from scipy import ndimage

from bids_sparsefod.model.scan.planes import inner_voxels, slice_numbers
from bids_sparsefod.preparation.brightness import self_weighted_quantile

REGION = np.random.default_rng(0).random((9, 7, 5)) < 0.9


@pytest.mark.parametrize("share", [0.25, 0.5])
def test_the_self_weighted_quantile(share):
    values = np.random.default_rng(0).exponential(size=999).round(2)
    assert self_weighted_quantile(values, share) == np.quantile(values, share, weights=values, method="inverted_cdf")


@pytest.mark.parametrize("axis", range(3))
def test_the_slices_across_an_axis(axis):
    eroded = ndimage.minimum_filter(REGION, np.roll((1, 3, 3), axis), mode="nearest")
    np.testing.assert_array_equal(inner_voxels(REGION, axis), eroded)
    np.testing.assert_array_equal(slice_numbers(REGION, axis), np.nonzero(REGION)[axis])
