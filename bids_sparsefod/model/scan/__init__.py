"""A scan as arrays: its gradients, its mask, its voxels and their neighbours."""
