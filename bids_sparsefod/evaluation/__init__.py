"""Metrics, phantoms and subsampling, on arrays."""
