"""What the fibre methods share: atoms, fits, peaks and predicted signals."""
