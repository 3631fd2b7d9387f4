"""Optimisation on plain arrays; nothing here knows of MRI."""
