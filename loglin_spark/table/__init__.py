"""Variables, terms, blocks of coded cells, and their compiled kernels."""
