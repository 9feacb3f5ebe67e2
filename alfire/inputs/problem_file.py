"""Read a TOML problem file into a Problem and solver options. Its errors are reported together, if they can be."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from copy import copy
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import ufl
from mpi4py import MPI

from alfire.compat.patches import prepare_firedrake
from alfire.discretisation.forms import Forms
from alfire.discretisation.nodal_data import NodalData
from alfire.discretisation.space import Space
from alfire.discretisation.streamline import MAX_RESOLVED_PECLET
from alfire.discretisation.upwind import peclet_numbers
from alfire.inputs import boundary_tables, device_tables, schema, sensor_table, stage_tables
from alfire.inputs.case_tables import expand_cases
from alfire.inputs.dependence import keys_using
from alfire.inputs.drawing_tables import parameters_of_the_mesh
from alfire.inputs.expressions import Scope
from alfire.inputs.file_parameters import file_parameters
from alfire.inputs.mesh_table import SharedMesh, build_mesh, is_drawing, whole_number
from alfire.inputs.quantity_tables import quantities
from alfire.inputs.solver_table import solver_options
from alfire.inputs.text import read_toml
from alfire.inputs.units.keys import UnitPass, units_of
from alfire.inputs.validation import validate
from alfire.inputs.values import LawKind, ValueReader
from alfire.statement.clock import depends_on_time
from alfire.statement.equation import (
    SCHEMES,
    Boundary,
    Operator,
    has_state,
)
from alfire.statement.problem import Problem
from alfire.statement.settings import check_choice, check_degree, check_range
from alfire.statement.stages import CHANGEABLE, Case
from alfire.statement.units import Units
from alfire.support.aliases import Notify
from alfire.support.annotation import untaped
from alfire.support.errors import ErrorCollector, InputError, suggestion
from alfire.support.parallel import largest, on_root
from alfire.support.wording import listed

MAX_BYTES = 1_000_000
# After a mistake in a key that begins so, no mesh is built.
MESH_KEYS = ("mesh.shape", "mesh.file", "mesh.extent", "mesh:", "body", "face", "contact")
# The problem file's key for each argument name that appears in the errors of the Python interface.
FILE_KEYS = {
    **{name: f"equation.{name}" for name in ("diffusion", "convection", "reaction", "source", "stabilise")},
    **{name: f"equation.{name}" for name in ("capacity", "latent")},
    "operator": "equation",
    "target": "objective.target",
    "bcs": "boundary",
    "contacts": "contact",
    "control_bounds": "control.lower, control.upper",
    "state_bounds": "state.lower, state.upper",
    "control_region": "control.region",
    "observation_region": "objective.region",
    "state_region": "state.region",
    "sensors": "objective.sensors",
    "axisymmetric": "mesh.axisymmetric",
    "degree": "mesh.degree",
    "exact_control": "exact.control",
    **{name: f"control.{name}" for name in ("budget", "net", "count", "spacing", "energy", "per_case", "failures")},
    "sizing": "objective.sizing",
}
# The arguments that are slow to read, with their keys. Cases share each one that none of their parameters reaches.
ENTRIES = {"sensors": "objective.sensors", **{f"{kind}s": kind for kind in ("device", "goal", "limit", "probe")}}
# What each stabilisation scheme does where the mesh does not resolve the flow, for the notice to the user.
FLOW_EFFECTS = {
    "streamline": "the flow is stabilised, and the state may undershoot beside a sharp source",
    "upwind": "diffusion is added, across the flow too, which finer cells remove",
    None: "the state may oscillate",
}


def _stabilisation(source: Any) -> bool | str:
    """Return the value of `equation.stabilise`, after checking that it is a bool or the name of a scheme."""
    if not isinstance(source, bool):
        check_choice(source, SCHEMES)
    return source


def _has_aim(document: schema.Document) -> bool:
    """Return whether a file has a target, sensors, a state bound, a net control, a goal or a limit."""
    objective, state = document.objective, document.state
    stated = (objective.target, objective.sensors, state.lower, state.upper, document.control.net)
    has_values = any(table.value is not None for table in document.device)
    return any(value is not None for value in stated) or bool(document.goal or document.limit or has_values)


def _is_same(case_value: Any, default_value: Any) -> bool:
    """Return whether a case leaves a Problem argument unchanged.

    A UFL expression passes here: a control region is compared later, on the mesh.
    """
    return isinstance(case_value, ufl.core.expr.Expr) or bool(case_value == default_value)


def _record_and_notify(notices: list[str], notify: Notify, text: str) -> None:
    if text not in notices:  # two fields of one file give the same notices
        notices.append(text)
        notify(text)


def _stated_units(document: schema.Document, mistakes: ErrorCollector) -> Units:
    """Return the file's units. If they are not valid, raise all `mistakes` so far, since no number could be read."""
    with mistakes.at(""):
        if not any(text.startswith(("physics", "units")) for text in mistakes.messages):
            return units_of(document)
    raise InputError(*mistakes.messages)


