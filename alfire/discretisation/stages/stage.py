"""One case at one time, assembled in the user's units."""

from collections.abc import Sequence, Set
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from alfire.discretisation.device_groups import DeviceGroups
from alfire.discretisation.forms import Forms
from alfire.discretisation.nodal_data import NodalData
from alfire.discretisation.quantities.places import Purpose
from alfire.discretisation.quantities.stage_quantity import BETWEEN_NODES, StageQuantity
from alfire.discretisation.reuse import Reuse
from alfire.discretisation.space import Space
from alfire.discretisation.stages.averages import AT_START, TimeAverages
from alfire.discretisation.stages.capacity import Capacity
from alfire.discretisation.stages.sharing import has_same_devices, same_quantity, share_equal_arrays
from alfire.discretisation.steady_equation import SteadyEquation
from alfire.discretisation.streamline import MAX_RESOLVED_PECLET
from alfire.discretisation.upwind import peclet_numbers
from alfire.linalg.choice import wants_multigrid
from alfire.linalg.responses import require_response_room
from alfire.statement import refusals
from alfire.statement.clock import depends_on_time, set_time
from alfire.statement.devices import Device
from alfire.statement.equation import Operator
from alfire.statement.parameters import parameters_in
from alfire.statement.quantities import Limit
from alfire.statement.settings import Settings
from alfire.statement.stage_checks import stated_data
from alfire.support.errors import ErrorCollector, InputError, NoState
from alfire.support.parallel import Array, anywhere, largest

# A new value of a parameter leaves the equation's matrix as it is, if only these arguments of the Problem use it.
RIGHT_HAND_SIDE = ("source", "bcs", "target", "state_bounds")


