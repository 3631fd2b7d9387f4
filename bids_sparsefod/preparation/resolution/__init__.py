"""The grid on which an interpolated scan was acquired: finding it, and moving values to it and back."""
