"""A control field or a set of devices, in the user's units, and the way to unit size and back."""

from abc import ABC, abstractmethod

import numpy as np
import scipy.sparse as sp

from alfire.core.controls import Control, Devices, Field, Rules
from alfire.core.units import Units
from alfire.discretisation.state_equation import StateEquation
from alfire.linalg.responses import Responses
from alfire.support.errors import InputError
from alfire.support.memory import compact
from alfire.support.parallel import Array, gathered, roots_share, total

SAME_DISTANCE = 1e-9  # two centres that lie the spacing apart but for this share of it keep it


class Controls(ABC):
    """The user's entries are a rank's own vertices, or all the devices. The solver's are the free ones, or the groups.

    `volume` is the sum of the entries' weights. Over all of them, the effort is at most `budget`, and the total `net`.
    A price on the greatest strength is about as if `sizing` were added to `beta`.
    """

    volume: float
    stretch: Array | float = 1.0
    sizing = 0.0

    def __init__(self, equation: StateEquation) -> None:
        self.equation, self.data, self.comm, self.free = equation, equation.data, equation.comm, equation.free
        self.problem = problem = equation.forms.problem
        self.budget, self.net = (None if value is None else float(value) for value in (problem.budget, problem.net))

    @abstractmethod
    def scaled(self, units: Units, beta: float, box: Array | None = None) -> Control:
        """A `box` takes the place of the devices' bounds."""

    @abstractmethod
    def fixed_cost(self, beta: float, box: Array | None) -> float:
        """What the objective pays whatever the solver does."""

    @abstractmethod
    def restricted(self, values: Array) -> Array:
        """From a value for each unit of the user's amounts, one for the solver's."""

    @abstractmethod
    def sums(self, fields: dict[str, Array] | None, on_control: Array | float, on_effort: float) -> float:
        """Of the user's amounts and their moduli. Without `fields`, of those that the solver does not see."""

    @abstractmethod
    def to_user(self, control: Control, u: Array, units: Units) -> dict[str, Array]:
        """The "control" and the "strengths". One that is on a bound has that bound's very value."""

    @abstractmethod
    def from_user(self, fields: dict[str, Array]) -> Array:
        """The solver's entries, in the user's units."""


class FieldControls(Controls):
    """A control at a Dirichlet vertex moves nothing, and rests. `stretch` is a free one's unit over the common one."""

    def __init__(self, equation: StateEquation) -> None:
        super().__init__(equation)
        self.volume, self.idle = total(self.comm, self.data.coupling), self.data.rest * self.data.fixed
        self.weights, self.bounds = self.data.coupling, self.data.control_bounds

    def scaled(self, units: Units, beta: float, box: Array | None = None) -> Control:
        lower, upper = (compact(bound[self.free] / (self.stretch * units.control)) for bound in self.bounds)
        weights = self.weights[self.free] * self.stretch / units.control_volume
        alpha = self.problem.alpha and self.problem.alpha / units.alpha * self.stretch
        return Field(weights, (lower, upper), beta / units.adjoint, alpha, self.equation.stencil)

    def fixed_cost(self, beta: float, box: Array | None) -> float:
        return total(self.comm, self.data.coupling @ (beta * np.abs(self.idle) + self.problem.alpha / 2 * self.idle**2))

    def restricted(self, values: Array) -> Array:
        return values[self.free]

    def sums(self, fields: dict[str, Array] | None, on_control: Array | float, on_effort: float) -> float:
        u = self.idle if fields is None else fields["control"]
        return total(self.comm, self.data.coupling @ (on_control * u + on_effort * np.abs(u)))

    def to_user(self, control: Control, u: Array, units: Units) -> dict[str, Array]:
        values = self.data.rest.copy()
        values[self.free] = u * (units.control * self.stretch)
        for scaled, bound in zip(control.bounds, self.data.control_bounds):
            values[self.free[u == scaled]] = bound[self.free[u == scaled]]
        return {"control": np.clip(values, *self.data.control_bounds), "strengths": np.zeros(0)}

    def from_user(self, fields: dict[str, Array]) -> Array:
        return fields["control"][self.free] / self.stretch


