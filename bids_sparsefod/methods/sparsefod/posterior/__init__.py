"""The FOD as a posterior mean, whose prior comes from the neighbours and from the sparse seed."""
