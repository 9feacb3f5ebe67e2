"""Converts the numbers of a problem file that carry units, before anything is evaluated."""