class DeviceControls(Controls):
    """A device without a group is one by itself. `groups` has each device's, and `box` their strengths' bounds."""

    def __init__(self, equation: StateEquation) -> None:
        super().__init__(equation)
        devices, loads = self.problem.devices, self.data.loads
        names = [("alone", n) if device.group is None else str(device.group) for n, device in enumerate(devices)]
        numbers = {name: number for number, name in enumerate(dict.fromkeys(names))}
        self.names = list(numbers)
        self.groups, self.volume = np.array([numbers[name] for name in names]), len(devices)
        self.counts = np.bincount(self.groups)
        self.means = sp.csc_matrix((1 / self.counts[self.groups], (np.arange(len(devices)), self.groups)))
        self.fixed_costs = np.bincount(self.groups, [device.fixed_cost for device in devices])
        self.least = self._greatest([device.least for device in devices])
        self.box = self.present_box()
        columns = sp.diags(1.0 * ~self.data.imposed) @ loads.devices + loads.imposing
        self.responses = Responses(
            equation.stencil,
            equation.solver,
            sp.csc_matrix((columns @ self.means).tocsr()[self.free]),
            equation.floating,
            equation.closely if equation.linear and equation.floating is None else None,
        )
        self.current = self.box

    def present_box(self) -> Array:
        """At the present time."""
        lower, upper = np.transpose([device.bounds for device in self.problem.devices])
        lower, upper = self._greatest(lower), -self._greatest(-upper)
        lower, upper = (
            np.where(lower > 0, np.maximum(lower, self.least), lower),
            np.where(upper < 0, np.minimum(upper, -self.least), upper),
        )
        for group in np.flatnonzero(~(lower <= upper)):
            raise InputError(f"device: no strength lies within the bounds of all in the group '{self.names[group]}'")
        return np.array([lower, upper])

    def _greatest(self, values: list[float] | Array) -> Array:
        """In each group."""
        found = np.full(len(self.counts), -np.inf)
        np.maximum.at(found, self.groups, values)
        return found

    @property
    def always_on(self) -> Array:
        return (self.box[0] > 0) | (self.box[1] < 0)

    def box_of(self, signs: Array) -> Array:
        """For a choice in which those with a sign are on."""
        lower = np.where((signs > 0) & (self.least > 0), np.maximum(self.box[0], self.least), self.box[0])
        upper = np.where((signs < 0) & (self.least > 0), np.minimum(self.box[1], -self.least), self.box[1])
        return np.where((signs != 0) & (lower <= upper), [lower, upper], 0.0)

    def rules(self, units: Units) -> Rules:
        """Those of one group may lie as close as they like."""
        centres, members = np.array([shape.centre for shape in self.data.loads.shapes]), self.means.T
        clashes = np.zeros((len(self.counts),) * 2, bool)
        if spacing := self.problem.spacing:
            near = np.linalg.norm(centres[:, None] - centres, axis=2) < spacing * (1 - SAME_DISTANCE)
            clashes = (members @ (members @ near).T > 0) & ~np.eye(len(clashes), dtype=bool)
        least = self.least * self.counts / units.effort
        return Rules(self.problem.count or len(self.counts), self.fixed_costs / units.objective, least, clashes)

    def scaled(self, units: Units, beta: float, box: Array | None = None) -> Control:
        self.current = self.box if box is None else box
        costs = np.array([device.cost for device in self.problem.devices]) @ self.means
        counts, prices = self._weighed(costs * beta)
        parts = counts / units.control_volume, *self.current / units.control, prices / units.adjoint
        weights, lower, upper, betas = (roots_share(self.comm, values) for values in parts)
        return Devices(weights, (lower, upper), betas, self.problem.alpha / units.alpha, self.responses)

    def _weighed(self, prices: Array) -> tuple[Array, Array]:
        """Each unknown's weight and price, from the `prices` of the groups of devices."""
        return self.counts, prices

    def fixed_cost(self, beta: float, box: Array | None) -> float:
        return float(self.fixed_costs @ (self.always_on if box is None else box.any(axis=0)))

    def restricted(self, values: Array) -> Array:
        return roots_share(self.comm, values @ self.means)

    def sums(self, fields: dict[str, Array] | None, on_control: Array | float, on_effort: float) -> float:
        strengths = 0.0 if fields is None else fields["strengths"]
        return float(np.sum(on_control * strengths + on_effort * np.abs(strengths)))

    def to_user(self, control: Control, u: Array, units: Units) -> dict[str, Array]:
        """The control is the devices' density."""
        return self.user_fields(self.strengths(u, units)[self.groups])

    def strengths(self, u: Array, units: Units) -> Array:
        """Of all the solver's entries."""
        u = gathered(self.comm, u)
        strengths = np.clip(u * units.control, *self.current)
        for bound in self.current:
            strengths = np.where(u == bound / units.control, bound, strengths)
        return strengths

    def user_fields(self, strengths: Array) -> dict[str, Array]:
        loads = self.data.loads
        values = loads.imposing @ strengths / np.where(self.data.imposed, self.data.imposed_weights, np.inf)
        return {"control": loads.untilted @ strengths / self.data.mass + values, "strengths": strengths}

    def from_user(self, fields: dict[str, Array]) -> Array:
        return self.restricted(fields["strengths"])
