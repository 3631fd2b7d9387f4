"""Head motion and eddy currents: measuring them, judging them and undoing them."""
