"""Seeded problems whose optimum is known without alfire or Firedrake. `scripts.validation.error_bars` solves them."""
