"""Seeded random problems, each held against the independent model."""
