"""Discretisation error estimates, from a finer model with elements of the next degree on the true, curved geometry."""
