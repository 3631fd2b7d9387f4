"""Finding how volumes lie on each other."""
