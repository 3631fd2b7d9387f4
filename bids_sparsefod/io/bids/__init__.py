"""BIDS datasets: finding their scans, and writing the small ones of the demo and the simulator."""
