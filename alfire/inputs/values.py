"""Evaluate the values of a problem file's keys: numbers, fields, measured data, time series, regions and tags."""

from collections.abc import Callable
from enum import Enum, auto
from functools import partial
from pathlib import Path
from typing import Any

import firedrake as fd
import ufl

from alfire.inputs import schema, stage_tables
from alfire.inputs.data.polygons import polygon_condition
from alfire.inputs.data_files import DataFiles
from alfire.inputs.expressions import STATE_USERS, ParametricNumber, Scope
from alfire.inputs.validation import data_table
from alfire.mesh import tags
from alfire.statement.clock import is_number, set_time
from alfire.statement.equation import STATE, at_state, coefficient
from alfire.statement.laws import Latent
from alfire.statement.parameters import formula_of
from alfire.statement.settings import check_range
from alfire.statement.units import Units
from alfire.support.aliases import Mesh, Notify
from alfire.support.errors import ErrorCollector, InputError
from alfire.support.parallel import on_root

# The greatest nesting depth of a list: a TOML table by region (depth 0) may hold a matrix (1), which holds rows (2).
MAX_FIELD_DEPTH = 2


class LawKind(Enum):
    """What kind of thing a law is, which decides how a table of it is checked and continued beyond its ends."""

    POSITIVE = auto()  # a material's coefficient
    COEFFICIENT = auto()  # a wall's, which may be 0
    FLUX = auto()


