"""The numbers that describe a result or a study, and the verdict on them."""
