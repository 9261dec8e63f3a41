"""Controllers as a sample has them, and the loops that choose their own burns."""
