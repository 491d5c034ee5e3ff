"""Which columns are questions."""
