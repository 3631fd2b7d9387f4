"""Statistics that outliers do not move."""

MAD_TO_SD = 1.4826  # A normal distribution's standard deviation over its median absolute deviation.
