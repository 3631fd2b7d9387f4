"""Checks of the gradient table against the images."""
