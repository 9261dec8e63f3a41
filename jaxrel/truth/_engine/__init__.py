"""Lanes, the loop of legs and events, and its derivatives."""
