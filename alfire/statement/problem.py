"""The optimal control problem as the user states it."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from alfire.compat.internals import stated_value
from alfire.compat.patches import prepare_firedrake
from alfire.mesh import tags
from alfire.statement.clock import is_number, set_time, varies
from alfire.statement.devices import Device, Sensors
from alfire.statement.equation import SCALAR_STATE, Boundary, Condition, Dirichlet, Operator, coefficient
from alfire.statement.quantities import Goal, Limit, Probe
from alfire.statement.settings import check_count, check_range
from alfire.statement.stage_checks import check_stages
from alfire.statement.stages import CHANGEABLE, Case, Time
from alfire.statement.time_functions import present_value
from alfire.support.aliases import Bounds, Expression, Field, Mesh, Region, Tags
from alfire.support.annotation import untaped
from alfire.support.errors import ErrorCollector, InputError
from alfire.support.parallel import anywhere, bounding_box

ON_THE_AXIS = 1e-9  # a radius below this share of the greatest is 0


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise `1/2 |y - target|^2 + beta |u|_L1 + alpha/2 |u|^2` subject to `A y = u + source` and the bounds.

    Data and bounds are numbers, UFL expressions or Functions; a bound of None is infinite. `operator` maps a
    state and a test function to the weak form of `A`, by default the negative Laplacian. Without `bcs` the state
    is 0 on the boundary; with them, the rest of the boundary is insulated. A region is a cell tag, a name, a
    list of these, or a UFL condition; `control_region` may also be a `Boundary`.

    With `devices` there is no control field, and at most `count` of them are on. The control's effort is at most
    `budget`, and its signed total is `net`. Without any goal, only its cost counts.
    `goals` add to the objective, `limits` must hold, and `probes` are reported. `spacing` is the least distance between
    the centres of two devices that are on.
    An `axisymmetric` mesh is the section of a body of revolution, and `x` is the radius.

    In `time`, `capacity dy/dt` joins the equation, and the time integral of the effort is at most `energy`. One control
    serves all the `cases`, or with `per_case` each has its own. `sizing` is a price on each device's greatest strength.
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
    bcs: Condition | fd.DirichletBC | Sequence[Condition | fd.DirichletBC] | None = None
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
    capacity: Field | None = None
    time: Time | None = None
    energy: float | None = None
    cases: Sequence[Case] = ()
    per_case: bool = False
    sizing: float = 0.0
    is_case: bool = field(default=False, repr=False)  # of another problem, whose cases its limits may name
    is_simulation: bool = field(default=False, repr=False)  # then the limits are only reported
    wants_balance: bool = field(default=False, repr=False)  # then its Solution has a balance, which takes more kernels

    @untaped
    def __post_init__(self) -> None:
        prepare_firedrake()
        _check_mesh(self.mesh)
        set_time(0.0)
        mistakes = ErrorCollector()
        for name in ("beta", "alpha"):
            value = getattr(self, name)
            with mistakes.at(name):
                number = float(value) if isinstance(value, fd.Constant) else value
                object.__setattr__(self, name, check_range(number, 0, closed=True))
        for name in ("target", "source", "exact_control", "exact_state"):
            if getattr(self, name) is not None or name == "source":
                with mistakes.at(name):
                    coefficient(self.mesh, getattr(self, name))
        for name in ("control_bounds", "state_bounds"):
            with mistakes.at(name):
                _check_bounds(self.mesh, getattr(self, name))
        for name in ("control_region", "observation_region", "state_region"):
            with mistakes.at(name):
                _check_region(self.mesh, getattr(self, name), facets=name == "control_region")
        for condition in self._given_conditions:
            with mistakes.at("bcs"):
                _check_condition(self.mesh, condition)
        if isinstance(self.operator, Operator):
            with mistakes.at(""):
                self.operator.coefficients(self.mesh)
        elif not callable(self.operator):
            mistakes.add("operator", "must be a function of the state and a test function that returns a UFL form")
        if self.axisymmetric:
            with mistakes.at("axisymmetric"):
                _check_section(self.mesh)
        for name, kind in [("device", Device), ("goal", Goal), ("limit", Limit), ("probe", Probe), ("case", Case)]:
            self._check_list(name, kind, mistakes)
        self._check_devices_and_totals(mistakes)
        mistakes.raise_any()
        check_stages(self, mistakes)
        mistakes.raise_any()
        if self.target is None and self.sensors is None and not (self.goals or self.beta or self.alpha or self.sizing):
            object.__setattr__(self, "beta", 1.0)  # the least effort

    def _check_list(self, name: str, kind: Any, mistakes: ErrorCollector) -> None:
        given, entries = getattr(self, f"{name}s"), []
        for number, entry in enumerate(given if isinstance(given, Iterable) else [given], 1):
            with mistakes.at(getattr(entry, "source_key" if kind is Device else "key", "") or f"{name}[{number}]"):
                if not isinstance(entry, kind):
                    raise InputError(f"must be an alfire.{kind.__name__}, not {type(entry).__name__}")
                entries.append(entry)
                entry.check(self.mesh)
        object.__setattr__(self, f"{name}s", tuple(entries))

    def _check_devices_and_totals(self, mistakes: ErrorCollector) -> None:
        with mistakes.at("spacing"):
            if check_range(self.spacing, 0, closed=True) and not self.devices:
                raise InputError("needs devices; `alfire place` has an option `--spacing` of its own")
        given = {"control_region": [self.control_region], "exact_control": [self.exact_control]}
        for name, values in (given | {"control_bounds": self.control_bounds or []}).items():
            if self.devices and any(value is not None for value in values):
                mistakes.add(name, "cannot be given with devices, which have their own shapes and bounds")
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
    def has_stages(self) -> bool:
        """Whether it has a state for each case or each moment. A price on sizing alone makes one such."""
        return bool(self.time or self.cases or self.sizing)

    @property
    def case_names(self) -> list[str]:
        return [case.name or f"case {number}" for number, case in enumerate(self.cases, 1)]

    @property
    def device_names(self) -> list[str]:
        """The devices' names in a result."""
        return [device.name or f"device {number}" for number, device in enumerate(self.devices, 1)]

    def of_case(self, number: int) -> "Problem":
        return replace(self, cases=(), is_case=True, **self.cases[number].changes)

    def in_each_case(self, change: Callable[["Problem"], "Problem"]) -> "Problem":
        """After a `change` that takes a problem without cases."""
        if not self.cases:
            return change(self)
        changed = [change(self.of_case(number)) for number in range(len(self.cases))]
        cases = [
            replace(case, changes={name: getattr(own, name) for name in CHANGEABLE})
            for case, own in zip(self.cases, changed)
        ]
        return replace(change(replace(self, cases=(), is_case=True)), cases=cases, is_case=False)

    @property
    def walls(self) -> list[Tags]:
        """The facets on which a control acts."""
        own = [self.control_region.on] if isinstance(self.control_region, Boundary) else []
        return own + [device.wall for device in self.devices if device.wall is not None]

    @property
    def chooses(self) -> bool:
        """Whether it matters which devices are on, and not only how strongly."""
        cases = [case.changes.get("devices", self.devices) for case in self.cases] or [self.devices]
        devices = [device for given in cases for device in (given if isinstance(given, Iterable) else [given])]
        priced = any(device.is_optional and (device.fixed_cost or device.least) for device in devices)
        return self.count is not None or self.spacing > 0 or priced

    def keyed(self, name: str) -> list[Any]:
        """The entries of "goal", "limit" or "probe", each with a key and a name."""
        return [
            replace(entry, key=entry.key or f"{name}[{number}]", name=entry.name or f"{name} {number}")
            for number, entry in enumerate(getattr(self, f"{name}s"), 1)
        ]

    @cached_property
    def all_goals(self) -> list[Goal]:
        """Those that `target` and `sensors` are short for, and then the `goals`."""
        short = [] if self.target is None else [Goal(target=self.target, region=self.observation_region, key="target")]
        if self.sensors is not None:
            points, readings, weights = self.sensors.arrays(self.mesh)
            short.append(Goal(at=points, target=readings, weight=weights, key="sensors"))
        return short + self.keyed("goal")

    @cached_property
    def all_limits(self) -> list[Limit]:
        """That which `state_bounds` is short for, even if there are none, and then the `limits`."""
        lower, upper = self.state_bounds
        return [Limit(lower=lower, upper=upper, region=self.state_region, key="state_bounds"), *self.keyed("limit")]

    @property
    def _given_conditions(self) -> Sequence[Condition | fd.DirichletBC]:
        return self.bcs if isinstance(self.bcs, Sequence) else [] if self.bcs is None else [self.bcs]

    @property
    def conditions(self) -> list[Condition]:
        """Return the boundary conditions that were given, with each Firedrake DirichletBC as a `Dirichlet`."""
        return [_as_dirichlet(bc) if isinstance(bc, fd.DirichletBC) else bc for bc in self._given_conditions]


