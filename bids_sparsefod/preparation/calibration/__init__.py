"""What is estimated from a scan before any fit: its noise and its response."""