class ValueReader:
    """Converts the TOML value of a key, called its `source`, into what the Problem takes.

    Attributes:
        document: the validated problem file.
        mesh: the mesh, or None if it could not be built. The checks that need it are then skipped.
        folder: the folder to which file names are relative.
        notify: called with each notice.
        mistakes: collects the errors.
        frozen: the parameters that cannot be given new values later; see `Scope`.
        in_numbers: the parameters of the numbers from `with_formula`, which only a fit can give new values.
        units: the problem's units.
        data_files: reads the measured data, or None without a mesh.
        scope: the names that expressions may use.
    """

    def __init__(
        self,
        document: schema.Document,
        mesh: Mesh | None,
        folder: Path,
        notify: Notify,
        mistakes: ErrorCollector,
        frozen: set[str],
        units: Units,
    ) -> None:
        self.document, self.mesh, self.folder = document, mesh, folder
        self.notify, self.mistakes, self.frozen = notify, mistakes, frozen
        self.units, self.in_numbers = units, set[str]()
        self.data_files = None if mesh is None else DataFiles(document, folder, mesh, units, notify)
        self.define(document.parameters)

    def define(self, parameters: dict[str, Any]) -> None:
        """Create `scope` anew at time 0, and define `parameters` in it. A parameter may be measured data."""
        set_time(0.0)
        coordinates = [fd.Constant(1.0)] * 3 if self.mesh is None else list(fd.SpatialCoordinate(self.mesh))
        self.scope = Scope(coordinates, in_time=stage_tables.is_transient(self.document), frozen=self.frozen)
        for name, source in parameters.items():
            with self.mistakes.at(f"parameters.{name}"):
                measured = isinstance(source, dict) and "file" in source
                self.scope.define(name, 1 if measured else source)
                if measured and self.mesh is not None:
                    self.scope.values[name] = self._measured(source)

    def get(self, key: str, read: Callable[[Any], Any], default: Any = None, table: Any = None) -> Any:
        """Return `read` of the value at the dotted `key`, or `default` if it is missing or invalid.

        The value is taken from `table`, by default the top-level table that `key` names. Errors are recorded.
        """
        section, name = key.rsplit(".", 1)
        source = getattr(table or getattr(self.document, section), name)
        with self.mistakes.at(key):
            return default if source is None else read(source)
        return default

    def coefficient(
        self, source: Any, shapes: list[tuple[int, ...]] | None = None, *, law: LawKind | None = None
    ) -> Any:
        """Read a field of the equation, which is updated when its parameters change.

        With a kind of `law`, the field may depend on the state: as `state` in an expression, or by a table.
        """
        return self.field(source, shapes, law, follows=True, **({"state": STATE} if law else {}))

    def field(
        self, source: Any, shapes: list[tuple[int, ...]] | None = None, law: LawKind | None = None, **options: Any
    ) -> Any:
        """Read an expression, a list of expressions, measured data, or a table of these by region.

        `shapes` lists the allowed UFL shapes, by default only a scalar. `options` are passed to `Scope.scalar`.
        """
        value = self._field(source, 0, options, law)
        if self.mesh is not None and not isinstance(value, float):
            return coefficient(self.mesh, value, shapes)
        if self.mesh is not None:
            coefficient(self.mesh, value, shapes)
        return value

    def _field(self, source: Any, depth: int, options: dict[str, Any], law: LawKind | None = None) -> Any:
        """Evaluate a field recursively. `depth` counts the lists and tables that enclose `source`.

        Measured data give None if there is no mesh.
        """
        if isinstance(source, dict) and {"file", "field"} & set(source):
            return self._measured(source, law)
        if not isinstance(source, dict | list) or depth > MAX_FIELD_DEPTH:
            return self.scope.scalar(source, **options)
        mistakes, parts = ErrorCollector(), {}
        for name, part in source.items() if isinstance(source, dict) else enumerate(source):
            with mistakes.at(name if isinstance(name, str) else ""):
                parts[name] = self._field(part, depth + 1, options, law)
        mistakes.raise_any()
        return parts if isinstance(source, dict) else list(parts.values())

    def _measured(self, reference: dict[str, Any], law: LawKind | None = None) -> Any:
        """Return the data that a reference names. Without a mesh, only check its keys, and return None."""
        if (is_law := data_table(reference).of is not None) and law is None:
            raise InputError(
                f"takes no table in the state: {STATE_USERS}, and a table must be the whole value of its key"
            )
        if self.data_files is None:
            return None
        if is_law:
            return self.data_files.law(reference, is_flux=law == LawKind.FLUX, is_positive=law == LawKind.POSITIVE)(
                STATE
            )
        return self.data_files.value(reference, self.scope.number)

    def time_series(self, source: Any) -> Any:
        """Read a number, which in a transient problem may be an expression in `t` or a table over time."""
        in_time = stage_tables.is_transient(self.document) and self.mesh is not None
        value = self._field(source, 0, {}) if in_time and not isinstance(source, list) else self.scope.number(source)
        if not is_number(value):
            raise InputError("must not depend on the coordinates")
        return value

    def with_formula(self, read: Callable[[Any], Any], source: Any) -> Any:
        """Return `read` of a source. A number that depends on parameters keeps its formula, for a fit."""
        if isinstance(source, dict | list):
            return read(source)
        if (formula := formula_of(value := self.scope.scalar(source, follows=True))) is None:
            return read(source)
        self.in_numbers |= formula.names
        return ParametricNumber(float(value), formula)

    def nonlinearity(self, source: Any) -> Callable[[Any], Any]:
        """Check an expression or a table in `state`, or one for each region, and return a function of the state."""
        if isinstance(source, dict):
            return partial(at_state, self.coefficient(source, law=LawKind.FLUX))
        return partial(at_state, ufl.as_ufl(self.scope.scalar(source, follows=True, state=STATE)))

    def latent(self, source: Any) -> Latent:
        """Read the table of the latent heat."""
        if not isinstance(source, dict) or set(source) != {"heat", "from", "to"}:
            raise InputError("must be a table such as { heat = 1.6e8, from = 43, to = 45 }")
        return Latent(self.coefficient(source["heat"]), *(self.coefficient(source[end]) for end in ("from", "to")))

    def cost(self, source: Any) -> float:
        """Read a number that must not be negative."""
        return check_range(self.scope.number(source), 0, closed=True)

    def tagged(self, kind: str, source: Any) -> Any:
        """Return tags or names unchanged, after checking that the mesh has them. `kind` is "cell" or "facet"."""
        if self.mesh is not None:
            tags.resolve(self.mesh, kind, source)
        return source

    def region(self, source: Any) -> Any:
        """Read a region: cell tags or names, the polygons of a file, or else a condition on the coordinates."""
        if isinstance(source, dict):
            if not (set(source) <= {"file", "name"} and isinstance(source.get("file"), str)):
                raise InputError('must be a table such as { file = "zones.geojson", name = "plume" }')
            if self.mesh is None:
                return None
            path = self.folder / source["file"]
            return self.scope.condition(on_root(self.mesh.comm, lambda: polygon_condition(path, source.get("name"))))
        if isinstance(source, str) and source not in tags.names_of(self.mesh, "cell"):
            is_parameter = source in self.document.parameters
            if is_parameter or any(sign in source for sign in "<>=(") or set(source.split()) & {"and", "or", "not"}:
                return self.scope.condition(source)
        return self.tagged("cell", source)
