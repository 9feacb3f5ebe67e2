"""Discrete controls: their load on the state equation, their bounds and their cost.

The amount of an entry of the control `u` is its quadrature weight times its value. The operator `B` maps amounts to the
load vector, and `p` is the adjoint.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from alfire.linalg.responses import Responses
from alfire.linalg.sparse import Stencil
from alfire.support import vectors
from alfire.support.parallel import Array, gathered, owned_by_root


@dataclass(frozen=True)
class Control(ABC):
    """A discrete control with box bounds and the cost `sum(weights (beta |u| + alpha/2 u^2))`.

    Attributes:
        weights: the quadrature weight of each local entry of `u`.
        bounds: the lower and the upper bound of each local entry.
        beta: the coefficient of the L1 cost.
        alpha: the coefficient of the L2 cost.
    """

    weights: Array
    bounds: tuple[Array, Array]
    beta: Array | float
    alpha: Array | float

    @abstractmethod
    def load(self, amounts: Array) -> Array:
        """Return the load vector `B amounts`, where `amounts = weights u`. Collective."""

    @abstractmethod
    def switching(self, p: Array) -> Array:
        """Return the switching function `B^T p` at the local entries. Collective."""

    def adjoint_of(self, switching: Array) -> Array | None:
        """Return an adjoint `p` with `B^T p` close to `switching`, or None if there is no cheap way to find one."""
        return None

    @property
    def baseline(self) -> Array:
        """The admissible control nearest to 0."""
        return vectors.clip(vectors.zeros_like(self.weights), *self.bounds)

    def cost(self, u: Array) -> Array:
        """Return `beta |u| + alpha/2 u^2` for each entry, without the weights."""
        return self.beta * np.abs(u) + 0.5 * self.alpha * u**2

    def pointwise_minimiser(self, switching: Array, surcharge: Array | float) -> Array:
        """Return the admissible `u` that minimises `cost(u) + switching u + surcharge |u|`. It may be infinite."""
        shrunk = -np.sign(switching) * np.maximum(np.abs(switching) - np.maximum(self.beta + surcharge, 0.0), 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            return vectors.clip(vectors.where(shrunk == 0, 0.0, shrunk / self.alpha), *self.bounds)


@dataclass(frozen=True)
class FieldControl(Control):
    """A control with one entry at each vertex.

    Attributes:
        stencil: applies `B`. That is the identity, unless SUPG is active: then it is the matrix `T` that maps amounts
            to the load under the SUPG test functions.
    """

    stencil: Stencil

    def load(self, amounts: Array) -> Array:
        return self.stencil.supg_term(amounts)

    def switching(self, p: Array) -> Array:
        return self.stencil.at_controls(p)

    def adjoint_of(self, switching: Array) -> Array:
        return switching


@dataclass(frozen=True)
class TiedFieldControl(FieldControl):
    """A field control whose entries are shared by several stages. The duplicates in those stages have no weight.

    Attributes:
        repeated: copies the value of each shared entry to all the stages that use it.
    """

    repeated: Callable[[Array], Array]

    def adjoint_of(self, switching: Array) -> Array:
        return self.repeated(switching)


@dataclass(frozen=True)
class DeviceControl(Control):
    """A control that consists of a few device strengths, all owned by rank 0.

    Attributes:
        responses: each device's load vector (a column of `B`), and the state that this load causes.
    """

    responses: Responses

    def load(self, amounts: Array) -> Array:
        return self.responses.load(gathered(self.responses.comm, amounts))

    def switching(self, p: Array) -> Array:
        return owned_by_root(self.responses.comm, self.responses.switching(p))


@dataclass(frozen=True)
class SelectionRules:
    """The combinatorial constraints on which devices may be switched on.

    Attributes:
        count: the greatest number of devices that may be on.
        fixed_costs: the cost of each device for being on.
        least: the minimum modulus of each device's amount when the device is on.
        clashes: a Boolean matrix that marks the pairs of devices that must not both be on.
        control_intervals: the number of control intervals. The control has one entry for each device in each interval,
            stored interval by interval.
    """

    count: int
    fixed_costs: Array
    least: Array
    clashes: Array
    control_intervals: int = 1

    def amounts(self, entries: Array) -> Array:
        """Return each device's amount, or over several control intervals the sum of its amounts' moduli.

        `entries` begins with the control's amounts. Any further unknowns, such as epigraph variables, are ignored.
        """
        device_entries = entries[: self.control_intervals * len(self.least)]
        return (
            device_entries
            if self.control_intervals == 1
            else np.abs(device_entries).reshape(self.control_intervals, -1).sum(axis=0)
        )

    @property
    def only_count(self) -> bool:
        """Whether the bound on the number of devices is the only constraint."""
        return not (self.fixed_costs.any() or self.least.any() or self.clashes.any())

    @cached_property
    def binding(self) -> Array:
        """A mask of the devices whose being on affects a constraint or the cost."""
        return (self.count < len(self.least)) | (self.fixed_costs > 0) | (self.least > 0) | self.clashes.any(axis=0)

    def are_satisfied(self, amounts: Array) -> bool:
        """Return whether devices with these amounts satisfy all the constraints."""
        on = np.flatnonzero(amounts)
        below_minimum = np.abs(amounts[on]) < self.least[on]
        return len(on) <= self.count and not below_minimum.any() and not self.clashes[np.ix_(on, on)].any()
