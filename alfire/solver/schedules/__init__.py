"""Update rules for the outer loop's Tikhonov parameter `alpha_k`, penalty `rho` and multiplier estimate `mu`.

All three are stored in nondimensional form.
"""
