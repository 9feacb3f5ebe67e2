"""Solves with cases or in time: their steps, their error, and the shortest time."""
