"""Measures how far an iterate is from the first-order optimality conditions of the original problem.

"The paper" is Karl and Pörner's (arXiv 1707.08460). `y`, `p`, `u` and `nu` are the fields of an `Iterate`, and `beta`
is the coefficient of the control's L1 cost.
"""

from dataclasses import dataclass

import numpy as np

from alfire.core.discrete import DiscreteProblem, Iterate
from alfire.core.scaling import Scaling
from alfire.support import vectors
from alfire.support.parallel import Array, total


@dataclass(frozen=True)
class Residuals:
    """The three terms of the paper's stopping test.

    Attributes:
        stationarity: the L2 norm of the projected gradient.
        violation: the largest constraint violation.
        complementarity: `|(nu, y - psi)|` for the state bound `psi`, summed with its analogues for the other terms.
    """

    stationarity: float
    violation: float
    complementarity: float

    @property
    def infeasibility(self) -> float:
        return self.violation + self.complementarity

    @property
    def total(self) -> float:
        return self.stationarity + self.infeasibility


def subgradient(u: Array, p: Array, beta: float) -> Array:
    """Return the paper's `lambda`: the element of the subdifferential of `|u|` that minimises `|p + beta lambda|`."""
    return vectors.where(u == 0, vectors.clip(-p / beta, -1, 1) if beta else -np.sign(p), np.sign(u))


def residuals(discrete: DiscreteProblem, iterate: Iterate, scaling: Scaling) -> Residuals:
    """Return the residuals of the stopping test at an iterate. Collective.

    They depend on the units. Pass the problem's `scaling` for the user's units, or `Scaling()` for nondimensional ones.
    """
    comm, u, control = discrete.comm, iterate.u, discrete.control
    values = discrete.values(iterate.y, u)
    duals = discrete.project_duals(values, discrete.mass * iterate.nu)
    gradients = discrete.constraint_gradients(duals)
    p, beta = control.switching(iterate.p) + gradients.control, control.beta + np.maximum(gradients.effort, 0.0)
    gradient = p + control.alpha * u + vectors.where(u == 0, vectors.clip(-p, -beta, beta), beta * np.sign(u))
    lower, upper = control.bounds
    projected_gradient = vectors.clip(
        gradient * scaling.adjoint, (u - upper) * scaling.control, (u - lower) * scaling.control
    )
    slackness = sum(t.gap(q, duals[part], 1.0).sum() for t, q, part in zip(discrete.terms, values, discrete.parts))
    return Residuals(
        stationarity=(total(comm, control.weights @ projected_gradient**2) * scaling.control_volume) ** 0.5,
        violation=discrete.violation(iterate.y, u) * scaling.state,
        complementarity=abs(total(comm, slackness)) * scaling.objective,
    )


def with_state_and_adjoint(discrete: DiscreteProblem, iterate: Iterate) -> Iterate:
    """Return the iterate with its control clipped to the bounds, and its state and adjoint solved for anew."""
    equation, u = discrete.equation, vectors.clip(iterate.u, *discrete.control.bounds)
    y = equation.solve_state(discrete.load(u), iterate.y)
    discrete.linearise(y)
    duals = discrete.project_duals(discrete.values(y, u), discrete.mass * iterate.nu)
    adjoint_load = discrete.tracking_gradient(y) + discrete.constraint_gradients(duals).state
    p = iterate.p + equation.solver.solve(adjoint_load - equation.stencil.times["KT"](iterate.p), transpose=True)
    return Iterate(y, p, u, iterate.nu)
