"""Karl and Pörner's globalisation: proximal gradient steps on the subproblem, as a start for Newton's method."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np

from alfire.core.discrete import Iterate
from alfire.solver.optimality import with_state_and_adjoint
from alfire.solver.subproblem import Subproblem
from alfire.support.parallel import Array, total

ROUNDS = (8, 16)  # the number of gradient steps before each attempt of Newton's method
MAX_BACKTRACKS = 20
# The step length is divided by this when backtracking, and multiplied by it where the curvature is not positive.
LENGTH_FACTOR = 10


class Smooth(Protocol):
    """The subproblem's objective without the control cost and the Tikhonov term, as a function of the control."""

    def penalise(self, rho: float, mu: Array) -> None:
        """Set the penalty parameter `rho` and the multiplier estimate `mu` of the augmented Lagrange term."""

    def value(self, u: Array) -> float:
        """Return the value at the control `u`."""

    def gradient(self) -> Array:
        """Return the L2 gradient at the control last given to `value`."""


class ProximalGradient:
    """The proximal gradient method, with Barzilai-Borwein step lengths that are shortened until the objective falls."""

    def __init__(self, smooth: Smooth) -> None:
        self.smooth = smooth

    def starts(
        self, sub: Subproblem, start: Iterate, report_progress: Callable[[], None]
    ) -> Iterator[tuple[Iterate, int]]:
        """Yield successively better starts for Newton's method, each with the number of gradient steps it added."""
        discrete, smooth, beta = sub.discrete, self.smooth, sub.control.beta
        alpha = discrete.control.alpha + sub.tikhonov
        z = np.zeros(sub.size)
        z[sub.multipliers] = sub.mu
        smooth.penalise(sub.rho, sub.iterate(np.zeros((2, sub.n)), z).nu)

        def dot(a: Array, b: Array) -> float:
            return total(sub.comm, sub.control.weights @ (a * b))

        def objective(u: Array) -> float:
            return smooth.value(u) + dot(beta * np.sign(u) + 0.5 * alpha * u, u)

        u, length = start.u, 1.0
        value, p = objective(u), smooth.gradient()
        for steps in ROUNDS:
            taken = 0
            for _ in range(steps):
                report_progress()
                for _ in range(MAX_BACKTRACKS):
                    moved = u - length * p
                    shrunk = np.sign(moved) * np.maximum(np.abs(moved) - length * beta, 0) / (1 + length * alpha)
                    trial = np.clip(shrunk, *sub.control.bounds)
                    if (trial_value := objective(trial)) < value:
                        break
                    length /= LENGTH_FACTOR
                else:
                    break
                gradient = smooth.gradient()
                curvature = dot(trial - u, gradient - p)
                length = dot(trial - u, trial - u) / curvature if curvature > 0 else LENGTH_FACTOR * length
                u, value, p, taken = trial, trial_value, gradient, taken + 1
            y = discrete.equation.solve_state(discrete.load(u), start.y)
            x = np.stack([y, start.p])
            z[sub.multipliers] = sub.updated_multipliers(x, z)
            yield with_state_and_adjoint(discrete, replace(sub.iterate(x, z), u=u)), taken
