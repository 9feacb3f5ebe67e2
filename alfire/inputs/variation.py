"""The values that a sweep gives to one parameter of a problem file, as numbers in one unit."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

from mpi4py import MPI

from alfire.inputs import schema
from alfire.inputs.dependence import Dependence, stated_keys
from alfire.inputs.expressions import Scope
from alfire.inputs.mesh_table import SharedMesh
from alfire.inputs.problem_file import MAX_BYTES, set_parameters
from alfire.inputs.text import read_toml
from alfire.inputs.units.keys import MESH_KEYS, UnitPass, key_dimensions, units_of
from alfire.inputs.validation import validate
from alfire.statement.units import Units
from alfire.support.errors import ErrorCollector, InputError, under_key
from alfire.support.parallel import on_root
from alfire.support.unit_names import Unit, converted, described, has_offset, parse_unit, same_dimension, symbol

VALUE_DIGITS = 12  # a converted value is rounded to these digits, so that 50 °F is exactly 10 °C


@dataclass(frozen=True)
class Value:
    """One value of a sweep.

    Attributes:
        number: the value in the sweep's unit.
        parameters: all that replaces the file's parameters for this value, as the user wrote it.
    """

    number: float
    parameters: dict[str, float | str]


class Variation:
    """The values of one parameter of a problem file. Construction is collective, and builds no mesh.

    Args:
        path: the problem file.
        comm: the ranks that read it.
        name: the parameter.
        sources: its values: numbers, or expressions that may have units.
        fixed: the values that replace other parameters throughout.

    Attributes:
        values: the values, in the order given.
        dependence: what the parameter changes.
        shared_mesh: keeps the mesh from one reading of the file to the next, or None if the parameter changes the mesh.

    Raises:
        InputError: if the file has no such parameter, or a value is no number.
    """

    def __init__(
        self, path: Path, comm: MPI.Comm, name: str, sources: Iterable[float | str], fixed: Mapping[str, float | str]
    ) -> None:
        self.name, self.comm = name, comm
        given = [source if type(source) is int or not isinstance(source, Real) else float(source) for source in sources]
        if name in fixed or not given:
            raise InputError(f"parameters.{name}: {'is both set and varied' if given else 'needs values to try'}")
        content = on_root(comm, lambda: read_toml(path, MAX_BYTES))
        set_parameters(content, {**fixed, name: given[0]})
        mistakes = ErrorCollector()
        self._document = validate(content, mistakes)
        mistakes.raise_any()
        self.dependence = Dependence.on(name, self._document)
        self.shared_mesh = SharedMesh() if self.dependence.same_mesh else None
        stated = [_evaluated(self._document, name, source) for source in given]
        units = [unit for _, unit in stated if unit is not None]
        if 0 < len(units) < len(stated):  # a plain number has the unit of the key that it fills
            in_key = self._unit_of_key(units_of(self._document))
            units[:0] = [in_key] if in_key is not None and same_dimension(in_key, units[0]) else []
        self._unit = max(units, key=has_offset, default=None)
        with under_key(f"parameters.{name}"):
            numbers = [_in_unit(number, unit, self._unit) for number, unit in stated]
        self.values = [Value(number, {**fixed, name: source}) for number, source in zip(numbers, given)]

    def unit(self, units: Units) -> str:
        """Return the printed unit of the values' numbers in a problem with these `units`, or "" if it is unknown."""
        unit = self._unit_of_key(units) if self._unit is None else self._unit
        return "" if unit is None else symbol(unit)

    def _unit_of_key(self, units: Units) -> Unit | None:
        """Return the unit of the first key whose value, or an entry of whose list, is the parameter alone."""
        for section, table, key in stated_keys(self._document) if units else ():
            if _holds(getattr(table, key), self.name):
                dimensions = MESH_KEYS.get(section, {}) | key_dimensions(self._document, section, table)
                is_scaled = section in ("mesh", "body") and self._document.mesh.scale != 1
                return None if is_scaled else units.unit(dimensions.get(key))
        return None


def _holds(source: Any, name: str) -> bool:
    if isinstance(source, dict | list):
        return any(_holds(item, name) for item in (source.values() if isinstance(source, dict) else source))
    return isinstance(source, str) and source.strip() == name


def _evaluated(document: schema.Document, name: str, source: float | str) -> tuple[float, Unit | None]:
    """Return one value of a parameter as a number in the file's units, with its unit if it states one."""
    parameters = deepcopy(document.parameters) | {name: source}
    unit_pass = UnitPass(schema.Document(parameters=parameters, **_time(document)), units_of(document), lambda _: None)
    unit_pass.convert_mesh_keys()
    unit_pass.mistakes.raise_any()
    scope, parameters = Scope([]), unit_pass.document.parameters
    for earlier in list(parameters)[: list(parameters).index(name)]:
        with suppress(InputError):  # it needs the mesh
            scope.number(parameters[earlier])
            scope.define(earlier, parameters[earlier])
    try:
        return scope.number(parameters[name]), unit_pass.unit_of_parameter(name)
    except InputError as error:
        raise InputError(f"parameters.{name}: a sweep needs numbers, and {source!r} is none: {error}") from None


def _time(document: schema.Document) -> dict[str, Any]:
    return {"time": document.time} if "time" in document.model_fields_set else {}


def _in_unit(number: float, unit: Unit | None, wanted: Unit | None) -> float:
    """Return a number in the `wanted` unit. A plain one is taken to have it. Kelvins beside degrees are absolute."""
    if unit is None:
        return number + 0.0
    if not same_dimension(unit, wanted):
        raise InputError(f"one value has {described(wanted)}, and another {described(unit)}")
    if has_offset(wanted) and not has_offset(unit):
        number, unit = converted(number, unit, parse_unit("K")), parse_unit("K")
    return float(f"{converted(number, unit, wanted):.{VALUE_DIGITS}g}") + 0.0
