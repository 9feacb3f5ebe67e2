"""Proves that no admissible control meets the state bounds.

Weigh the state's excess over its bounds with any multiplier. For a linear equation one adjoint solve gives the
control that makes this mean least. If the mean is positive even then, every control exceeds a bound by that much.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from alfire.discretisation.discrete import Discrete, Iterate
from alfire.support.errors import Breakdown
from alfire.support.parallel import Array, largest, total

# An infinite control bound counts as this many times the size of the problem and of the control so far.
CAP = 1e6


@dataclass(frozen=True)
class Proof:
    """Every control exceeds a state bound by `excess` or more. `nearest` is the iterate that exceeds it least."""

    excess: float
    nearest: Iterate


def disprove(discrete: Discrete, iterate: Iterate, tol: float) -> Proof | None:
    """A proof of infeasibility from an iterate's multiplier, if it gives one. For a nonlinear equation it is local."""
    comm, equation = discrete.comm, discrete.equation
    with suppress(Breakdown):
        excess, control = _least_excess(discrete, iterate, discrete.mass * iterate.nu)
        if excess <= tol:
            return None
        candidates = [
            Iterate(equation.solve(discrete.coupling * u, iterate.y), iterate.p, u, iterate.nu)
            for u in (np.clip(iterate.u, *discrete.control_bounds), control)
        ]
        nearest = min(candidates, key=lambda candidate: largest(comm, np.abs(discrete.excess(candidate.y))))
        # The worst vertices alone often give a sharper figure.
        over = discrete.excess(nearest.y)
        worst = np.where(np.abs(over) >= (1 - 1e-9) * largest(comm, np.abs(over)), np.sign(over), 0)
        excess = max(_least_excess(discrete, nearest, weights)[0] for weights in (discrete.mass * iterate.nu, worst))
        if excess > tol and (equation.linear or excess > 0.3 * largest(comm, np.abs(over))):
            return Proof(excess, nearest)
    return None


def _least_excess(discrete: Discrete, at: Iterate, weights: Array) -> tuple[float, Array]:
    """The least weighted mean of the excess, with the equation linearised `at` an iterate, and its control."""
    comm, equation = discrete.comm, discrete.equation
    size = total(comm, np.abs(weights))
    if not size:
        return 0.0, at.u
    equation.linearise(at.y)
    q = equation.solver.solve(weights / size, transpose=True)
    cap = CAP * largest(comm, np.abs(at.u), 1.0)
    lower, upper = (np.clip(bound, -cap, cap) for bound in discrete.control_bounds)
    control = np.where(q > 0, lower, np.where(q < 0, upper, np.clip(0, lower, upper)))
    limit = np.where(weights > 0, discrete.state_bounds[1], np.where(weights < 0, discrete.state_bounds[0], 0))
    return total(comm, weights @ (at.y - limit) / size + q @ (discrete.coupling * control - equation(at.y))), control
