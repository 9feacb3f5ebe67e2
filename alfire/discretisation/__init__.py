"""From a Problem to matrices and vertex data of unit size."""
