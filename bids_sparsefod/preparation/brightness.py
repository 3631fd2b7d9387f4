"""How bright tissue is, however much air or bone surrounds it."""

import numpy as np


def self_weighted_quantile(values: np.ndarray, share: float) -> float:
    """Return the value below which a ``share`` of the sum of (n,) non-negative values lies.

    NumPy's quantile with weights gives the same, but sorts indices, which takes ten times as long.
    """
    rising = np.sort(values)
    sums = np.cumsum(rising, dtype=float)
    return rising[np.searchsorted(sums, share * sums[-1])]