def _stop_at_wrong_units(unit_pass: UnitPass, mistakes: ErrorCollector) -> None:
    """Raise all mistakes so far if a unit is wrong. Checks of the numbers would only add false ones."""
    if unit_pass.mistakes.messages:
        raise InputError(*mistakes.messages, *unit_pass.mistakes.messages)


@contextmanager
def in_file_terms() -> Iterator[None]:
    """Re-raise an InputError of the block with the problem file's keys in place of Python argument names."""
    try:
        yield
    except InputError as error:
        parts = (text.partition(":") for text in error.mistakes)
        raise InputError(*(FILE_KEYS.get(name, name) + colon + rest for name, colon, rest in parts)) from None


@untaped
def read_problem(
    path: str | PathLike[str], *, comm: MPI.Comm = MPI.COMM_WORLD, parameters: Mapping[str, float | str] | None = None
) -> Problem:
    """Read a TOML problem file. Collective on `comm`.

    The solver options in its `[solver]` table are checked but not returned, since they are for the command line. That
    table's `resolution`, `beta` and `alpha` do apply. Notices go to `warnings.warn`.

    Args:
        path: the problem file. File names in it are relative to its folder.
        comm: the communicator over which the mesh is distributed.
        parameters: numbers or expressions that replace those of the file's `[parameters]`, by name.

    Returns:
        The Problem that the file describes.

    Raises:
        InputError: if the file, or one that it names, cannot be read or is not valid. Its `mistakes` lists all errors
            that were found.
    """
    return read_file(Path(path), comm, None, warnings.warn, overlap=True, parameters=parameters)[0]


def read_file(
    path: Path,
    comm: MPI.Comm,
    resolution: int | None,
    notify: Notify,
    *,
    overlap: bool = False,
    needs_aim: bool = False,
    degree: int | None = None,
    simulates: bool = False,
    parameters: Mapping[str, float | str] | None = None,
    shared_mesh: SharedMesh | None = None,
) -> tuple[Problem, dict[str, Any]]:
    """Return the Problem and the solver options of a problem file. Collective.

    Args:
        path: the problem file.
        comm: the communicator over which the mesh is distributed.
        resolution: overrides the resolution of a built-in shape, unless it is None.
        notify: called with each notice.
        overlap: distribute a built-in shape with a layer of ghost cells, so that it suits any form that the caller may
            put into the Problem.
        needs_aim: reject a file that has no target, sensors, state bound, net control, goal or limit.
        degree: overrides the degree of the elements, unless it is None.
        simulates: whether the problem will only be simulated, so that a drawing can have the degree 2.
        parameters: as for `read_problem`.
        shared_mesh: keeps the mesh between readings whose `parameters` give the same one.
    """
    prepare_firedrake()
    content = on_root(comm, lambda: read_toml(path, MAX_BYTES))
    set_parameters(content, parameters or {})
    reader = Reader(content, path.parent, comm, resolution, notify, overlap, degree, simulates, shared_mesh)
    for name in parameters or () if reader.document.case else ():
        if all(name in case.parameters for case in reader.document.case):
            reader.notify(f"parameters.{name}: every case has a value of its own, which stays")
    if needs_aim:
        reader.require_goal_or_limit()
    options, problem = solver_options(reader), reader.problem()
    reader.mistakes.raise_any()
    assert problem is not None
    return problem, options


def set_parameters(content: dict[str, Any], values: Mapping[str, float | str]) -> None:
    """Replace some parameters of a parsed file. Raise an InputError for a name that it does not define."""
    defined = content["parameters"] if isinstance(content.get("parameters"), dict) else {}
    for name in (name for name in values if name not in defined):
        hint = suggestion(name, defined) or (f"; it has {listed(list(defined))}" if defined else "; it has none")
        raise InputError(f"parameters.{name}: the file has no such parameter{hint}")
    defined.update(values)


