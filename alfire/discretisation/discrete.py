"""The problem that the solver sees: unit size, no Dirichlet vertices, no UFL."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from alfire.discretisation.state_equation import StateEquation
from alfire.linalg.condensed import Condensed
from alfire.support.parallel import Array, total


@dataclass(frozen=True)
class Units:
    """What 1 in the discrete problem is in the user's. `volume` and `control_volume` are sums of lumped masses."""

    state: float = 1.0
    control: float = 1.0
    objective: float = 1.0
    volume: float = 1.0
    control_volume: float = 1.0

    @property
    def adjoint(self) -> float:
        return self.objective / (self.control * self.control_volume)

    @property
    def multiplier(self) -> float:
        return self.objective / (self.state * self.volume)

    @property
    def alpha(self) -> float:
        return self.adjoint / self.control

    @property
    def rho(self) -> float:
        return self.multiplier / self.state


@dataclass(frozen=True)
class Discrete:
    """Minimise `objective(y, u)` subject to `equation(y) = coupling * u` and the bounds, vertex by vertex."""

    equation: StateEquation
    system: Condensed
    units: Units
    dimension: int
    mass: Array
    observed: Array
    coupling: Array
    target: Array
    control_bounds: tuple[Array, Array]
    state_bounds: tuple[Array, Array]
    alpha: float
    beta: float
    constant: float

    @property
    def comm(self) -> MPI.Comm:
        return self.equation.comm

    def rest(self) -> "Iterate":
        """The admissible control nearest to 0, whose state is the origin."""
        zero = np.zeros_like(self.mass)
        return Iterate(zero, zero, np.clip(zero, *self.control_bounds), zero)

    def control_cost(self, u: Array) -> Array:
        return self.beta * np.abs(u) + 0.5 * self.alpha * u**2

    def objective(self, y: Array, u: Array) -> float:
        tracking = 0.5 * self.observed @ (y - self.target) ** 2
        return total(self.comm, tracking + self.coupling @ self.control_cost(u)) + self.constant

    def excess(self, y: Array) -> Array:
        """By how much the state lies above its upper bound, or below its lower bound (negative)."""
        return y - np.clip(y, *self.state_bounds)


@dataclass(frozen=True)
class Iterate:
    """A point of the discrete problem. The multiplier `nu` is negative at a lower state bound."""

    y: Array
    p: Array
    u: Array
    nu: Array
