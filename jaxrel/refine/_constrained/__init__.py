"""Refinement under constraints on the path."""
