"""What watches each step."""
