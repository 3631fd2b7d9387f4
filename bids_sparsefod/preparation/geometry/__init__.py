"""Where each volume has the head: motion, eddy currents and the field, and one resampling that undoes them."""
