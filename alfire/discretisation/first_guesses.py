"""The states from which to look for a solution of the state equation, when nothing better is known."""

from typing import Any

import numpy as np

from alfire.support import vectors
from alfire.support.parallel import Array, anywhere, largest, total

OVERFLOWING = 1e100  # a residual beyond this comes from an exponential law, and the square in its norm may overflow
FARTHEST_LEVEL, LEVEL_BISECTIONS = 1e9, 30  # these find a uniform state of up to that size to seven digits


def first_guesses(equation: Any, load: Array) -> list[Array]:
    """Return guesses for a nonlinear `StateEquation`, in its own units, with the likeliest first. Collective.

    A uniform state stands in for those at which a law overflows or has no value.
    """
    comm, near = equation.comm, equation.near_target()
    zero, positive = vectors.zeros_like(near), np.abs(near) + largest(comm, np.abs(near), 1.0)
    states = [zero, near, positive]
    if equation.has_laws:  # a law for temperatures in kelvin means nothing near 0
        states = [near, positive, zero] if anywhere(comm, near) else [positive, zero]
    guesses = [(state - equation.origin) / equation.state_unit for state in states]
    with np.errstate(all="ignore"):
        usable = [y for y in guesses if not anywhere(comm, ~(np.abs(equation(y)) <= OVERFLOWING))]
        return usable if len(usable) == len(guesses) else [*usable, _level_state(equation, load)]


def _level_state(equation: Any, load: Array) -> Array:
    """Return the uniform state at which the body loses as much as it gains. Bisection needs only the signs."""
    low, high = np.arcsinh([-FARTHEST_LEVEL, FARTHEST_LEVEL])
    for _ in range(LEVEL_BISECTIONS):
        middle = (low + high) / 2
        y = (np.sinh(middle) - equation.origin) / equation.state_unit
        losses = np.clip(np.nan_to_num(equation(y) - load), -OVERFLOWING, OVERFLOWING)
        low, high = (low, middle) if total(equation.comm, np.sum(losses)) > 0 else (middle, high)
    return y
