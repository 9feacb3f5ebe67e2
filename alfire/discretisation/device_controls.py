"""A control that consists of devices: their bounds, costs and state responses, and the rules for selecting them."""

import numpy as np
import scipy.sparse as sp

from alfire.core.controls import Control, DeviceControl, SelectionRules
from alfire.core.scaling import Scaling
from alfire.discretisation.controls import Controls
from alfire.discretisation.stages.data import StackedData
from alfire.discretisation.stages.equation import StackedEquation
from alfire.discretisation.stages.stage import Stage
from alfire.discretisation.state_equation import StateEquation
from alfire.discretisation.steady_equation import SteadyEquation
from alfire.linalg.impulse_responses import ImpulseResponses
from alfire.linalg.responses import Responses, require_response_room
from alfire.statement import refusals
from alfire.support.errors import InputError
from alfire.support.parallel import Array, gathered, owned_by_root

SPACING_TOLERANCE = 1e-9  # the fraction by which the distance of two centres may fall short of the spacing


class DeviceControls(Controls):
    """Devices as the control, with one unknown strength for each group in each control interval.

    Rank 0 owns all unknowns. They are ordered by interval, as are the user's "strengths", which have an entry for each
    device.

    Attributes:
        groups: the groups of devices that share a strength.
        patterns: each group's mean pattern, or 1, with a row for each control interval. An unknown includes it.
        box: the lower and the upper bound of each unknown, as two rows.
        responses: the state's response to each unknown.
    """

    def __init__(self, data: StackedData, equation: StateEquation) -> None:
        super().__init__(data, equation)
        self.groups, self.volume = self.stages.first.groups, len(self.problem.devices) * self.grid.duration
        self.patterns = self._common_patterns()
        self.box = self._common_bounds()
        self.size = self.box.shape[1] * (self.comm.rank == 0)
        self.responses = self._make_responses()

    def _common_patterns(self) -> Array:
        """Return `patterns`. Raise an InputError if the devices or the cases that share a strength differ in it."""
        grid, groups = self.grid, self.groups
        by_case = np.array([case.averages.mean_patterns for case in self.stages.cases])
        firsts = np.unique(groups.of_device, return_index=True)[1]
        patterns = by_case[: grid.interval_count // grid.intervals_per_case, :, firsts]
        for device in np.flatnonzero(~np.isclose(by_case, patterns[..., groups.of_device]).all(axis=(0, 1))):
            refusals.refuse(
                refusals.PATTERN, refusals.OTHER_PATTERN, f"{groups.devices[device].key(device + 1)}: pattern"
            )
        return patterns.reshape(grid.interval_count, groups.count)

    def _common_bounds(self) -> Array:
        """Return the unknowns' bounds at the midpoint of each interval, intersected over the cases that share it."""
        lower = np.full((self.grid.interval_count, self.groups.count), -np.inf)
        upper = -lower
        for interval, stage in self.stages.in_intervals():
            low, high = self._bounds_in(interval, stage)
            lower[interval], upper[interval] = np.maximum(lower[interval], low), np.minimum(upper[interval], high)
        for group in np.flatnonzero((lower > upper).any(axis=0)):
            text = "no one strength lies within its bounds in all cases; `per_case` gives each its own"
            raise InputError(f"{self.groups.key(group)}: {text}")
        scaled = np.where(self.patterns, [lower, upper], 0.0) * self.patterns  # an infinite bound times 0 is 0
        return np.sort(scaled, axis=0).reshape(2, -1) + 0.0  # a negative pattern swaps the bounds

    def _bounds_in(self, interval: int, stage: Stage) -> Array:
        """Return each group's bounds in a control interval, for the case of `stage` and at the present time."""
        for number, device in enumerate(stage.problem.devices, 1):
            lower, upper = device.bounds
            if not lower <= upper:
                text = f"no strength lies between {lower:g} and {upper:g}, at t = {self.grid.middle(interval):.6g}"
                raise InputError(f"{device.key(number)}: lower, upper: {text}")
        bounds = stage.groups.present_bounds()
        for number, strengths in stage.averages.mean_strengths.items():
            bounds[:, self.groups.of_device[number]] = strengths[interval % self.grid.intervals_per_case]
        return bounds

    def _make_responses(self) -> Responses:
        """Return the linear map from the unknowns to the state.

        A time-invariant equation with constant loads needs only impulse responses, which are shifted in time.
        """
        grid, equation, loads = self.grid, self.equation, [stage.device_loads for stage in self.stages]
        if isinstance(equation, SteadyEquation):
            accurate_product = equation.accurate_product if equation.linear and equation.null_space is None else None
            return Responses(equation.stencil, equation.solver, loads[0], equation.null_space, accurate_product)
        stage_fractions = grid.weight / grid.interval_weight[grid.interval]
        same_loads = all(load is loads[stage - grid.index_in_case[stage]] for stage, load in enumerate(loads))
        if isinstance(equation, StackedEquation) and equation.shares_responses and same_loads:
            return ImpulseResponses(
                equation.stencil, equation.solver, loads, stage_fractions, grid.interval, *self._shifted_stages()
            )
        if not self.problem.is_simulation:  # a simulation never computes the responses
            require_response_room(self.comm, len(self.free), self.box.shape[1])
        in_interval = sp.csr_matrix((stage_fractions, grid.interval, np.arange(grid.count + 1)))
        columns = sp.csc_matrix(sp.block_diag(loads, "csr") @ sp.kron(in_interval, sp.eye(self.groups.count)))
        return Responses(equation.stencil, equation.solver, columns, equation.null_space)

    def _shifted_stages(self) -> tuple[Array, Array]:
        """Return how each interval's response follows from that of its case's first interval, by a shift in time.

        The first array has, for each stage and interval, the stage of the first interval's response to take, or -1.
        The second is 1 for the intervals that are the first of a case.
        """
        grid, intervals = self.grid, np.arange(self.grid.interval_count)
        per_case, stages_per_interval = grid.intervals_per_case, grid.stages_per_case // grid.intervals_per_case
        earlier = grid.index_in_case[:, None] - intervals % per_case * stages_per_interval
        earlier = earlier % grid.stages_per_case if grid.periodic else earlier
        same_case = grid.interval[:, None] // per_case == intervals // per_case
        sources = np.where(same_case & (earlier >= 0), earlier + (grid.case * grid.stages_per_case)[:, None], -1)
        return sources, 1.0 * (intervals % per_case == 0)

    @property
    def weights(self) -> Array:
        """The quadrature weight of each unknown in the user's units: its interval's weight times its group's size."""
        return np.kron(self.grid.interval_weight, self.groups.counts)

    def _in_any_interval(self, flags: Array) -> Array:
        """Return for each group whether `flags`, which has an entry for each unknown, is set in any interval."""
        return flags.reshape(-1, self.groups.count).any(axis=0)

    @property
    def always_on(self) -> Array:
        """The mask of the groups whose bounds exclude 0 in some control interval."""
        return self._in_any_interval((self.box[0] > 0) | (self.box[1] < 0))

    def box_of(self, signs: Array) -> Array:
        """Return the unknowns' bounds for a selection of groups, in which each group has the sign 1, -1 or 0 (off).

        A selected group with a minimum strength must reach that strength with the given sign. An unknown whose bounds
        do not allow that is fixed at 0.
        """
        signs, min_strengths = (np.tile(values, self.grid.interval_count) for values in (signs, self.groups.least))
        lower = np.where((signs > 0) & (min_strengths > 0), np.maximum(self.box[0], min_strengths), self.box[0])
        upper = np.where((signs < 0) & (min_strengths > 0), np.minimum(self.box[1], -min_strengths), self.box[1])
        return np.where((signs != 0) & (lower <= upper), [lower, upper], 0.0)

    def rules(self, scaling: Scaling) -> SelectionRules:
        """Return the combinatorial constraints and the fixed costs for selecting groups, in the solver's scaling.

        The minimum spacing does not apply between the devices of one group.
        """
        groups, centres = self.groups, np.array([shape.centre for shape in self.data.first.loads.shapes])
        clashes, members = np.zeros((groups.count, groups.count), bool), groups.means.T
        if spacing := self.problem.spacing:
            too_close = np.linalg.norm(centres[:, None] - centres, axis=2) < spacing * (1 - SPACING_TOLERANCE)
            clashes = (members @ (members @ too_close).T > 0) & ~np.eye(groups.count, dtype=bool)
        min_amounts = groups.least * groups.counts / scaling.effort * self.grid.duration
        fixed_costs = groups.fixed_costs / scaling.objective
        return SelectionRules(
            self.problem.count or groups.count, fixed_costs, min_amounts, clashes, self.grid.interval_count
        )

    def scaled(self, scaling: Scaling, beta: float, box: Array | None = None) -> Control:
        costs = np.array([device.cost for device in self.problem.devices]) @ self.groups.means
        prices = np.tile(costs * beta + self.sizing_as_price, self.grid.interval_count)
        bounds = (self.box if box is None else box) / scaling.control
        arrays = self.weights / scaling.control_volume, *bounds, prices / scaling.adjoint
        weights, lower, upper, betas = (owned_by_root(self.comm, values) for values in arrays)
        return DeviceControl(weights, (lower, upper), betas, self.problem.alpha / scaling.alpha, self.responses)

    def fixed_cost(self, beta: float, box: Array | None) -> float:
        is_on = self.always_on if box is None else self._in_any_interval(box.any(axis=0))
        return float(self.groups.fixed_costs @ is_on)

    def to_user(self, control: Control, u: Array, scaling: Scaling, box: Array | None = None) -> dict[str, Array]:
        """Return the "strengths", and their `density` as the "control". Collective.

        With several stages the "control" is left out, to save memory.
        """
        u, box = gathered(self.comm, u), self.box if box is None else box
        strengths = np.clip(u * scaling.control, *box)
        for bound in box:
            strengths = np.where(u == bound / scaling.control, bound, strengths)
        strengths = strengths.reshape(-1, self.groups.count)[:, self.groups.of_device].ravel()
        return {"strengths": strengths} | ({"control": self.density(strengths)} if self.grid.count == 1 else {})

    def density(self, strengths: Array) -> Array:
        """Return the control field that has the same load as the devices at these strengths, at time 0."""
        data, loads = self.data.first, self.data.first.loads
        imposed = loads.imposing @ strengths / np.where(data.imposed, data.imposed_weights, np.inf)
        return data.space.density(loads.without_supg @ strengths) + imposed

    def from_user(self, fields: dict[str, Array]) -> Array:
        by_interval = fields["strengths"].reshape(self.grid.interval_count, -1)
        return owned_by_root(self.comm, (by_interval @ self.groups.means).ravel())

    def restricted(self, factors: Array | float) -> Array | float:
        return owned_by_root(self.comm, factors @ self.groups.means) if isinstance(factors, np.ndarray) else factors

    def unknowns_of(self, interval: int) -> Array:
        return owned_by_root(self.comm, interval * self.groups.count + np.arange(self.groups.count))
