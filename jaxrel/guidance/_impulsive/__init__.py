"""Plans of impulses: the closed forms, and the optimum."""
