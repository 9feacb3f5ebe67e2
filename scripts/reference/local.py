"""The design of devices under a nonlinear equation, as a smooth program for SciPy's SLSQP. All sizes are near 1."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.optimize import minimize

from scripts.reference.elements import Array
from scripts.reference.nonlinear import Unsolved

MOST_ITERATIONS = 60
KEPT = 1e-7  # a design keeps the limits if it breaks none by more


@dataclass(frozen=True)
class Design:
    """Minimise `costs.|u| + squares.y^2 / 2 - pull.y + constant + max(peaks y)` with `rows y <= limits`, `u` in `box`.

    `states` gives `y`, which has the nodes of all stages, and its derivative by `u`. `peaks` may have no rows.
    """

    states: Callable[[Array], tuple[Array, Array]]
    box: Array
    costs: Array
    squares: Array
    pull: Array
    constant: float
    peaks: Array
    rows: Array
    limits: Array

    def _smooth(self, y: Array) -> float:
        return float(self.squares @ y**2 / 2 - self.pull @ y + self.constant)

    def _peak(self, y: Array) -> float:
        return float((self.peaks @ y).max()) if len(self.peaks) else 0.0

    def judged(self, u: Array) -> tuple[float, float]:
        """The objective, and the most by which a limit or a bound is broken."""
        y = self.states(u)[0]
        excess = np.concatenate([self.rows @ y - self.limits, self.box[0] - u, u - self.box[1]])
        return float(self.costs @ np.abs(u)) + self._smooth(y) + self._peak(y), max(float(excess.max()), 0.0)

    def least_from(self, start: Array) -> float:
        """The least objective of the designs that SLSQP visits from `start` and that keep the limits, or infinity.

        Its unknowns are the positive and the negative parts of `u`, and then a bound on the peak.
        """
        parts = np.hstack([np.eye(len(start)), -np.eye(len(start)), np.zeros((len(start), 1))])
        costs = np.append(np.tile(self.costs, 2), 1.0)
        rows, limits = np.vstack([self.rows, self.peaks]), np.append(self.limits, np.zeros(len(self.peaks)))
        bounding = np.outer(np.arange(len(rows)) >= len(self.rows), np.eye(len(costs))[-1])
        visited, size = [np.inf], abs(self.judged(start)[0]) or 1.0

        @lru_cache(maxsize=1)
        def at(*x: float) -> tuple[Array, Array]:
            y, derivative = self.states(u := parts @ x)
            if (self.rows @ y - self.limits).max() <= KEPT:
                visited.append(float(self.costs @ np.abs(u)) + self._smooth(y) + self._peak(y))
            return y, derivative @ parts

        def objective(x: Array) -> tuple[float, Array]:
            y, derivative = at(*x)
            return (costs @ x + self._smooth(y)) / size, (costs + (self.squares * y - self.pull) @ derivative) / size

        slack = {
            "type": "ineq",
            "fun": lambda x: limits + bounding @ x - rows @ at(*x)[0],
            "jac": lambda x: bounding - rows @ at(*x)[1],
        }
        bounds = [*np.maximum(np.hstack([self.box, -self.box[::-1]]), 0).T, (None, None) if len(self.peaks) else (0, 0)]
        first = np.append(np.maximum([start, -start], 0), self._peak(self.states(start)[0]))
        options = {"maxiter": MOST_ITERATIONS, "ftol": 1e-9}
        with suppress(Unsolved, np.linalg.LinAlgError):  # what it has visited until then still counts
            minimize(objective, first, jac=True, method="SLSQP", bounds=bounds, constraints=slack, options=options)
        return min(visited)
