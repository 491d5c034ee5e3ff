"""Whole jobs: from data and options to fitted models, and from those to an output folder."""
