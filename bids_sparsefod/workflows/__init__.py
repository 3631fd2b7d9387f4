"""Builders of Nipype graphs: wiring only."""

import bids_sparsefod.interfaces  # noqa: F401  (keeps Nipype off the network, so it must come first)
