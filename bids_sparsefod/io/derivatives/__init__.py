"""What a run writes: images, sidecars, scores, exports and records."""
