"""The default method: a seed by structured sparsity, then the FOD as the mean of all that the data allow."""

from bids_sparsefod._lazy import lazy_getattr

__getattr__ = lazy_getattr(__name__, {"fit": "stages"})  # The table of methods reads ``settings`` without numba.
