"""Atlases of named bundles, and the tables of their measures."""
