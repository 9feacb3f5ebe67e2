"""The optimisation algorithms. This package opens no file and prints nothing."""
