"""Holds every use of the internals of Firedrake, PyOP2, UFL and PETSc, and alfire's few patches to them."""
