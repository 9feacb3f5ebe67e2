"""The states from which to look for a solution of the state equation, when nothing better is known."""

from typing import Any

import numpy as np

from alfire.support import vectors
from alfire.support.parallel import Array, anywhere, largest, total

OVERFLOWING = 1e100  # a residual beyond this comes from an exponential law, and the square in its norm may overflow
FARTHEST_LEVEL, LEVEL_BISECTIONS = 1e9, 30  # these find a uniform state of up to that size to seven digits
# A fall is looked for at so many uniform states, from this fraction of the way on, each 16 % beyond the last.
LEVEL_SAMPLES, NEAREST_SAMPLE = 32, 0.01
NOTABLE_FALL = 1e-6  # a fall below this fraction of the greatest change of any node's loss may be rounding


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


def cold_level(equation: Any) -> float:
    """Return the uniform state from which a simulation is thought to start: the mean Dirichlet value, or else 0."""
    data = equation.data
    fixed_count = total(equation.comm, len(data.mass) - len(equation.free))
    return total(equation.comm, data.fixed_state) / fixed_count if fixed_count else 0.0


def guess_before_fall(equation: Any, y: Array) -> Array | None:
    """Return a uniform guess for a steady state between the `cold_level` and the solution `y`. Collective.

    There can be one only if a loss falls somewhere on the way, as a boiling curve does beyond its peak. Otherwise the
    result is None. The guess lies where that loss rose most steeply before it fell, so Newton's method stays there.
    """
    comm, start = equation.comm, cold_level(equation)
    changes = equation.origin + equation.state_unit * y - start
    distance = max(largest(comm, changes), -largest(comm, -changes), key=abs)
    levels = start + distance * np.append(0, np.geomspace(NEAREST_SAMPLE, 1, LEVEL_SAMPLES))
    if (fall := _first_fall(equation, levels)) is None:
        return None
    levels = np.linspace(levels[max(fall[0] - 1, 0)], levels[fall[0] + 1], LEVEL_SAMPLES)
    rises = (_first_fall(equation, levels) or (0, np.zeros(0)))[1]
    level = levels[rises.argmax() :][:2].mean() if len(rises) else levels[0]
    return (level - equation.origin) / equation.state_unit + 0 * y


def _first_fall(equation: Any, levels: Array) -> tuple[int, Array] | None:
    """Return the first step between uniform states in which a node's loss falls, and such nodes' rises before it."""
    comm, steps, last = equation.comm, list[Array](), None
    for level in levels:
        with np.errstate(all="ignore"):
            losses = equation((level - equation.origin) / equation.state_unit + np.zeros(len(equation.free)))
            if last is not None:
                step = np.nan_to_num(losses - last) * np.sign(levels[-1] - levels[0])
                if anywhere(comm, falls := step < -NOTABLE_FALL * largest(comm, np.abs(step))):
                    return len(steps), np.array([total(comm, earlier[falls]) for earlier in steps])
                steps.append(step)
        last = losses
    return None