class Stage:
    """The data, the steady part of the equation, and the quantities of one case at one time.

    The constructor assembles a case at the time 0. The stages of its time steps share all that does not vary.
    They share the UFL forms too, so call `enter` before evaluating a form. Given an earlier case that it is `like`, a
    case shares with that whatever turns out to be equal.

    Attributes:
        problem: the case, with each time-dependent factor of its equation replaced by a Constant or a Function that
            `enter` sets to this stage's value.
        index: the stage's position within its case, or AT_START.
        quantities: every goal, limit and probe by its key, and each limit on the state once more: see BETWEEN_NODES.
        iterative: whether solves with the equation's matrix use multigrid.
        only_loads_vary: whether the equation is linear, and the same at all times except for its sources and its
            Dirichlet values.
    """

    def __init__(
        self,
        averages: TimeAverages,
        space: Space,
        settings: Settings,
        like: "Stage | None" = None,
        reuse: Reuse | None = None,
    ) -> None:
        self.averages, self.problem, self.index, self.time = averages, averages.problem, AT_START, 0.0
        problem, self.comm = self.problem, space.comm
        self.enter()
        self.forms, self.groups = Forms(problem, space), DeviceGroups(problem)
        if problem.devices:
            require_response_room(self.comm, space.local_size, len(problem.devices))
        equation, data_parts = reuse.take_case() if reuse else (None, {})
        if like is not None and has_same_devices(problem, like.problem):
            data_parts["loads"] = like.data.loads
        self.data: NodalData = NodalData(self.forms, nodes_only=settings.start == "gradient", **data_parts)
        size = space.size // space.degree  # multigrid converges more slowly for degree 2, so it pays later
        self.iterative = wants_multigrid(settings.linear_solver, space.mesh.topological_dimension, size)
        self.equation: SteadyEquation = SteadyEquation(
            self.data, settings.prefix, iterative=self.iterative, like=like.equation if like else None, earlier=equation
        )
        if self.forms.linear and anywhere(self.comm, ~np.isfinite(self.equation.stencil.values["K"])):
            raise InputError("operator: a coefficient is NaN or infinite")
        errors, entries = ErrorCollector(), [*problem.all_goals, *problem.all_limits, *problem.keyed("probe")]
        self.quantities = {
            stated.key: StageQuantity(self.data, stated, same_quantity(stated, like)) for stated in entries
        }
        for limit in (limit for limit in problem.all_limits if limit.is_at_nodes):
            between = replace(limit, key=limit.key + BETWEEN_NODES, name=limit.label)
            self.quantities[between.key] = StageQuantity(
                self.data, between, same_quantity(between, like), Purpose.BETWEEN_NODES
            )
        for key, quantity in self.quantities.items():
            with errors.at(key.removesuffix(BETWEEN_NODES)):
                quantity.check()
        errors.raise_any()
        if like is not None:
            share_equal_arrays(self, like)
        device_loads = [[device.profile, device.gain, device.pattern_shape] for device in problem.devices]
        self.only_loads_vary = self.forms.linear and not depends_on_time(
            [self.forms.operator, problem.contacts, device_loads]
        )

    def enter(self) -> None:
        """Set the time, and all time-dependent data, to their values at this stage."""
        self.averages.set_stage(self.index)

    @cached_property
    def capacity(self) -> Capacity:
        """The matrix that multiplies the time derivative."""
        self.enter()
        return Capacity(self.equation)

    @cached_property
    def jacobian(self) -> sp.csr_matrix:
        """The local rows of a linear equation's matrix."""
        return self.equation.matrix

    def present_jacobian(self) -> sp.csr_matrix:
        """Return the local rows of the steady equation's Jacobian at the state in the forms."""
        return self.jacobian if self.forms.linear else self.equation.jacobian()

    @property
    def is_linear(self) -> bool:
        """Whether the equation is affine in the state, with its time derivative."""
        return self.forms.linear and (self.problem.time is None or self.capacity.linear)

    def capacity_violation(self, y: Array) -> str:
        """Return a message if the capacity is not positive at the state `y` of the free nodes, or ""."""
        try:
            if self.problem.time is not None and not self.capacity.linear:
                self.capacity.check(self.equation.user_state(y))
        except InputError as error:
            return f"at this state the capacity {error}"
        return ""

    @cached_property
    def device_loads(self) -> sp.csc_matrix:
        """The loads at the free nodes. Each group has a column: the mean of its devices' loads at unit strength."""
        data = self.data
        columns = sp.diags(1.0 * ~data.imposed) @ data.loads.devices + data.loads.imposing
        return sp.csc_matrix((columns @ self.groups.means).tocsr()[data.free])

    def in_time(self) -> list["Stage"]:
        """Return all stages of this case. Only the parts that depend on the time are assembled again."""
        grid, changing = self.averages.grid, self._parts_using({"t"})
        if not grid.in_time or not (changing or depends_on_time(self.forms.operator)):
            return [self] * grid.stages_per_case
        first = copy(self)
        if "load" in changing and self.only_loads_vary and self.averages.separates:
            first.data = self.data.with_superposed_load(self.averages.superposed)
        return [first._updated(changing, index, float(grid.time[index])) for index in range(grid.stages_per_case)]

    def with_failure(self, others: Sequence[Device]) -> "Stage":
        """Return this case at the time 0, with the devices failed that have among the `others`. They share all else."""
        pairs = zip(self.problem.devices, others)
        devices = [replace(device, has_failed=True) if other.has_failed else device for device, other in pairs]
        stage = copy(self)
        stage.problem = replace(self.problem, devices=devices)
        self.enter()
        stage.data = self.data.with_failure(stage.problem)
        return stage._updated({"gains"}, AT_START, 0.0)

    def with_parameters(self, names: Set[str], settings: Settings) -> "Stage":
        """Return this case at the time 0 for new values of the parameters `names`. This stage becomes invalid."""
        elsewhere = [value for key, value in stated_data(self.problem).items() if key not in RIGHT_HAND_SIDE]
        if names & (parameters_in([elsewhere, self.forms.operator]) | self.averages.parameters):
            return Stage(self.averages.renewed(), self.forms.space, settings)
        stage = self._updated(self._parts_using(names), AT_START, 0.0)
        stage.equation.rescale(np.zeros(len(self.data.free)), 1.0, 1.0)
        return stage

    def _parts_using(self, names: Set[str]) -> set[str]:
        """Return the parts of the data, and the keys of the quantities, that depend on the parameters `names`."""
        stated = {key: quantity.stated for key, quantity in self.quantities.items()}
        others = {"capacity": self.problem.capacity} | stated
        return self.data.parts_using(names) | {key for key, value in others.items() if parameters_in(value) & names}

    def _updated(self, parts: Set[str], index: int, time: float) -> "Stage":
        """Return a copy for the stage `index`, in which the `parts` are assembled again."""
        stage = copy(self)
        stage._assemble_again(self, parts, index, time)
        return stage

    def _assemble_again(self, first: "Stage", parts: Set[str], index: int, time: float) -> None:
        """Turn this copy of the stage `first` into the stage `index`, by assembling `parts` again.

        Limits are evaluated exactly at `time`. All other data are evaluated a rounding error earlier, so that a jump at
        a step's end belongs to the next step.
        """
        self.index, self.time, at_time = index, time, f", at t = {time:.6g}" * (index != AT_START)
        if self.problem.time is not None and "capacity" not in parts:
            self.capacity = first.capacity
        try:
            self.enter()
            self.data = self.data.updated(parts - {"limits"})
            set_time(time)
            self.data = self.data.updated(parts & {"limits"})
        except InputError as error:
            raise InputError(*(text + at_time for text in error.mistakes)) from None
        self.enter()
        self.equation = first.equation.with_data(self.data)
        if "capacity" in parts:
            self.capacity = Capacity(self.equation)
        if has_new_loads := bool(parts & {"devices", "gains"}):
            vars(self).pop("device_loads", None)
        elif self.problem.devices:
            self.device_loads = first.device_loads
        if "operator" in parts:
            self._check_flow()
        if self.problem.time is not None:
            self.jacobian = self.equation.jacobian() if "operator" in parts and self.forms.linear else first.jacobian
        self.quantities = dict(first.quantities)
        for key, earlier in first.quantities.items():
            if key in parts or earlier.is_nodal_data or (has_new_loads and earlier.sees_control):
                if isinstance(earlier.stated, Limit):
                    set_time(time)
                else:
                    self.enter()
                self.quantities[key], errors = StageQuantity(self.data, earlier.stated, earlier), ErrorCollector()
                with errors.at(key.removesuffix(BETWEEN_NODES) + at_time):
                    self.quantities[key].check()
                errors.raise_any()

    def _check_flow(self) -> None:
        """Refuse a flow that varies in time and needs stabilising."""
        operator = self.problem.operator
        if not (isinstance(operator, Operator) and operator.scheme and depends_on_time(operator.convection)):
            return
        if (
            largest(self.comm, peclet_numbers(self.problem, self.data.typical)) > MAX_RESOLVED_PECLET
            or self.forms.has_supg
        ):
            refusals.refuse(refusals.VARYING_FLOW, refusals.STABILISATION)

    def initial_state(self) -> Array:
        """Return the state at the time 0 at all local nodes. For a periodic problem it is only a first guess."""
        time, data, equation = self.problem.time, self.data, self.equation
        assert time is not None
        if isinstance(time.initial, str) and equation.null_space is not None:
            refusals.refuse(refusals.INSULATED, refusals.COMPUTED_START)
        self.enter()
        state, errors = data.fixed_state.copy(), ErrorCollector()
        with errors.at("time.initial"):
            if not isinstance(time.initial, str):
                state[data.free] = data.space.interpolate(time.initial)[data.free]
                data.space.raise_where(~np.isfinite(state), "is NaN or infinite")
            elif time.starts("periodic"):
                state[data.free] = equation.near_target() * (not self.is_linear)
            else:
                try:
                    state[data.free] = equation.find_state(self._baseline_load())
                except NoState as error:
                    raise InputError(f"no steady state was found for the data at t = 0: {error.reason()}") from None
        errors.raise_any()
        if violation := self.capacity_violation(state[data.free]):
            raise InputError(f"capacity: {violation.replace('this state the capacity', 'the initial state it')}")
        return state

    def _baseline_load(self) -> Array:
        """Return the load of the admissible control nearest to 0, at the current time."""
        if self.problem.devices:
            strengths = np.clip(0.0, *self.groups.present_bounds()) * self.groups.present_patterns()
            return self.device_loads @ (self.groups.counts * strengths)
        return self.equation.stencil.supg_term((self.data.coupling * self.data.baseline)[self.data.free])
