"""The problem in the standard form that the solver sees: arrays at unit size, without Dirichlet vertices or UFL."""
