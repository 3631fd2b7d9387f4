"""The published methods that fit each voxel with atoms on a grid of axes."""
