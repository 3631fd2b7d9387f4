"""The figures of a result, and which of them each method gets."""
