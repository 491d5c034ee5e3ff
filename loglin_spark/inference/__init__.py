"""Probabilities under a model: exact where the graph allows, else by Monte Carlo."""
