"""The ways to fly one leg."""
