"""The discretised control, a field or a set of devices, and its map to and from the solver's unknowns."""

from abc import ABC, abstractmethod

import numpy as np
import scipy.sparse as sp

from alfire.core.controls import Control, FieldControl, TiedFieldControl
from alfire.core.scaling import Scaling
from alfire.discretisation.stages.data import StackedData
from alfire.discretisation.stages.grid import StageGrid
from alfire.discretisation.state_equation import StateEquation
from alfire.statement import refusals
from alfire.statement.clock import depends_on_time
from alfire.statement.time_functions import evaluate, is_piecewise, means
from alfire.support import vectors
from alfire.support.aliases import Expression
from alfire.support.errors import InputError
from alfire.support.parallel import Array, anywhere, total


class Controls(ABC):
    """The map between the user's control and the solver's unknowns, of which each control interval has one set.

    The *amount* of an unknown is its value times its quadrature weight. The *effort* of a control is its L1 norm.
    The user's *fields* are a solution's arrays by name, as `Formulation.fields` returns them.

    Attributes:
        volume: the sum of the unknowns' weights.
        size: the number of local unknowns.
        totals: the "budget" (a bound on the effort) and the "net" (the prescribed signed sum) in each control interval,
            if the problem has them.
        budget, net: the integrals of those totals over all intervals, or None.
        sizing: the price on the peak strength, as the equivalent price on the effort of a constant control.
    """

    volume: float
    size: int

    def __init__(self, data: StackedData, equation: StateEquation) -> None:
        self.data, self.equation, self.comm, self.free = data, equation, data.comm, data.free
        self.stages, self.grid, self.problem = data.stages, data.grid, data.stages.first.problem
        self.sizing = self.stages.problem.sizing / self.grid.duration
        names = [name for name in ("budget", "net") if getattr(self.stages.problem, name) is not None]
        self.totals = {name: self._total_by_interval(name) for name in names}
        integrals = {name: float(self.grid.interval_weight @ values) for name, values in self.totals.items()}
        self.budget, self.net = integrals.get("budget"), integrals.get("net")

    def _total_by_interval(self, name: str) -> Array:
        """Return the "budget" or the "net" in each control interval.

        Where several cases share a control, the smallest of their budgets holds, and their nets must agree.
        """
        grid = self.grid
        least, greatest = np.full(grid.interval_count, np.inf), np.full(grid.interval_count, -np.inf)
        for case, first_interval in zip(self.stages.cases, grid.interval[:: grid.stages_per_case]):
            values = _interval_values(grid, getattr(case.problem, name), integrated=name == "net")
            intervals = slice(first_interval, first_interval + grid.intervals_per_case)
            least[intervals], greatest[intervals] = (
                np.minimum(least[intervals], values),
                np.maximum(greatest[intervals], values),
            )
        if not np.isfinite([least, greatest]).all() or (name == "budget" and least.min() < 0):
            raise InputError(f"{name}: must be finite{' and at least 0' * (name == 'budget')} at all times")
        if name == "net" and (least != greatest).any():
            refusals.refuse(refusals.SHARED_CONTROL, refusals.NET_BY_CASE)
        return least

    @property
    def sizing_as_price(self) -> float:
        """The part of `sizing` that is added to `beta`.

        With one control interval this is all of `sizing`. With several it is 0, and sizing has separate terms.
        """
        return self.sizing * (self.grid.interval_count == 1)

    @abstractmethod
    def scaled(self, scaling: Scaling, beta: float, box: Array | None = None) -> Control:
        """Return the solver's control in the given scaling, with the L1 weight `beta` in the user's units.

        `box`, of shape (2, unknowns), replaces the devices' lower and upper bounds.
        """

    @abstractmethod
    def fixed_cost(self, beta: float, box: Array | None) -> float:
        """Return the part of the control's cost that does not depend on the unknowns, in the user's units."""

    @abstractmethod
    def to_user(self, control: Control, u: Array, scaling: Scaling, box: Array | None = None) -> dict[str, Array]:
        """Return the "control" and the "strengths" in the user's units, for the solver's unknowns `u`. Collective.

        An unknown that lies on a bound gets exactly the user's value of that bound.
        """

    @abstractmethod
    def from_user(self, fields: dict[str, Array]) -> Array:
        """Return the solver's local unknowns for the user's fields, still in the user's units."""

    @abstractmethod
    def restricted(self, factors: Array | float) -> Array | float:
        """Return a factor for each local unknown of one control interval, given one for each node or each device.

        A single number is returned as it is.
        """

    @abstractmethod
    def unknowns_of(self, interval: int) -> Array:
        """Return the positions of a control interval's unknowns among the local ones."""

    def totals_at_dirichlet_nodes(self, name: str) -> Array:
        """Return how much of the "budget" or the "net" the controls at Dirichlet nodes use in each interval."""
        return np.zeros(self.grid.interval_count)

    def fields_without_control(self, y: Array) -> dict[str, Array]:
        """Return the user's fields for the solver's state `y`, with all control unknowns set to 0."""
        strengths = np.zeros(self.grid.interval_count * len(self.problem.devices))
        return {"state": self.equation.user_state(y), "strengths": strengths}

    def interval_sums(self, intervals: Array, factors: list[Array | float]) -> sp.csr_matrix:
        """Return the matrix whose row `k` sums `factors[k]` times the control at one time in `intervals[k]`.

        The matrix acts on the amounts of the local unknowns.
        """
        columns = [self.unknowns_of(interval) for interval in intervals]
        values = [
            factor / self.grid.interval_weight[interval] + np.zeros(len(unknowns))
            for factor, interval, unknowns in zip(factors, intervals, columns)
        ]
        starts = np.cumsum([0, *map(len, columns)])
        rows = sp.csr_matrix((np.concatenate(values), np.concatenate(columns), starts), (len(intervals), self.size))
        rows.eliminate_zeros()
        return rows


