"""Simulated k-space, and scores of tensors."""
