"""The default method: sharp fibres by structured sparsity, then the FOD as the mean of all that the data allow."""

from bids_sparsefod.methods.sparsefod.stages import fit

__all__ = ["fit"]
