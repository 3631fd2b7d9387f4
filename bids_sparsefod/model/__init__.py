"""What the methods share: acquisition, mask, noise, response, dictionary, peaks, harmonics."""
