"""Training the default method's networks: ``python -m training --help``."""
