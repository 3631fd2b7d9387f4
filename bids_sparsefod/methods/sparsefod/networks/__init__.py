"""The default method's trained networks: what they read, their layers, and their weights."""
