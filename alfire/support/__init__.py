"""Utilities for all layers: exceptions, MPI reductions, block vectors, memory checks and text formatting."""
