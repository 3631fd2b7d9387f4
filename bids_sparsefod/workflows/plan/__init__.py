"""What a dataset's graph is built from: the flags, the selected scans, and what is left to do for each."""
