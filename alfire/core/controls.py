"""The controls: what they load, their box and their cost."""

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
    """Each of a rank's own entries of `u` lies within its `bounds`, and costs `weights (beta |u| + alpha/2 u^2)`."""

    weights: Array
    bounds: tuple[Array, Array]
    beta: Array | float
    alpha: Array | float

    @abstractmethod
    def load(self, amounts: Array) -> Array:
        """`B amounts`. An entry's amount is its weight times `u`."""

    @abstractmethod
    def switching(self, p: Array) -> Array:
        """`B^T p`: the adjoint that each entry meets."""

    def adjoint_of(self, switching: Array) -> Array | None:
        """An adjoint that has about this drive, if one is at hand."""
        return None

    @property
    def baseline(self) -> Array:
        """The admissible control nearest to 0."""
        return vectors.clip(vectors.zeros_like(self.weights), *self.bounds)

    def cost(self, u: Array) -> Array:
        """For each unit of weight."""
        return self.beta * np.abs(u) + 0.5 * self.alpha * u**2

    def best(self, switching: Array, surcharge: Array | float) -> Array:
        """The admissible control with the least `cost(u) + switching u + surcharge |u|`. It may be infinite."""
        excess = -np.sign(switching) * np.maximum(np.abs(switching) - np.maximum(self.beta + surcharge, 0.0), 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            return vectors.clip(vectors.where(excess == 0, 0.0, excess / self.alpha), *self.bounds)


@dataclass(frozen=True)
class FieldControl(Control):
    """An entry at each vertex. In a fast flow the `stencil` tilts its load."""

    stencil: Stencil

    def load(self, amounts: Array) -> Array:
        return self.stencil.supg_term(amounts)

    def switching(self, p: Array) -> Array:
        return self.stencil.at_controls(p)

    def adjoint_of(self, switching: Array) -> Array:
        return switching


@dataclass(frozen=True)
class TiedFieldControl(FieldControl):
    """An entry serves several stages, and `repeated` gives them its value. Their own entries have no weight."""

    repeated: Callable[[Array], Array]

    def adjoint_of(self, switching: Array) -> Array:
        return self.repeated(switching)


@dataclass(frozen=True)
class DeviceControl(Control):
    """A few entries, which rank 0 owns. Each has a column of loads, and its response."""

    responses: Responses

    def load(self, amounts: Array) -> Array:
        return self.responses.load(gathered(self.responses.comm, amounts))

    def switching(self, p: Array) -> Array:
        return owned_by_root(self.responses.comm, self.responses.switching(p))


@dataclass(frozen=True)
class Rules:
    """Of a choice among devices: at most `count` are on, and no two that `clashes` marks.

    One that is on pays its fixed cost, and its amount is at least its `least`. It has an entry of the control in each
    of the `control_intervals`, which come one after the other.
    """

    count: int
    fixed_costs: Array
    least: Array
    clashes: Array
    control_intervals: int = 1

    def amounts(self, entries: Array) -> Array:
        """Of each device, from the first `entries`: in several slots, the sum of their moduli."""
        own = entries[: self.control_intervals * len(self.least)]
        return own if self.control_intervals == 1 else np.abs(own).reshape(self.control_intervals, -1).sum(axis=0)

    @property
    def only_count(self) -> bool:
        return not (self.fixed_costs.any() or self.least.any() or self.clashes.any())

    @cached_property
    def binding(self) -> Array:
        """For which devices it matters whether they are on."""
        return (self.count < len(self.least)) | (self.fixed_costs > 0) | (self.least > 0) | self.clashes.any(axis=0)

    def are_kept(self, amounts: Array) -> bool:
        on = np.flatnonzero(amounts)
        weak = np.abs(amounts[on]) < self.least[on]
        return len(on) <= self.count and not weak.any() and not self.clashes[np.ix_(on, on)].any()
