"""Probabilities under a model."""
