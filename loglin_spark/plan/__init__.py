"""Every choice of method that depends on the size of the data or of the model."""
