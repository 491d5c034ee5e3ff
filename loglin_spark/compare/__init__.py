"""Groups, and the differences between their models."""
