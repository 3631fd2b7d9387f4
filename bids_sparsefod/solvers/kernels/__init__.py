"""What compiled loops are made of: compilation, threads, lanes and small linear algebra."""
