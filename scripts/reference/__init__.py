"""An independent model of the discrete problem, which uses neither Firedrake nor alfire."""