class Reader(ValueReader):
    """Builds the Problem from a parsed problem file, collecting errors in `mistakes`.

    If the mesh cannot be built, `mesh` is None, and everything that needs no mesh is still checked. `content` is the
    parsed TOML, and `folder` the file's folder. The other arguments are as for `read_file`.
    """

    def __init__(
        self,
        content: dict[str, Any],
        folder: Path,
        comm: MPI.Comm,
        resolution: int | None,
        notify: Notify,
        overlap: bool,
        degree: int | None = None,
        simulates: bool = False,
        shared_mesh: SharedMesh | None = None,
    ) -> None:
        mistakes = ErrorCollector()
        document = validate(content, mistakes)
        self.notices: list[str] = []
        notify = partial(_record_and_notify, self.notices, notify)
        units = _stated_units(document, mistakes)
        expand_cases(document, folder, comm, notify, mistakes)
        self._unit_pass = unit_pass = UnitPass(document, units, notify)
        unit_pass.convert_mesh_keys()
        _stop_at_wrong_units(unit_pass, mistakes)
        frozen: set[str] = set()
        constants = Scope([], frozen=frozen)  # the parameters that need no mesh, for use in the `[mesh]` table
        for name, source in document.parameters.items():
            with suppress(InputError):
                constants.scalar(source, follows=True)
                constants.define(name, source)
        has_field = _has_aim(document) and not (document.device or simulates)
        takes_degree_2 = not has_field and document.equation.stabilise != "upwind"
        mesh, self.degree = None, 2 if is_drawing(document) and takes_degree_2 else 1
        with mistakes.at("mesh.degree"):
            if document.mesh.degree is not None:
                self.degree = check_degree(whole_number(constants, document.mesh.degree, 1))
        self.degree = degree or self.degree
        if not any(text.startswith(MESH_KEYS) for text in mistakes.messages):
            cells = document.solver.resolution if resolution is None else resolution
            metres = 1 / units.convert(1, "m") if units else 1.0
            build = partial(build_mesh, document, cells, self.degree, constants, metres, folder, comm)
            build = partial(build, mistakes=mistakes, overlap=overlap)
            mesh = build(notify) if shared_mesh is None else shared_mesh.get(build, notify)
        if mesh is None and units:  # the units of most keys depend on its dimension
            mistakes.raise_any()
        if mesh is not None:
            units = units.of_body(mesh.geometric_dimension + document.mesh.axisymmetric)
        unit_pass.convert_other_keys(units)
        _stop_at_wrong_units(unit_pass, mistakes)
        super().__init__(document, mesh, folder, notify, mistakes, frozen, units)

    def require_goal_or_limit(self) -> None:
        """Record an error if the file has no target, sensors, state bound, net control, goal or limit."""
        if not _has_aim(self.document):
            advice = "`alfire simulate` takes a design that is given"
            self.mistakes.add("objective.target", f"is required, unless there are goals, limits or sensors; {advice}")

    def arguments(self, known: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """Return the keyword arguments of the Problem, except for `cases`. `known` has some of the `ENTRIES` ready."""
        get, document, known = self.get, self.document, known or {}
        objective = document.objective
        d = 3 if self.mesh is None else self.mesh.geometric_dimension
        material = partial(self.coefficient, law=LawKind.POSITIVE)
        operator = Operator(
            diffusion=get("equation.diffusion", partial(material, shapes=[(), (d, d)]), 1.0),
            convection=get("equation.convection", lambda source: self.coefficient(source, [(d,)])),
            reaction=get("equation.reaction", self.coefficient),
            nonlinearity=get("equation.nonlinearity", self.nonlinearity),
            stabilise=get("equation.stabilise", _stabilisation, True),
        )
        return {
            "operator": operator,
            "capacity": get("equation.capacity", material, None if document.equation.capacity is None else 1.0),
            "latent": get("equation.latent", self.latent),
            "time": stage_tables.time_of(self, document),
            "energy": get("control.energy", self.cost),
            "sizing": get("objective.sizing", self.cost, 0.0),
            "per_case": document.control.per_case,
            "target": get("objective.target", self.field, None if objective.target is None else 0.0),
            "axisymmetric": document.mesh.axisymmetric,
            "degree": self.degree,
            **{name: known[name] if name in known else self._entries(name) for name in ENTRIES},
            "spacing": get("control.spacing", self.cost, 0.0),
            "budget": get(
                "control.budget",
                lambda source: series if depends_on_time(series := self.time_series(source)) else self.cost(source),
            ),
            "net": get("control.net", self.time_series),
            "count": get("control.count", lambda source: whole_number(self.scope, source, 1)),
            "failures": get("control.failures", lambda source: whole_number(self.scope, source, 0), 0),
            "source": get("equation.source", self.coefficient, 0.0),
            **{
                name: get(f"solver.{name}", self.cost, get(f"objective.{name}", self.cost, 0.0))
                for name in ("beta", "alpha")
            },
            **{
                f"{name}_bounds": (get(f"{name}.lower", self.field), get(f"{name}.upper", self.field))
                for name in ("control", "state")
            },
            **{f"exact_{name}": get(f"exact.{name}", self.field) for name in ("control", "state")},
            "bcs": boundary_tables.conditions(self),
            "contacts": boundary_tables.contacts(self),
            "control_region": self.control_region(),
            "observation_region": get("objective.region", self.region),
            "state_region": get("state.region", self.region),
        }

    def _entries(self, name: str) -> Any:
        """Return one of the `ENTRIES`."""
        if name == "sensors":
            return self.get("objective.sensors", partial(sensor_table.sensors, self))
        if name == "devices":
            tables = enumerate(self.document.device, 1)
            return [device for n, table in tables for device in device_tables.devices(self, f"device[{n}]", table)]
        return quantities(self, ENTRIES[name], getattr(self.document, ENTRIES[name]))

    def cases(self, default_arguments: dict[str, Any]) -> list[Case]:
        """Return the cases, by evaluating the file again with the parameters of each.

        An error that also occurs with the default parameters is not reported again for each case.
        """
        cases, mistakes = [], self.mistakes
        usual_mistakes, used_by_mesh = set(mistakes.messages), parameters_of_the_mesh(self.document)
        varying = keys_using({name for table in self.document.case for name in table.parameters}, self.document)
        known = {
            name: default_arguments[name]
            for name, key in ENTRIES.items()
            if not any(used.startswith(key) for used in varying)
        }
        for table in self.document.case:
            key = table.key
            weight = self.get(f"{key}.weight", lambda source: check_range(self.scope.number(source), 0), 1.0, table)
            parameters = stage_tables.parameters_of(self.document, table, used_by_mesh, mistakes)
            reader = copy(self)
            reader.mistakes, reader.notify = ErrorCollector(), lambda _: None
            reader.define(parameters)
            arguments = reader.arguments(known)
            for name in (
                name
                for name in arguments
                if name not in CHANGEABLE and not _is_same(arguments[name], default_arguments[name])
            ):
                reader.mistakes.add(FILE_KEYS.get(name, name), "must be the same in all cases")
            for text in (text for text in reader.mistakes.messages if text not in usual_mistakes):
                mistakes.add(key, text)
            cases.append(
                Case(
                    table.name,
                    {} if reader.mistakes.messages else {name: arguments[name] for name in CHANGEABLE},
                    weight,
                )
            )
        return cases

    def problem(self) -> Problem | None:
        """Return the Problem, or None if errors prevent it. Give a notice if the mesh does not resolve the flow."""
        document, arguments = self.document, self.arguments()
        operator, arguments["cases"] = arguments["operator"], self.cases(arguments)
        if self.mesh is None:
            return None
        problem = None
        arguments["file_parameters"] = file_parameters(self, self._unit_pass)
        self.frozen |= self.in_numbers
        if document.device and not arguments["devices"]:
            arguments |= {"count": None, "spacing": 0.0, "failures": 0}  # the devices' errors are already recorded
        with self.mistakes.at(""), in_file_terms():
            problem = Problem(self.mesh, **arguments, units=self.units, notices=self.notices)
        if problem is None:
            return None
        if self.mistakes.messages:  # no solve will follow, so run its checks of the assembled data now
            with self.mistakes.at(""), in_file_terms():
                NodalData(Forms(problem, Space(self.mesh, axisymmetric=problem.axisymmetric)))
        elif operator.convection is not None and not has_state(operator.coefficients(self.mesh)["diffusion"]):
            peclet = largest(self.mesh.comm, peclet_numbers(problem, 0.0))
            if peclet > MAX_RESOLVED_PECLET:
                effect = FLOW_EFFECTS[operator.scheme]
                self.notify(f"the cell Peclet number reaches {peclet:.3g}; where it is above 1, {effect}")
        return problem

    def control_region(self) -> Any:
        """Return the region or the Boundary where the control acts, or None for the whole domain."""
        control = self.document.control
        if control.boundary is None:
            if control.enters is not None:
                self.mistakes.add("control.enters", "needs control.boundary")
            return self.get("control.region", self.region)
        if control.region is not None:
            self.mistakes.add("control.region", "cannot be given together with control.boundary")
        return self.get("control.boundary", lambda on: Boundary(self.tagged("facet", on), control.enters or "neumann"))
