"""Finding the values of a scan that motion or the scanner has spoilt, and keeping them from the fit."""
