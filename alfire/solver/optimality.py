"""How far an iterate is from the optimality conditions of the problem itself."""

from dataclasses import dataclass

import numpy as np

from alfire.core.discrete import Discrete, Iterate
from alfire.core.units import Units
from alfire.support import vectors
from alfire.support.parallel import Array, total


@dataclass(frozen=True)
class Residuals:
    """The three terms of the paper's stopping test."""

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
    """The paper's `lambda`: the element of the subdifferential of `|u|` that best balances `p`."""
    return vectors.where(u == 0, vectors.clip(-p / beta, -1, 1) if beta else -np.sign(p), np.sign(u))


def residuals(discrete: Discrete, iterate: Iterate, units: Units) -> Residuals:
    """The test depends on its units: those of the user, or `Units()` for the problem of unit size."""
    comm, u, control = discrete.comm, iterate.u, discrete.control
    values = discrete.values(iterate.y, u)
    masses = discrete.admitted(values, discrete.mass * iterate.nu)
    forces = discrete.forces(masses)
    p, beta = control.drive(iterate.p) + forces.control, control.beta + np.maximum(forces.effort, 0.0)
    gradient = p + control.alpha * u + vectors.where(u == 0, vectors.clip(-p, -beta, beta), beta * np.sign(u))
    lower, upper = control.bounds
    move = vectors.clip(gradient * units.adjoint, (u - upper) * units.control, (u - lower) * units.control)
    slackness = sum(t.gap(q, masses[part], 1.0).sum() for t, q, part in zip(discrete.terms, values, discrete.parts))
    return Residuals(
        stationarity=(total(comm, control.weights @ move**2) * units.control_volume) ** 0.5,
        violation=discrete.violation(iterate.y, u) * units.state,
        complementarity=abs(total(comm, slackness)) * units.objective,
    )


def completed(discrete: Discrete, iterate: Iterate) -> Iterate:
    """The iterate with its control made admissible, and the state and adjoint that belong to it."""
    equation, u = discrete.equation, vectors.clip(iterate.u, *discrete.control.bounds)
    y = equation.state_of(discrete.load(u), iterate.y)
    discrete.linearise(y)
    masses = discrete.admitted(discrete.values(y, u), discrete.mass * iterate.nu)
    force = discrete.tracking_force(y) + discrete.forces(masses).state
    p = iterate.p + equation.solver.solve(force - equation.stencil.times["KT"](iterate.p), transpose=True)
    return Iterate(y, p, u, iterate.nu)
