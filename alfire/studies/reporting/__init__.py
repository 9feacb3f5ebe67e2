"""A result in the user's terms: its readings, its balance, and its verdict in words."""
