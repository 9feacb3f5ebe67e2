"""Linear algebra. It knows K, W and D, and nothing of controls."""
