"""From a TOML problem file to a Problem and its options. All of a file's mistakes are reported at once."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from copy import copy
from dataclasses import fields
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import firedrake as fd
import ufl
from mpi4py import MPI

from alfire.compat.patches import prepare_firedrake
from alfire.discretisation.forms import Forms
from alfire.discretisation.nodal_data import NodalData
from alfire.discretisation.space import Space
from alfire.discretisation.streamline import RESOLVED
from alfire.discretisation.upwind import peclet_numbers
from alfire.inputs import device_tables, schema, stage_tables
from alfire.inputs.data.tables import Source
from alfire.inputs.expressions import Scope
from alfire.inputs.mesh_table import build_mesh, whole_number
from alfire.inputs.quantity_tables import quantities
from alfire.inputs.text import read_toml
from alfire.mesh import tags
from alfire.statement.clock import is_number, set_time, varies
from alfire.statement.equation import (
    SCHEMES,
    STATE,
    Boundary,
    Dirichlet,
    Neumann,
    Operator,
    Robin,
    coefficient,
    has_state,
)
from alfire.statement.problem import Problem
from alfire.statement.settings import PaperParameters, Settings, check_choice, check_range
from alfire.statement.stages import CHANGEABLE, Case
from alfire.support.aliases import Notify
from alfire.support.annotation import untaped
from alfire.support.errors import ErrorCollector, InputError
from alfire.support.parallel import largest, on_root

MAX_BYTES = 1_000_000
# The file's keys for the names that the Python interface uses in its errors.
KEYS = {
    **{name: f"equation.{name}" for name in ("diffusion", "convection", "reaction", "source", "stabilise", "capacity")},
    "operator": "equation",
    "target": "objective.target",
    "bcs": "boundary",
    "control_bounds": "control.lower, control.upper",
    "state_bounds": "state.lower, state.upper",
    "control_region": "control.region",
    "observation_region": "objective.region",
    "state_region": "state.region",
    "sensors": "objective.sensors",
    "axisymmetric": "mesh.axisymmetric",
    "exact_control": "exact.control",
    **{name: f"control.{name}" for name in ("budget", "net", "count", "spacing", "energy", "per_case")},
    "sizing": "objective.sizing",
}
FLOW_EFFECTS = {
    "streamline": "the flow is stabilised, and the state may undershoot beside a sharp source",
    "upwind": "diffusion is added, across the flow too, which finer cells remove",
    None: "the state may oscillate",
}


def _stabilisation(source: Any) -> bool | str:
    if not isinstance(source, bool):
        check_choice(source, SCHEMES)
    return source


def _is_same(mine: Any, theirs: Any) -> bool:
    """Two readings of a number or a name. A region of the control is compared once it is on the mesh."""
    return isinstance(mine, ufl.core.expr.Expr) or bool(mine == theirs)


@contextmanager
def in_file_terms() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        parts = (text.partition(":") for text in error.mistakes)
        raise InputError(*(KEYS.get(name, name) + colon + rest for name, colon, rest in parts)) from None


@untaped
def read_problem(path: str | PathLike[str], *, comm: MPI.Comm = MPI.COMM_WORLD) -> Problem:
    """The Problem of a problem file. Its `[solver]` table is for the command line."""
    return read_file(Path(path), comm, None, warnings.warn, overlap=True)[0]


def read_file(
    path: Path,
    comm: MPI.Comm,
    resolution: int | None,
    notify: Notify,
    *,
    overlap: bool = False,
    needs_aim: bool = False,
) -> tuple[Problem, dict[str, Any]]:
    """With `overlap`, a shape is fit for any form that the caller may put into the Problem.

    With `needs_aim`, a file that asks for nothing is a mistake.
    """
    prepare_firedrake()
    content = on_root(comm, lambda: read_toml(path, MAX_BYTES))
    reader = Reader(content, path.parent, comm, resolution, notify, overlap)
    if needs_aim:
        reader.require_aim()
    options, problem = reader.options(), reader.problem()
    reader.mistakes.raise_any()
    assert problem is not None
    return problem, options


class Reader:
    """Without a usable mesh, `mesh` is None and all that needs none is still checked."""

    def __init__(
        self,
        content: dict[str, Any],
        folder: Path,
        comm: MPI.Comm,
        resolution: int | None,
        notify: Notify,
        overlap: bool,
    ) -> None:
        self.folder, self.notify, self.mistakes = folder, notify, ErrorCollector()
        self.document = document = schema.validate(content, self.mistakes)
        self.frozen: set[str] = set()
        constants = Scope([], frozen=self.frozen)
        for name, source in document.parameters.items():
            with suppress(InputError):
                constants.scalar(source, follows=True)
                constants.define(name, source)
        self.mesh = None
        if not any(
            text.startswith(("mesh.shape", "mesh.file", "mesh.extent", "mesh:")) for text in self.mistakes.found
        ):
            cells = document.solver.resolution if resolution is None else resolution
            self.mesh = build_mesh(document.mesh, cells, constants, folder, comm, notify, self.mistakes, overlap)
        self.data: dict[str, Any] = {}  # what has been read from files, for the next case
        self.define(document.parameters)

    def define(self, parameters: dict[str, Any]) -> None:
        set_time(0.0)
        coordinates = [fd.Constant(1.0)] * 3 if self.mesh is None else list(fd.SpatialCoordinate(self.mesh))
        self.scope = Scope(coordinates, in_time=stage_tables.is_in_time(self.document), frozen=self.frozen)
        for name, source in parameters.items():
            with self.mistakes.at(f"parameters.{name}"):
                measured = isinstance(source, dict) and "file" in source
                self.scope.define(name, 1 if measured else source)
                if measured and self.mesh is not None:
                    self.scope.values[name] = self._measured(schema.data_table(source))

    def get(self, key: str, read: Callable[[Any], Any], default: Any = None, table: Any = None) -> Any:
        """The value of a key as `read` makes it, or `default` if it is missing or faulty."""
        section, name = key.rsplit(".", 1)
        source = getattr(table or getattr(self.document, section), name)
        with self.mistakes.at(key):
            return default if source is None else read(source)
        return default

    def options(self) -> dict[str, Any]:
        solver = self.document.solver
        options = solver.model_dump(exclude_none=True, exclude={"resolution", "beta", "alpha"})
        options["solver_parameters"] = {
            key.lstrip("-"): None if value is True else value for key, value in options.pop("petsc").items()
        }
        if options.pop("no_estimate", False):
            options["estimate"] = False
        if "output" in options:
            options["output"] = self.folder / options["output"]
        paper, settings = ({field.name for field in fields(kind)} for kind in (PaperParameters, Settings))
        for name in [name for name in options if name in paper | settings]:
            try:
                if name in paper or name in ("tol", "accuracy", "max_steps", "max_vertices", "max_nodes"):
                    source = options.pop(name)
                    with self.mistakes.at(f"solver.{name}"):
                        options[name] = (
                            whole_number(self.scope, source, 1)
                            if name.startswith("max_")
                            else self.scope.number(source)
                        )
                if name in options:
                    (PaperParameters if name in paper else Settings)(**{name: options[name]})
            except InputError as error:
                self.mistakes.add("", f"solver.{error}")
                del options[name]
        options["paper"] = PaperParameters(**{name: options.pop(name) for name in paper if name in options})
        return options

    def require_aim(self) -> None:
        document, objective, state = self.document, self.document.objective, self.document.state
        stated = (objective.target, objective.sensors, state.lower, state.upper, document.control.net)
        if all(value is None for value in stated) and not (document.goal or document.limit):
            advice = "`alfire simulate` takes a design that is given"
            self.mistakes.add("objective.target", f"is required, unless there are goals, limits or sensors; {advice}")

    def arguments(self) -> dict[str, Any]:
        """Of the Problem, but for its cases."""
        get, document = self.get, self.document
        objective = document.objective
        d = 3 if self.mesh is None else self.mesh.geometric_dimension
        operator = Operator(
            diffusion=get("equation.diffusion", lambda source: self.coefficient(source, [(), (d, d)], laws=True), 1.0),
            convection=get("equation.convection", lambda source: self.coefficient(source, [(d,)])),
            reaction=get("equation.reaction", self.coefficient),
            nonlinearity=get("equation.nonlinearity", self.nonlinearity),
            stabilise=get("equation.stabilise", _stabilisation, True),
        )
        return {
            "operator": operator,
            "capacity": get("equation.capacity", self.coefficient, None if document.equation.capacity is None else 1.0),
            "time": stage_tables.time_of(self, document),
            "energy": get("control.energy", self.cost),
            "sizing": get("objective.sizing", self.cost, 0.0),
            "per_case": document.control.per_case,
            "target": get("objective.target", self.field, None if objective.target is None else 0.0),
            "axisymmetric": document.mesh.axisymmetric,
            "sensors": get("objective.sensors", partial(device_tables.sensors, self)),
            "devices": [
                device
                for n, table in enumerate(document.device, 1)
                for device in device_tables.devices(self, f"device[{n}]", table)
            ],
            **{f"{kind}s": quantities(self, kind, getattr(document, kind)) for kind in ("goal", "limit", "probe")},
            "spacing": get("control.spacing", self.cost, 0.0),
            "budget": get(
                "control.budget", lambda source: own if varies(own := self.time_series(source)) else self.cost(source)
            ),
            "net": get("control.net", self.time_series),
            "count": get("control.count", lambda source: whole_number(self.scope, source, 1)),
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
            "bcs": [
                bc for n, table in enumerate(document.boundary, 1) if (bc := self.condition(f"boundary[{n}]", table))
            ]
            or None,
            "control_region": self.control_region(),
            "observation_region": get("objective.region", self.region),
            "state_region": get("state.region", self.region),
        }

    def cases(self, usual: dict[str, Any]) -> list[Case]:
        """The file is read again with each one's parameters. A mistake that all have is told once."""
        found, mistakes = [], self.mistakes
        for number, table in enumerate(self.document.case, 1):
            key = f"case[{number}]"
            weight = self.get(f"{key}.weight", lambda source: check_range(self.scope.number(source), 0), 1.0, table)
            parameters = stage_tables.parameters_of(self.document, key, table, mistakes)
            reader = copy(self)
            reader.mistakes, reader.notify = ErrorCollector(), lambda _: None
            reader.define(parameters)
            own = reader.arguments()
            for name in (name for name in own if name not in CHANGEABLE and not _is_same(own[name], usual[name])):
                reader.mistakes.add(KEYS.get(name, name), "must be the same in all cases")
            for text in (text for text in reader.mistakes.found if text not in mistakes.found):
                mistakes.add(key, text)
            found.append(
                Case(table.name, {} if reader.mistakes.found else {name: own[name] for name in CHANGEABLE}, weight)
            )
        return found

    def problem(self) -> Problem | None:
        document, arguments = self.document, self.arguments()
        operator, arguments["cases"] = arguments["operator"], self.cases(arguments)
        if self.mesh is None:
            return None
        problem = None
        if document.device and not arguments["devices"]:
            arguments |= {"count": None, "spacing": 0.0}  # the devices' own mistakes say why
        with self.mistakes.at(""), in_file_terms():
            problem = Problem(self.mesh, **arguments)
        if problem is None:
            return None
        if self.mistakes.found:  # the checks that need numbers, which a solve would make only after these are mended
            with self.mistakes.at(""), in_file_terms():
                NodalData(Forms(problem, Space(self.mesh, axisymmetric=problem.axisymmetric)))
        elif operator.convection is not None and not has_state(operator.coefficients(self.mesh)["diffusion"]):
            peclet = largest(self.mesh.comm, peclet_numbers(problem, 0.0))
            if peclet > RESOLVED:
                effect = FLOW_EFFECTS[operator.scheme]
                self.notify(f"the cell Peclet number reaches {peclet:.3g}; where it is above 1, {effect}")
        return problem

    def coefficient(self, source: Any, shapes: list[tuple[int, ...]] | None = None, *, laws: bool = False) -> Any:
        """Return a `field` of the equation, which follows new values of its parameters. `laws` may use the state."""
        return self.field(source, shapes, follows=True, **({"state": STATE} if laws else {}))

    def field(self, source: Any, shapes: list[tuple[int, ...]] | None = None, **options: Any) -> Any:
        """Return an expression, a list of them, measured data, or a table of these by region.

        The `options` are those of `Scope.scalar`.
        """
        value = self._field(source, 0, options)
        if self.mesh is not None and not isinstance(value, float):
            return coefficient(self.mesh, value, shapes)
        if self.mesh is not None:
            coefficient(self.mesh, value, shapes)
        return value

    def _field(self, source: Any, depth: int, names: dict[str, Any]) -> Any:
        if isinstance(source, dict) and {"file", "field"} & set(source):
            return self.mesh and self._measured(schema.data_table(source))
        if not isinstance(source, dict | list) or depth > 2:
            return self.scope.scalar(source, **names)
        mistakes, parts = ErrorCollector(), {}
        for name, part in source.items() if isinstance(source, dict) else enumerate(source):
            with mistakes.at(name if isinstance(name, str) else ""):
                parts[name] = self._field(part, depth + 1, names)
        mistakes.raise_any()
        return parts if isinstance(source, dict) else list(parts.values())

    def _measured(self, data: schema.DataTable) -> Any:
        from alfire.inputs.data.fields import read_data
        from alfire.inputs.data.records import read_record

        path, scale = self.folder / data.file, None if data.scale is None else self.scope.number(data.scale)
        extent = data.extent and [list(map(self.scope.number, side)) for side in data.extent]
        if (key := repr((data, scale, extent))) not in self.data:
            found, source = None, Source(path, data.field, data.decimal, scale, data.columns)
            if stage_tables.is_in_time(self.document) and extent is None:
                found = read_record(source, self.mesh, self.notify)
            if found is None:
                options = {"decimal": data.decimal, "columns": data.columns, "scale": scale, "extent": extent}
                found = read_data(path, self.mesh, data.field, notify=self.notify, **options)  # type: ignore[arg-type]
            self.data[key] = found
        return self.data[key]

    def time_series(self, source: Any) -> Any:
        """A number, which may vary in time."""
        in_time = stage_tables.is_in_time(self.document) and self.mesh is not None
        value = self._field(source, 0, {}) if in_time and not isinstance(source, list) else self.scope.number(source)
        if not is_number(value):
            raise InputError("must not depend on the coordinates")
        return value

    def nonlinearity(self, source: Any) -> Callable[[Any], Any]:
        self.scope.scalar(source, state=fd.Constant(1.0))
        return lambda state: self.scope.scalar(source, state=state)

    def cost(self, source: Any) -> float:
        return check_range(self.scope.number(source), 0, closed=True)

    def tagged(self, kind: str, source: Any) -> Any:
        if self.mesh is not None:
            tags.resolve(self.mesh, kind, source)
        return source

    def region(self, source: Any) -> Any:
        """Tags and names, or else a condition."""
        if isinstance(source, str) and source not in tags.names_of(self.mesh, "cell"):
            parameter = source in self.document.parameters
            if parameter or any(sign in source for sign in "<>=(") or set(source.split()) & {"and", "or", "not"}:
                return self.scope.condition(source)
        return self.tagged("cell", source)

    def control_region(self) -> Any:
        control = self.document.control
        if control.boundary is None:
            if control.enters is not None:
                self.mistakes.add("control.enters", "needs control.boundary")
            return self.get("control.region", self.region)
        if control.region is not None:
            self.mistakes.add("control.region", "cannot be given together with control.boundary")
        return self.get("control.boundary", lambda on: Boundary(self.tagged("facet", on), control.enters or "neumann"))

    def condition(self, key: str, table: schema.BoundaryTable) -> Any:
        on = self.get(f"{key}.on", lambda source: self.tagged("facet", source), table=table)
        value, flux, robin = (
            self.get(f"{key}.{name}", partial(self.coefficient, laws=name != "dirichlet"), 0.0, table)
            for name in ("dirichlet", "neumann", "robin")
        )
        natural = table.neumann is not None or table.robin is not None
        if table.on is None:
            self.mistakes.add(f"{key}.on", "is required")
        if natural == (table.dirichlet is not None):
            self.mistakes.add(key, "needs either `dirichlet`, or `neumann` and/or `robin`")
        if on is None:
            return None
        return (
            Dirichlet(on, value)
            if not natural
            else Neumann(on, flux)
            if table.robin is None
            else Robin(on, robin, flux)
        )
