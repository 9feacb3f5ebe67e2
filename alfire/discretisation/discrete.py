"""The problem that the solver sees: unit size, no Dirichlet vertices, no UFL."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from alfire.discretisation.state_equation import StateEquation
from alfire.discretisation.units import Units
from alfire.linalg.condensed import Condensed
from alfire.support.parallel import Array, largest, spread, total

# A state's scale is at least this share of its size. The usual tolerance then asks for ten digits.
STATE_ROUNDING = 1e-4
# A state that the control brings to 0 keeps the rounding of where it came from. This share of that counts as its size.
STATE_CANCELLATION = 1e-2


@dataclass(frozen=True)
class Discrete:
    """Minimise `objective(y, u)` subject to `equation(y) = coupling * u` and the bounds, vertex by vertex.

    `resting` is the state of the admissible control nearest to 0, and `asked` is how far the target and the bounds
    want it moved. `stiffness` is the effort that typically moves the state by 1.
    """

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
    stretch: Array | float  # of the control's unit at each vertex, which multiplies `alpha`
    beta: float
    constant: float
    resting: Array
    asked: float
    stiffness: float

    @property
    def comm(self) -> MPI.Comm:
        return self.equation.comm

    def rest(self) -> "Iterate":
        """The admissible control nearest to 0."""
        zero = np.zeros_like(self.mass)
        return Iterate(self.resting, zero, np.clip(zero, *self.control_bounds), zero)

    def control_cost(self, u: Array) -> Array:
        return self.beta * np.abs(u) + 0.5 * self.alpha * self.stretch * u**2

    def objective(self, y: Array, u: Array) -> float:
        tracking = 0.5 * self.observed @ (y - self.target) ** 2
        return total(self.comm, tracking + self.coupling @ self.control_cost(u)) + self.constant

    def effort(self, u: Array) -> float:
        return total(self.comm, self.coupling @ np.abs(u))

    def state_scale(self, y: Array) -> float:
        """What errors of the state are measured against. It is the same in any units, and for any origin.

        It is the range of the state and the target, or the change that is asked for if that is less.
        """
        comm, equation = self.comm, self.equation
        origin = equation.origin / self.units.state
        seen = self.observed > 0
        values = np.concatenate(
            [origin + y, (origin + self.target)[seen], equation.data.fixed_values / self.units.state]
        )
        size = max(largest(comm, np.abs(origin + y)), STATE_CANCELLATION * self.asked)
        return max(min(spread(comm, values), self.asked), STATE_ROUNDING * size)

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
