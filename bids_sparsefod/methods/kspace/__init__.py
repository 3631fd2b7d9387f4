"""The published methods that fit tensors straight to k-space."""
