"""The problem that the solver sees: unit size, no Dirichlet vertices, no UFL."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from alfire.discretisation.extras import ExtendedEquation, Readings
from alfire.discretisation.state_equation import StateEquation
from alfire.discretisation.units import Units
from alfire.linalg.condensed import Condensed
from alfire.linalg.reduced import Reduced
from alfire.linalg.tail import Tail
from alfire.support.parallel import Array, largest, spread, total

# A state's scale is at least this share of its size. The usual tolerance then asks for ten digits.
STATE_ROUNDING = 1e-4
# A state that the control brings to 0 keeps the rounding of where it came from. This share of that counts as its size.
STATE_CANCELLATION = 1e-2


@dataclass(frozen=True)
class Discrete:
    """Minimise `objective(y, u)` subject to `equation(y) = load(u)` and the bounds, vertex by vertex.

    `resting` is the state of the admissible control nearest to 0, and `asked` is how far the target and the bounds
    want it moved. `stiffness` is the effort that typically moves the state by 1.
    """

    equation: StateEquation | ExtendedEquation
    system: Condensed | Reduced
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
    extras: Tail  # the entries that are no vertices
    totals: tuple[str, ...] = ()  # the names of the last of those
    readings: Readings | None = None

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
        return total(self.comm, tracking + self.coupling @ self.control_cost(u)) + self.sensed(y) + self.constant

    def sensed(self, y: Array) -> float:
        return 0.0 if self.readings is None else self.readings.cost(y)

    def pull(self, y: Array) -> Array:
        """The objective's derivative in the state."""
        tracking = self.observed * (y - self.target)
        return tracking if self.readings is None else tracking + self.readings.pull(y)

    @property
    def tracked(self) -> float:
        """The weight of all that is observed."""
        return total(self.comm, self.observed) + (0.0 if self.readings is None else float(self.readings.weights.sum()))

    def wishes(self) -> Array:
        """The target and the readings, counted from the user's 0."""
        origin = self.equation.origin / self.units.state
        wished = (origin + self.target)[self.observed > 0]
        return (
            wished if self.readings is None else np.append(wished, self.equation.data.loads.readings / self.units.state)
        )

    @property
    def sums(self) -> Tail:
        """The totals' entries."""
        return Tail(self.comm, len(self.totals))

    def load(self, u: Array) -> Array:
        right = self.coupling * u
        if self.totals:
            amounts = {"budget": np.abs(right), "net": right}
            self.sums.add(right, np.array([total(self.comm, amounts[name]) for name in self.totals]))
        return self.equation.stencil.tilt(right)

    def at_controls(self, p: Array) -> Array:
        """The adjoint that each control meets. It is that of its own vertex, except in a fast flow."""
        return self.equation.stencil.at_controls(p)

    def prices(self, p: Array) -> tuple[float, float]:
        """What the totals add to `beta`, and to each control's adjoint."""
        found = dict(zip(self.totals, self.sums.of(p)))
        return found.get("budget", 0.0), found.get("net", 0.0)

    def effort(self, u: Array) -> float:
        return total(self.comm, self.coupling @ np.abs(u))

    def state_scale(self, y: Array) -> float:
        """What errors of the state are measured against. It is the same in any units, and for any origin.

        It is the range of the state and the target, or the change that is asked for if that is less.
        """
        comm, equation = self.comm, self.equation
        state = self.extras.head(equation.origin / self.units.state + y)
        values = np.concatenate([state, self.wishes(), equation.data.fixed_values / self.units.state])
        size = max(largest(comm, np.abs(state)), STATE_CANCELLATION * self.asked)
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
