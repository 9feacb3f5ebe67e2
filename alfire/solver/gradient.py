"""The paper's globalisation: proximal gradient steps on the subproblem, as a start for Newton's method."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np

from alfire.core.discrete import Iterate
from alfire.solver.optimality import completed
from alfire.solver.subproblem import Subproblem
from alfire.support.parallel import Array, total

ROUNDS = (8, 16)  # the steps before each try of Newton's method


class Smooth(Protocol):
    """The subproblem's objective without the control's cost."""

    def penalise(self, rho: float, mu: Array) -> None: ...

    def value(self, u: Array) -> float: ...

    def gradient(self) -> Array: ...


class ProximalGradient:
    """Step lengths are Barzilai and Borwein's, shortened until the objective falls."""

    def __init__(self, smooth: Smooth) -> None:
        self.smooth = smooth

    def starts(
        self, sub: Subproblem, start: Iterate, report_progress: Callable[[], None]
    ) -> Iterator[tuple[Iterate, int]]:
        """Ever better starts, each with the steps that it took."""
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
                for _ in range(20):
                    moved = u - length * p
                    shrunk = np.sign(moved) * np.maximum(np.abs(moved) - length * beta, 0) / (1 + length * alpha)
                    trial = np.clip(shrunk, *sub.control.bounds)
                    if (lower := objective(trial)) < value:
                        break
                    length /= 10
                else:
                    break
                gradient = smooth.gradient()
                bend = dot(trial - u, gradient - p)
                length = dot(trial - u, trial - u) / bend if bend > 0 else 10 * length
                u, value, p, taken = trial, lower, gradient, taken + 1
            y = discrete.equation.state_of(discrete.load(u), start.y)
            x = np.stack([y, start.p])
            z[sub.multipliers] = sub.updated_multipliers(x, z)
            yield completed(discrete, replace(sub.iterate(x, z), u=u)), taken
