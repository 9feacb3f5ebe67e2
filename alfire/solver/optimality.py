"""How far an iterate is from the optimality conditions of the problem itself."""

from dataclasses import dataclass

import numpy as np

from alfire.discretisation.discrete import Discrete, Iterate
from alfire.discretisation.units import Units
from alfire.support.parallel import Array, largest, total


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
    return np.where(u == 0, np.clip(-p / beta, -1, 1) if beta else -np.sign(p), np.sign(u))


def residuals(discrete: Discrete, iterate: Iterate, units: Units) -> Residuals:
    """The test depends on its units: those of the user, or `Units()` for the problem of unit size."""
    comm, u = discrete.comm, iterate.u
    dearer, shift = discrete.prices(iterate.p)
    p, beta = discrete.at_controls(iterate.p) + shift, discrete.beta + max(dearer, 0.0)
    gradient = p + discrete.alpha * discrete.stretch * u + beta * subgradient(u, p, beta)
    lower, upper = discrete.control_bounds
    move = np.clip(gradient * units.adjoint, (u - upper) * units.control, (u - lower) * units.control)
    touched = np.flatnonzero(iterate.nu)
    nu = iterate.nu[touched]
    distance = iterate.y[touched] - np.where(
        nu > 0, discrete.state_bounds[1][touched], discrete.state_bounds[0][touched]
    )
    return Residuals(
        stationarity=(total(comm, discrete.coupling @ move**2) * units.control_volume) ** 0.5,
        violation=largest(comm, np.abs(discrete.excess(iterate.y))) * units.state,
        complementarity=abs(total(comm, discrete.mass[touched] @ (nu * distance))) * units.objective,
    )


def completed(discrete: Discrete, iterate: Iterate) -> Iterate:
    """The iterate with its control made admissible, and the state and adjoint that belong to it."""
    equation, u = discrete.equation, np.clip(iterate.u, *discrete.control_bounds)
    y = equation.state_of(discrete.load(u), iterate.y)
    equation.linearise(y)
    force = discrete.pull(y) + discrete.mass * iterate.nu
    p = iterate.p + equation.solver.solve(force - equation.stencil.times["KT"](iterate.p), transpose=True)
    return Iterate(y, p, u, iterate.nu)
