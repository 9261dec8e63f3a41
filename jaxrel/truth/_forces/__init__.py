"""What accelerates a spacecraft, and the tables that stand in for what is costly."""
