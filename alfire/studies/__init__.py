"""One solve with its restarts, and the loops over solves."""
