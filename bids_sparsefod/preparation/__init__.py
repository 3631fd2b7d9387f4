"""What is done to a scan before any fit: its mask, checks, repairs and calibration."""
