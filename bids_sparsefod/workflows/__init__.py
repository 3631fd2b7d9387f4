"""Builders of Nipype graphs: wiring only."""
