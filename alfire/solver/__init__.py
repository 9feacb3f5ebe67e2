"""The optimisation. It opens no file and prints nothing."""