@untaped
def _as_dirichlet(bc: fd.DirichletBC) -> Dirichlet:
    """Return the `Dirichlet` that holds the same facets at the same value.

    Firedrake's `function_arg` is an expression's interpolant at the present time. So a value that depends on the time
    is taken as the user wrote it, unless `homogenize` has since replaced it by 0.
    """
    value = bc.function_arg
    if isinstance(value, fd.Function) and varies(stated_value(bc)):
        value = stated_value(bc)
    return Dirichlet(bc.sub_domain, value)


def _check_mesh(mesh: Mesh) -> None:
    if not isinstance(mesh, fd.MeshGeometry):
        raise InputError(f"mesh: must be a Firedrake mesh, not {type(mesh).__name__}")
    if mesh.extruded:
        raise InputError("mesh: extruded meshes are not supported")
    if mesh.geometric_dimension != mesh.topological_dimension:
        raise InputError("mesh: curves and surfaces in a space of higher dimension are not supported")


def _check_section(mesh: Mesh) -> None:
    if mesh.geometric_dimension != 2:
        raise InputError("needs a 2D mesh")
    low, high = bounding_box(mesh.comm, mesh.coordinates.dat.data_ro)[0]
    if low < -ON_THE_AXIS * high:
        raise InputError(f"x is the radius, but the mesh reaches to x = {low:.4g}; mesh only one half of the section")


def _check_bounds(mesh: Mesh, bounds: Any) -> None:
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise InputError("must be a pair (lower, upper)")
    for bound in bounds:
        if bound is not None:
            coefficient(mesh, bound)


def _check_region(mesh: Mesh, region: Region | Boundary, *, facets: bool) -> None:
    if isinstance(region, Boundary):
        if not facets:
            raise InputError("must be made of cells; only the control can act on a Boundary")
        tags.resolve(mesh, "facet", region.on)
    elif region is not None and not tags.is_condition(region):
        tags.resolve(mesh, "cell", region)


def _check_firedrake_condition(bc: fd.DirichletBC) -> None:
    """Raise an InputError unless `bc` holds a scalar on exactly the facets of its `sub_domain`."""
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
    if isinstance(condition, fd.DirichletBC):
        _check_firedrake_condition(condition)
        condition = _as_dirichlet(condition)
    if not isinstance(condition, Condition):
        raise InputError(f"must hold DirichletBC, Dirichlet, Neumann or Robin conditions, not {condition!r}")
    tags.resolve(mesh, "facet", condition.on)
    for name, value in vars(condition).items():
        if name != "on":
            coefficient(mesh, value, laws=name != "value")
