"""A scan's way from its files to the voxels that are fitted: what ``io`` reads is handed to ``preparation``."""
