"""`Problem`, the user's statement of an optimal control problem, and its validation."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from alfire.compat.internals import stated_value
from alfire.compat.patches import prepare_firedrake
from alfire.mesh import tags
from alfire.statement import refusals
from alfire.statement.clock import depends_on_time, is_number, set_time
from alfire.statement.contacts import Contact, contacts_by_interface
from alfire.statement.devices import Device, Sensors
from alfire.statement.dimensions import READING, SOURCE, Dimension, of_control_field, of_effort
from alfire.statement.equation import SCALAR_STATE, Boundary, Condition, Dirichlet, Film, Law, Operator, coefficient
from alfire.statement.file_parameters import FileParameter
from alfire.statement.laws import Latent
from alfire.statement.quantities import Goal, Limit, Probe, Quantity
from alfire.statement.settings import check_count, check_degree, check_range
from alfire.statement.stage_checks import check_stages
from alfire.statement.stages import CHANGEABLE, Case, Time
from alfire.statement.strength_checks import check_strengths
from alfire.statement.time_functions import present_value
from alfire.statement.units import NO_UNITS, Units
from alfire.support.aliases import Bounds, Expression, Field, Mesh, Region, Tags
from alfire.support.annotation import untaped
from alfire.support.errors import ErrorCollector, InputError
from alfire.support.parallel import Array, anywhere, bounding_box

YIELD = "yield"  # the key of the goal that the devices' values imply
ON_THE_AXIS = 1e-9  # a radius below this fraction of the largest radius counts as 0


@dataclass(frozen=True, eq=False)
class Problem:
    """An optimal control problem for the state `y` and the control `u`.

    Minimise `1/2 |y - target|^2 + beta |u|_L1 + alpha/2 |u|^2` plus the `goals`, subject to `A(y) = u + source`, the
    bounds and the `limits`. `A` is the `operator`, whose own formulas call the state `s`. Without a target, sensors or
    goals, only the control's cost is minimised. If `beta`, `alpha` and `sizing` are then all 0, `beta` is set to 1.

    A field is a number, a UFL expression, a Function on the mesh, or a dict of these by cell tag. A region is a cell
    tag, a name, a list of these, a UFL condition, or None for the whole domain. Construction is collective.

    Attributes:
        mesh: a Firedrake mesh. Extruded meshes and immersed manifolds are not supported.
        target: the desired state, as a field, or None for no tracking term.
        beta: the weight of the L1 cost, at least 0.
        alpha: the weight of the L2 cost, at least 0.
        control_bounds: the fields `(lower, upper)` that bound the control. A bound of None is infinite.
        state_bounds: the fields `(lower, upper)` that bound the state. A bound of None is infinite.
        source: the uncontrolled right-hand side, as a field.
        operator: an `Operator`, or a function that maps a state and a test function to the weak form of `A`. The
            default is the negative Laplacian.
        bcs: one or several `Dirichlet`, `Neumann`, `Robin`, `Film` or Firedrake `DirichletBC` conditions. The rest of
            the boundary is insulated. With None, the state is 0 on the boundary.
        control_region: the region, or the `Boundary`, on which the control acts.
        observation_region: the region on which `target` is tracked.
        state_region: the region on which `state_bounds` hold.
        exact_control: a known optimal control, against which errors are reported.
        exact_state: a known optimal state, against which errors are reported.
        devices: `Device` actuators, whose strengths replace the control field.
        sensors: `Sensors`, whose least-squares misfit is added to the objective.
        budget: an upper bound on the control effort: the integral of `|u|`, or the sum of the absolute strengths.
        net: the required value of the integral of `u`, or of the sum of the strengths.
        count: the maximum number of devices that are on.
        axisymmetric: whether the 2D mesh is the section of a body of revolution, with `x` as the radius.
        goals: `Goal` terms that are added to the objective.
        limits: `Limit` constraints that must hold.
        probes: `Probe` quantities that are only reported.
        spacing: the minimum distance between the centres of two devices that are on.
        capacity: the field, or the function of the state, in the term `capacity dy/dt`, which `time` adds to the
            equation. Required with `time`.
        time: the `Time` span and its discretisation, or None for a steady problem.
        energy: an upper bound on the time integral of the control effort, in each load case.
        cases: the load cases, each a `Case` with its own state.
        per_case: whether each load case has its own control. By default, all cases share one.
        sizing: the cost per unit of each device's peak absolute strength over all cases and times.
        degree: the degree of the finite elements, 1 or 2. Degree 2 is for devices and for `simulate`, and its cells are
            curved if the mesh's true shape is known.
        contacts: a `Contact` for each interface of a mesh from `split_mesh`.
        units: the `Units` of all these numbers, for messages and results. They convert nothing.
        latent: the `Latent` heat that adds to the capacity, or None.
        failures: 1 if the limits must also hold, with the same strengths, when any one device gives nothing. Else 0.
        notices: internal. What was said while the problem was read, for the Solution's `notices`.
        file_parameters: internal. The parameters of the problem's file, by name, for `fit`.
        is_case: internal. True for one load case of another problem, whose case names the limits may refer to.
        is_simulation: internal. True if the limits are only reported, not enforced.
        wants_balance: internal. True if the Solution is to include the flux balance, which needs more kernels.

    Raises:
        InputError: if any argument is not valid. Its `mistakes` list the causes.
    """

    mesh: Mesh
    target: Field | None = None
    _: KW_ONLY
    beta: float = 0.0
    alpha: float = 0.0
    control_bounds: Bounds = (None, None)
    state_bounds: Bounds = (None, None)
    source: Field = 0.0
    operator: Callable[[Expression, Expression], ufl.Form] = Operator()
    bcs: Condition | Film | fd.DirichletBC | Sequence[Condition | Film | fd.DirichletBC] | None = None
    control_region: Region | Boundary = None
    observation_region: Region = None
    state_region: Region = None
    exact_control: Field | None = None
    exact_state: Field | None = None
    devices: Sequence[Device] = ()
    sensors: Sensors | None = None
    budget: float | None = None
    net: float | None = None
    count: int | None = None
    axisymmetric: bool = False
    goals: Sequence[Goal] = ()
    limits: Sequence[Limit] = ()
    probes: Sequence[Probe] = ()
    spacing: float = 0.0
    capacity: Field | Law | None = None
    time: Time | None = None
    energy: float | None = None
    cases: Sequence[Case] = ()
    per_case: bool = False
    sizing: float = 0.0
    degree: int = 1
    contacts: Sequence[Contact] = ()
    units: Units = NO_UNITS
    latent: Latent | None = None
    failures: int = 0
    notices: Sequence[str] = field(default=(), repr=False)
    file_parameters: Mapping[str, FileParameter] = field(default_factory=dict, repr=False)
    is_case: bool = field(default=False, repr=False)
    is_simulation: bool = field(default=False, repr=False)
    wants_balance: bool = field(default=False, repr=False)

    @untaped
    def __post_init__(self) -> None:
        prepare_firedrake()
        check_mesh(self.mesh)
        set_time(0.0)
        mistakes = ErrorCollector()
        if not isinstance(self.units, Units):
            raise InputError(f"units: must be an alfire.Units, not {type(self.units).__name__}")
        object.__setattr__(self, "units", self.units.of_body(self.mesh.geometric_dimension + bool(self.axisymmetric)))
        for name in ("beta", "alpha"):
            value = getattr(self, name)
            with mistakes.at(name):
                number = float(value) if isinstance(value, fd.Constant) else value
                object.__setattr__(self, name, check_range(number, 0, closed=True))
        with mistakes.at("degree"):
            check_degree(self.degree)
        for name in ("target", "source", "exact_control", "exact_state"):
            if getattr(self, name) is not None or name == "source":
                with mistakes.at(name):
                    coefficient(self.mesh, getattr(self, name))
        for name in ("control_bounds", "state_bounds"):
            with mistakes.at(name):
                _check_bounds(self.mesh, getattr(self, name))
        for name in ("control_region", "observation_region", "state_region"):
            with mistakes.at(name):
                _check_region(self.mesh, getattr(self, name), allow_boundary=name == "control_region")
        with mistakes.at("bcs"):
            if any(isinstance(bc, Film) for bc in self._given_conditions):
                conditions = [
                    bc.as_robin(self.mesh, self.units) if isinstance(bc, Film) else bc for bc in self._given_conditions
                ]
                object.__setattr__(self, "bcs", conditions)
        for condition in (bc for bc in self._given_conditions if not isinstance(bc, Film)):
            with mistakes.at("bcs"):
                _check_condition(self.mesh, condition)
        if isinstance(self.operator, Operator):
            with mistakes.at(""):
                self.operator.coefficients(self.mesh)
        elif not callable(self.operator):
            mistakes.add("operator", "must be a function of the state and a test function that returns a UFL form")
        if self.axisymmetric:
            with mistakes.at("axisymmetric"):
                _check_axisymmetric_mesh(self.mesh)
        for kind in (Device, Goal, Limit, Probe, Case, Contact):
            self._check_list(kind.__name__.lower(), kind, mistakes)
        self._check_devices_and_totals(mistakes)
        mistakes.raise_any()
        check_strengths(self, mistakes)
        with mistakes.at("contacts"):
            contacts_by_interface(self.mesh, self.contacts)
        check_stages(self, mistakes)
        mistakes.raise_any()
        if (
            self.target is None
            and self.sensors is None
            and not (self.goals or self.has_values or self.beta or self.alpha or self.sizing)
        ):
            object.__setattr__(self, "beta", 1.0)  # the objective would be empty, so minimise the control effort

    def _check_list(self, name: str, kind: Any, mistakes: ErrorCollector) -> None:
        """Validate the entries of the attribute `name + "s"` as instances of `kind`, and store them as a tuple."""
        given, entries = getattr(self, f"{name}s"), []
        for number, entry in enumerate(given if isinstance(given, Iterable) else [given], 1):
            with mistakes.at(getattr(entry, "source_key" if kind is Device else "key", "") or f"{name}[{number}]"):
                if not isinstance(entry, kind):
                    raise InputError(f"must be an alfire.{kind.__name__}, not {type(entry).__name__}")
                entries.append(entry)
                entry.check(self.mesh)
        object.__setattr__(self, f"{name}s", tuple(entries))

    def _check_devices_and_totals(self, mistakes: ErrorCollector) -> None:
        """Add the mistakes in `spacing`, `sensors`, `budget`, `net` and `count`, and any conflicting arguments."""
        with mistakes.at("spacing"):
            if check_range(self.spacing, 0, closed=True) and not self.devices:
                raise InputError("needs devices; `alfire place` has an option `--spacing` of its own")
        field_arguments = {"control_region": [self.control_region], "exact_control": [self.exact_control]}
        for name, values in (field_arguments | {"control_bounds": self.control_bounds or []}).items():
            if self.devices and any(value is not None for value in values):
                with mistakes.at(name):
                    refusals.refuse(refusals.WITH_DEVICES, refusals.FIELD_ARGUMENTS, "")
        with mistakes.at("sensors"):
            if self.sensors is not None and not isinstance(self.sensors, Sensors):
                raise InputError(f"must be alfire.Sensors, not {type(self.sensors).__name__}")
            if self.sensors is not None:
                self.sensors.arrays(self.mesh)
        if self.target is None and self.observation_region is not None:
            mistakes.add("observation_region", "needs a target")
        with mistakes.at("budget"):
            if self.budget is not None:
                check_range(present_value(self.budget) if is_number(self.budget) else self.budget, 0, closed=True)
        if self.net is not None and not (is_number(self.net) and math.isfinite(present_value(self.net))):
            mistakes.add("net", f"must be a finite number, not {self.net!r}")
        with mistakes.at("count"):
            if self.count is not None:
                check_count(self.count, 1)
                if not self.devices:
                    raise InputError("needs devices to choose from; `alfire place` finds their places itself")

    @property
    def has_aim(self) -> bool:
        """True if there is something to optimise for: a goal, a limit, a state bound or a net control."""
        return bool(self.all_goals or self.limits) or any(value is not None for value in (*self.state_bounds, self.net))

    @property
    def has_stages(self) -> bool:
        """True if the problem is assembled in stages: it has cases, failures, a time span or a `sizing` cost."""
        return bool(self.time or self.cases or self.sizing or self.failures)

    @property
    def whole_capacity(self) -> Expression:
        """The capacity with the latent heat, in the placeholder for the state. It is 0 if none is given."""
        capacity = coefficient(self.mesh, 0.0 if self.capacity is None else self.capacity, laws=True)
        return capacity if self.latent is None else capacity + self.latent.capacity(self.mesh)

    @property
    def objective_dimension(self) -> Dimension | None:
        """The dimension of the objective, or None if weights or prices may have given it another one."""
        if self.all_goals:
            goal = self.all_goals[0]
            if goal.key == YIELD:  # a value of 1 or -1 makes it a total of the strengths, and any other a price
                is_total = {abs(device.value) for device in self.devices} <= {0, 1} and not self.any_sets_state
                return of_effort(in_time=self.time is not None) if is_total else None
            if not np.all(np.equal(goal.weight, 1)):
                return None
            return goal.term_dimension(in_time=self.time is not None) if goal.is_squares else goal.statistic_dimension
        is_priced = (
            self.alpha or self.any_sets_state or any(device.fixed_cost or device.cost != 1 for device in self.devices)
        )
        if is_priced or (self.sizing or self.beta) != 1 or (self.sizing and self.beta and self.time):
            return None
        return of_effort(in_time=bool(self.time and not self.sizing))

    @property
    def control_dimension(self) -> Dimension:
        """The dimension of the control field, or of the density that stands for the devices in a picture."""
        if isinstance(self.control_region, Boundary):
            return of_control_field(self.control_region.enters, on_boundary=True)
        return READING if self.devices and all(d.dimension == READING for d in self.devices) else SOURCE

    @property
    def any_sets_state(self) -> bool:
        """True if the control field or any device prescribes the state, so that the effort is no total of strengths."""
        return any(each.is_reading for each in (self.control_dimension, *(d.dimension for d in self.devices)))

    def amount(self, value: float, quantity: Quantity, digits: int = 4) -> str:
        """Return a change of a quantity with its unit, for a message."""
        return self.units.text(value, quantity.dimension and quantity.dimension.difference, digits)

    @property
    def case_names(self) -> list[str]:
        """The names of the load cases in results, with "case N" for an unnamed one."""
        return [case.name or f"case {number}" for number, case in enumerate(self.cases, 1)]

    @property
    def device_names(self) -> list[str]:
        """The names of the devices in results, with "device N" for an unnamed one."""
        return [device.name or f"device {number}" for number, device in enumerate(self.devices, 1)]

    def of_case(self, number: int) -> "Problem":
        """Return the load case with the index `number`, counted from 0, as a problem without cases."""
        return replace(self, cases=(), is_case=True, **self.cases[number].changes)

    def map_cases(self, change: Callable[["Problem"], "Problem"]) -> "Problem":
        """Return the problem with `change` applied to its base data and to each load case.

        `change` takes and returns a problem without cases.
        """
        if not self.cases:
            return change(self)
        changed = [change(self.of_case(number)) for number in range(len(self.cases))]
        cases = [
            replace(case, changes={name: getattr(case_problem, name) for name in CHANGEABLE})
            for case, case_problem in zip(self.cases, changed)
        ]
        return replace(change(replace(self, cases=(), is_case=True)), cases=cases, is_case=False)

    @property
    def walls(self) -> list[Tags]:
        """The facet tags of the boundary control, or of each device on a boundary."""
        control_facets = [self.control_region.on] if isinstance(self.control_region, Boundary) else []
        return control_facets + [device.wall for device in self.devices if device.wall is not None]

    @property
    def is_combinatorial(self) -> bool:
        """True if the problem is combinatorial: which devices are on matters, and not only their strengths."""
        cases = [case.changes.get("devices", self.devices) for case in self.cases] or [self.devices]
        devices = [device for given in cases for device in (given if isinstance(given, Iterable) else [given])]
        has_on_off_terms = any(device.is_optional and (device.fixed_cost or device.least) for device in devices)
        return self.count is not None or self.spacing > 0 or has_on_off_terms

    def keyed(self, name: str) -> list[Any]:
        """Return the goals, limits or probes with default keys and names. `name` is "goal", "limit" or "probe"."""
        return [
            replace(entry, key=entry.key or f"{name}[{number}]", name=entry.name or f"{name} {number}")
            for number, entry in enumerate(getattr(self, f"{name}s"), 1)
        ]

    @cached_property
    def all_goals(self) -> list[Goal]:
        """The goals implied by `target` and `sensors`, followed by `goals`, and by that of the devices' values."""
        implied = (
            [] if self.target is None else [Goal(target=self.target, region=self.observation_region, key="target")]
        )
        if self.sensors is not None and not self.sensors.are_only_for_fit:
            points, readings, weights = self.sensors.arrays(self.mesh)
            implied.append(Goal(at=points, target=readings, weight=weights, key="sensors"))
        span = self.time.end if self.time else 1.0  # a goal takes the mean over time
        of_values = [Goal(name="yield", of="strength", maximise="mean", weight=span, key=YIELD)] * self.has_values
        return implied + self.keyed("goal") + of_values

    @property
    def has_values(self) -> bool:
        """True if any device has a `value`, so that the objective has a yield."""
        return any(device.value for device in self.devices)

    def device_factors(self, quantity: Quantity) -> Array:
        """Return the factor of each device's strength in a quantity of the strengths. A failed device has none."""
        chosen = self.device_names if quantity.devices is None else quantity.devices
        by_name = chosen if isinstance(chosen, Mapping) else dict.fromkeys(chosen, 1.0)
        factors = [
            d.value if quantity.key == YIELD else by_name.get(n, 0.0) for n, d in zip(self.device_names, self.devices)
        ]
        return np.array(factors, float) * [not device.has_failed for device in self.devices]

    @cached_property
    def all_limits(self) -> list[Limit]:
        """The limit implied by `state_bounds`, even if both bounds are None, followed by `limits`."""
        lower, upper = self.state_bounds
        return [Limit(lower=lower, upper=upper, region=self.state_region, key="state_bounds"), *self.keyed("limit")]

    @property
    def _given_conditions(self) -> Sequence[Any]:
        return self.bcs if isinstance(self.bcs, Sequence) else [] if self.bcs is None else [self.bcs]

    @property
    def conditions(self) -> list[Condition]:
        """The given boundary conditions, with each Firedrake `DirichletBC` converted to a `Dirichlet`."""
        return [_as_dirichlet(bc) if isinstance(bc, fd.DirichletBC) else bc for bc in self._given_conditions]


