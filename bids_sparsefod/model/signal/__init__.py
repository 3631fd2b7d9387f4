"""What the ridgelet and harmonic methods share: frames, fits and ODFs."""
