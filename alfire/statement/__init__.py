"""What a user states: the problem, its equation and tags, and the settings."""
