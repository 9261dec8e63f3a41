"""Plans of burns that take time."""
