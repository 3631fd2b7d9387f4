"""What is described, and its mathematics: spheres, harmonics, tensors, scans, fibres and k-space."""
