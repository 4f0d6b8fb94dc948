"""Small products, factorisations and matrix equations."""