@untaped
def _as_dirichlet(bc: fd.DirichletBC) -> Dirichlet:
    """Convert a Firedrake `DirichletBC` to a `Dirichlet` with the same facets and value.

    Firedrake's `function_arg` is the interpolant of an expression at the current time. So a time-dependent value is
    taken as the user wrote it, unless `homogenize` has since replaced it by 0.
    """
    value = bc.function_arg
    if isinstance(value, fd.Function) and depends_on_time(stated_value(bc)):
        value = stated_value(bc)
    return Dirichlet(bc.sub_domain, value)


def check_mesh(mesh: Mesh) -> None:
    """Raise an InputError unless the argument is a Firedrake mesh of a kind that alfire solves on."""
    if not isinstance(mesh, fd.MeshGeometry):
        raise InputError(f"mesh: must be a Firedrake mesh, not {type(mesh).__name__}")
    if mesh.extruded:
        raise InputError("mesh: extruded meshes are not supported")
    if mesh.geometric_dimension != mesh.topological_dimension:
        raise InputError("mesh: curves and surfaces in a space of higher dimension are not supported")


def _check_axisymmetric_mesh(mesh: Mesh) -> None:
    """Raise an InputError unless the mesh is 2D and lies in `x >= 0`, as an axisymmetric section must. Collective."""
    if mesh.geometric_dimension != 2:
        refusals.refuse(refusals.AXISYMMETRY, refusals.NOT_2D, "")
    low, high = bounding_box(mesh.comm, mesh.coordinates.dat.data_ro)[0]
    if low < -ON_THE_AXIS * high:
        raise InputError(f"x is the radius, but the mesh reaches to x = {low:.4g}; mesh only one half of the section")


