"""The two ways of moving `alpha_k`, `rho` and `mu`. All three are held at unit size."""
