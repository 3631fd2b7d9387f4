"""ISMRMRD files, and the maps and scores of the tensors that are fitted to them."""
