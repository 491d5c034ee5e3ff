"""Writing an output, and reading it back."""
