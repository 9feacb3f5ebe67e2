"""A problem as a sequence of stages: one for each steady case, or two for each time step."""
