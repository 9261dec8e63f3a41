"""Probabilities too small to count."""
