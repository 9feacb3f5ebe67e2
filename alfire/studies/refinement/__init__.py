"""Strategies for refining the mesh and the time steps. `studies/study.py` has the loop that drives them."""
