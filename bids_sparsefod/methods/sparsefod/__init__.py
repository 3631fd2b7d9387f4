"""The default method: pooled signals, a structured sparse start, then fibres chosen and refined off the grid."""

from bids_sparsefod.methods.sparsefod.stages import fit

__all__ = ["fit"]