def _check_bounds(mesh: Mesh, bounds: Any) -> None:
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise InputError("must be a pair (lower, upper)")
    for bound in bounds:
        if bound is not None:
            coefficient(mesh, bound)


def _check_region(mesh: Mesh, region: Region | Boundary, *, allow_boundary: bool) -> None:
    """Raise an InputError if the region has unknown tags, or is a `Boundary` where only cells are allowed."""
    if isinstance(region, Boundary):
        if not allow_boundary:
            raise InputError("must be made of cells; only the control can act on a Boundary")
        tags.resolve(mesh, "facet", region.on)
    elif region is not None and not tags.is_condition(region):
        tags.resolve(mesh, "cell", region)


def _check_firedrake_condition(bc: fd.DirichletBC) -> None:
    """Raise an InputError unless `bc` constrains a scalar on exactly the facets of its `sub_domain`. Collective."""
    space = bc.function_space()
    if space.value_shape or space.component is not None:
        raise InputError(f"a DirichletBC is on a vector or mixed space, or on a component of one, but {SCALAR_STATE}")
    # Firedrake derives `nodes` from `sub_domain` and stores them on first use. A user may have set or overridden them.
    if anywhere(space.comm, "nodes" in vars(bc) or type(bc).nodes is not fd.DirichletBC.nodes):
        facets = tags.resolve(space.mesh(), "facet", bc.sub_domain) or "on_boundary"
        differing = np.setxor1d(bc.nodes, space.boundary_nodes(facets))
        if anywhere(space.comm, differing < space.dof_dset.size):  # a user's list need not have other ranks' nodes
            raise InputError(
                f"{type(bc).__name__}.nodes are not the nodes of its sub_domain, {', '.join(map(str, bc.sub_domain))}. "
                "alfire holds the state only on whole facets, so give those facets a tag of their own"
            )


def _check_condition(mesh: Mesh, condition: Any) -> None:
    """Raise an InputError if a boundary condition has the wrong type, unknown tags or invalid data."""
    if isinstance(condition, fd.DirichletBC):
        _check_firedrake_condition(condition)
        condition = _as_dirichlet(condition)
    if not isinstance(condition, Condition):
        raise InputError(f"must hold DirichletBC, Dirichlet, Neumann, Robin or Film conditions, not {condition!r}")
    tags.resolve(mesh, "facet", condition.on)
    for name, value in vars(condition).items():
        if name != "on":
            coefficient(mesh, value, laws=name != "value")
