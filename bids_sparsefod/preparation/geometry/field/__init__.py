"""The off-resonance field that distorts echo-planar images: from a reversed pair, or from a field map."""