def _interval_values(grid: StageGrid, value: Expression | float, *, integrated: bool) -> Array:
    """Return a time-dependent value at the midpoint of each control interval of one case.

    If `integrated`, a piecewise function (a table or a switch) gives its mean over each interval instead.
    """
    if not depends_on_time(value):
        return np.full(grid.intervals_per_case, float(value))
    if integrated and is_piecewise(value):
        return means(value, grid.interval_edges)
    return evaluate(value, (grid.interval_edges[:-1] + grid.interval_edges[1:]) / 2)


class FieldControls(Controls):
    """A control field, with an unknown at each free node of each stage.

    Only the first stage of a control interval carries the control. The unknowns of its other stages have zero weight.

    Attributes:
        idle: the control at the Dirichlet nodes, and 0 elsewhere. It has no effect on the state there, so it is fixed
            at the admissible value nearest to 0.
        weights, bounds: the quadrature weight and the two bounds at each local node of each stage.
        diagonal_scaling: each unknown's scale, relative to the common scale of the control.
    """

    def __init__(self, data: StackedData, equation: StateEquation) -> None:
        super().__init__(data, equation)
        grid, first = self.grid, data.first
        self.volume, self.size, self.idle = total(self.comm, data.coupling), len(self.free), data.baseline * data.fixed
        self.weights, self.bounds = data.coupling, data.control_bounds
        self.diagonal_scaling: Array | float = 1.0
        if first.space.degree > 1 and anywhere(self.comm, data.baseline != 0):
            refusals.refuse(refusals.DEGREE_2, refusals.CONTROL_FIELD)
        self._is_tied = grid.interval_count < grid.count
        if self._is_tied:
            is_first = np.isin(np.arange(grid.count), grid.first_stages)
            self.weights = data.weighted(first.coupling, is_first * grid.interval_weight[grid.interval])
            in_first_stage = data.stack.from_stages(len(first.mass), is_first.__getitem__)
            lower, upper = (vectors.compact(vectors.where(in_first_stage, bound, 0.0)) for bound in self.bounds)
            self.bounds = lower, upper

    def set_diagonal_scaling(self, diagonal_scaling: Array) -> None:
        """Set each unknown's scale, relative to the common scale of the control."""
        self.diagonal_scaling = diagonal_scaling

    def scaled(self, scaling: Scaling, beta: float, box: Array | None = None) -> Control:
        lower, upper = (
            vectors.compact(bound[self.free] / (self.diagonal_scaling * scaling.control)) for bound in self.bounds
        )
        weights = self.weights[self.free] * self.diagonal_scaling / scaling.control_volume
        alpha = self.problem.alpha and self.problem.alpha / scaling.alpha * self.diagonal_scaling
        arguments = (
            weights,
            (lower, upper),
            (beta + self.sizing_as_price) / scaling.adjoint,
            alpha,
            self.equation.stencil,
        )
        return TiedFieldControl(*arguments, self._copied_to_stages) if self._is_tied else FieldControl(*arguments)

    def _copied_to_stages(self, values: Array) -> Array:
        """Return a vector in which each stage has the values of the first stage of its control interval."""
        if not self._is_tied:
            return values
        rows, sources = self.stages.split(values), self.grid.first_stages[self.grid.interval]
        return self.data.stack.from_stages(len(self.data.first.free), lambda stage: rows[sources[stage]])

    def fixed_cost(self, beta: float, box: Array | None) -> float:
        costs = (beta + self.sizing_as_price) * np.abs(self.idle) + self.problem.alpha / 2 * self.idle**2
        return total(self.comm, self.data.coupling @ costs)

    def to_user(self, control: Control, u: Array, scaling: Scaling, box: Array | None = None) -> dict[str, Array]:
        u, bounds = self._copied_to_stages(u), self.data.control_bounds
        at_free = u * (scaling.control * self.diagonal_scaling)
        for scaled, bound in zip(control.bounds, bounds):
            at_free = vectors.where(u == self._copied_to_stages(scaled), bound[self.free], at_free)
        values = vectors.put(vectors.copy_of(self.data.baseline), self.free, at_free)
        return {"control": vectors.clip(values, *bounds), "strengths": np.zeros(0)}

    def from_user(self, fields: dict[str, Array]) -> Array:
        return vectors.take(fields["control"], self.free) / self.diagonal_scaling

    def restricted(self, factors: Array | float) -> Array | float:
        return factors[self.data.first.free] if isinstance(factors, np.ndarray) else factors

    def unknowns_of(self, interval: int) -> Array:
        count = len(self.data.first.free)
        return self.grid.first_stages[interval] * count + np.arange(count)

    def totals_at_dirichlet_nodes(self, name: str) -> Array:
        idle = self.stages.split(np.abs(self.idle) if name == "budget" else self.idle)
        return self.comm.allreduce(np.array([self.data.first.coupling @ idle[s] for s in self.grid.first_stages]))

    def fields_without_control(self, y: Array) -> dict[str, Array]:
        return super().fields_without_control(y) | {"control": self.idle}
