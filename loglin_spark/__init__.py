"""Loglinear models for huge contingency tables."""
