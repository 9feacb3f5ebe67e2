"""Converts a solver's result to the user's terms: the values of quantities, the balance, and the final message."""
