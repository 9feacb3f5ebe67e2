"""Discretisation error estimates, from a finer model with elements of degree 2 on the true, curved geometry."""
