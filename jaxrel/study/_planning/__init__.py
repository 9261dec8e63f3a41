"""The plan, and its flight with no errors."""
