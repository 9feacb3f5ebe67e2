"""The drivers behind `solve`, `simulate`, `sweep` and `place`: single solves, checkpoints, and loops over solves."""
