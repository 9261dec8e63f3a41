"""What decides between legs."""
