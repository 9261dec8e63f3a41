"""Refinement to a target, and the spaces in which plans move."""
