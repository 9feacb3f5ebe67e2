"""The solver for device controls: a small dense quadratic program, whose constraints are generated on demand."""
