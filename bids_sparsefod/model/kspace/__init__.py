"""What the k-space methods share: samples, coils, phases and the objective."""
