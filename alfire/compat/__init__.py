"""Every use of the internals of Firedrake, PyOP2, UFL and PETSc, and the few patches that alfire applies to them."""
