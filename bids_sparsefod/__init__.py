"""Crossing fibres from short diffusion MRI scans, by sparse reconstruction."""

__version__ = "0.1.0"
