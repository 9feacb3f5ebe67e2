"""The discrete problem in the solver's standard form: nondimensional arrays, without Dirichlet vertices or UFL."""
