"""A sample's way: its errors, its flight and its statistics."""
