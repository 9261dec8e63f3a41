"""Quick approximations of the spread, each checked against full flights."""
