"""The dimension of each key of a problem file, and the pass that leaves only plain numbers in the file."""

import ast
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from alfire.inputs import schema
from alfire.inputs.syntax import MAX_DEPTH, parse
from alfire.inputs.units.expressions import Converter
from alfire.statement import dimensions
from alfire.statement.dimensions import FILM, FLUX, LENGTH, NUMBER, READING, SOURCE, STRENGTH, TIME, TOTALS, Dimension
from alfire.statement.observables import OBSERVABLES
from alfire.statement.quantities import Goal
from alfire.statement.units import Units
from alfire.support.aliases import Notify
from alfire.support.errors import ErrorCollector, InputError
from alfire.support.unit_names import Unit, WantedUnit, converted, parse_unit, symbol
from alfire.support.wording import listed, with_unit

# The keys that shape the mesh. They are converted first, since the units of the others depend on its dimension.
MESH_KEYS: dict[str, dict[str, Dimension | None]] = {
    "mesh": {**dict.fromkeys(("extent", "radius", "size", "scale"), LENGTH), "resolution": NUMBER, "refine": NUMBER},
    "body": dict.fromkeys(("box", "cylinder", "ball", "polygon"), LENGTH),
    "face": {"where": None, "near": LENGTH},
    "contact": {"between": None},
    "device": dict.fromkeys(("at", "to", "radius"), LENGTH),
}
PLACES: dict[str, Dimension | None] = {"region": None, "scale": LENGTH}
# The other keys whose dimension is always the same. With None, any dimension is taken, in the file's own units.
FIXED_KEYS: dict[str, dict[str, Dimension | None]] = {
    "equation": {
        "diffusion": dimensions.DIFFUSION,
        "convection": FILM,
        "reaction": dimensions.REACTION,
        "source": SOURCE,
        "nonlinearity": SOURCE,
        "capacity": dimensions.CAPACITY,
    },
    "boundary": {
        **dict.fromkeys(("dirichlet", "ambient"), READING),
        **dict.fromkeys(("robin", "film"), FILM),
        "neumann": FLUX,
        "emissivity": NUMBER,
    },
    "contact": {"conductance": FILM, "resistance": FILM**-1},
    "objective": {"target": READING, "sensors": READING, "region": None, "alpha": None},
    "state": {"lower": READING, "upper": READING, "region": None},
    "control": {"region": None, "spacing": LENGTH, "count": NUMBER},
    "device": PLACES | {"profile": None, "cost": NUMBER, "gain": NUMBER, "pattern": NUMBER, "value": None},
    "time": {"end": TIME, "start": TIME, "initial": READING, "steps": NUMBER, "intervals": NUMBER},
    "case": {"weight": NUMBER},
    "exact": {"state": READING},
    "solver": {"alpha": None, "resolution": NUMBER},
    **dict.fromkeys(("goal", "limit", "probe"), PLACES | {"at": LENGTH, "when": TIME, "along": None}),
}
LATENT_KEYS = {"heat": dimensions.CAPACITY * dimensions.STATE, "from": READING, "to": READING}
CONDITION_KEYS = ("region", "where", "between")  # a text of these is a name, unless it has a comparison
COEFFICIENTS = ("equation", "boundary", "contact")  # the sections whose units follow from all four of [units]
SCALED_KEYS = ("mesh.extent", "mesh.radius", "mesh.size", "body")  # `mesh.scale` multiplies these


def units_of(document: schema.Document) -> Units:
    """Return the units that a file states, or raise an InputError."""
    stated = document.units.model_dump(exclude_none=True)
    if "units" in document.model_fields_set:
        stated.setdefault("length", "m")
    return Units(document.physics, **stated)


def key_dimensions(document: schema.Document, section: str, table: Any) -> dict[str, Dimension | None]:
    """Return the dimension of each key of one table, but for the `MESH_KEYS`."""
    keys, objective = dict(FIXED_KEYS.get(section, {})), _objective_dimension(document)
    control, span = document.control, TIME if "time" in document.model_fields_set else NUMBER
    field = dimensions.of_control_field(control.enters, on_boundary=control.boundary is not None)
    has_totals = all(dimensions.of_strength(entry.enters) == STRENGTH for entry in (control, *document.device))
    if section in ("objective", "solver"):
        keys["beta"] = objective / STRENGTH / span if objective and has_totals else None
    if section == "objective":
        keys["sizing"] = objective / STRENGTH if objective and has_totals else None
    if section == "control":
        keys |= {"lower": field, "upper": field} | (TOTALS if has_totals else dict.fromkeys(TOTALS))
    if section == "exact":
        keys["control"] = field
    if section == "device":
        strength = dimensions.of_strength(table.enters)
        keys |= dict.fromkeys(("lower", "upper", "strength", "least"), strength)
        keys |= {"ramp": strength / TIME, "fixed_cost": objective}
    if section == "limit":
        keys |= dict.fromkeys(("lower", "upper"), _as_goal(table).dimension)
    if section == "goal":
        term = _as_goal(table).term_dimension(in_time=span == TIME)
        keys |= {"target": _as_goal(table).dimension, "weight": objective and term and objective / term}
    return keys


def wanted_units(units: Units, dimensions: dict[str, Dimension | None]) -> dict[str, WantedUnit]:
    """Return the unit of each of some keys or columns, as far as it is known."""
    known = {name: (units.unit(dimension), dimension) for name, dimension in dimensions.items() if dimension}
    return {name: WantedUnit(unit, each.is_reading) for name, (unit, each) in known.items() if unit is not None}


def _as_goal(table: Any) -> Goal:
    """Return a Goal with those keys of a goal or a limit that decide its dimension."""
    names = ("at", "boundary", "take", "when", "minimise", "maximise", "minus")
    given = {name: getattr(table, name) for name in names if getattr(table, name, None) is not None}
    given |= {"at": table.file} if table.file else {}
    return Goal(of=table.of if table.of in OBSERVABLES else "state", **given)


def _objective_dimension(document: schema.Document) -> Dimension | None:
    """Return the dimension of the first goal, which the objective has too unless that goal has a weight."""
    in_time, objective = "time" in document.model_fields_set, document.objective
    if objective.target is not None or objective.sensors is not None:
        return Goal(at=() if objective.target is None else None).term_dimension(in_time=in_time)
    if document.goal and document.goal[0].weight is None:
        return _as_goal(document.goal[0]).term_dimension(in_time=in_time)
    return None


class UnitPass:
    """Rewrites a validated file in place, so that its expressions have no units left. Without units it does nothing.

    A reference to measured data gets the key `wanted`, with the unit to which its reader is to convert them.

    Attributes:
        mistakes: the errors in the units.
        stated_parameters: the file's parameters as they were before the pass.
    """

    def __init__(self, document: schema.Document, units: Units, notify: Notify) -> None:
        self.document, self.notify, self.mistakes = document, notify, ErrorCollector()
        self._converter = Converter(units, in_time="time" in document.model_fields_set) if units else None
        self._not_in_metres: list[str] = []
        self.stated_parameters = dict(document.parameters)

    def unit_of(self, name: str) -> Unit | None:
        """Return the unit to which a parameter has been converted, or None if it was stated without one."""
        return None if self._converter is None else self._converter.unit_of(name)

    def convert_mesh_keys(self) -> None:
        """Convert the parameters, and the keys that shape the mesh."""
        if self._converter is None:
            return
        parameters, is_scaled = self.document.parameters, self.document.mesh.scale != 1
        for name, source in parameters.items():
            with self.mistakes.at(f"parameters.{name}"):
                parameters[name] = self._parameter(name, source, redefines=False)
        for section, keys in MESH_KEYS.items():
            for key, table in self._tables(section):
                changed = self._convert_table(key, table, keys)
                for name in (name for name in changed if is_scaled and name.startswith(SCALED_KEYS)):
                    self.mistakes.add(name, "has a unit, which `mesh.scale` would multiply; leave one of them out")

    def convert_other_keys(self, units: Units) -> None:
        """Convert all other keys. `units` are those of the body that the mesh has turned out to be."""
        if self._converter is None:
            return
        self._converter.units = units
        for section in FIXED_KEYS:
            for key, table in self._tables(section):
                self._convert_table(key, table, key_dimensions(self.document, section, table))
        for key, table in (pair for section in ("goal", "limit", "probe") for pair in self._tables(section)):
            for name in table.minus.keys() & {"at", "region"} if isinstance(table.minus, dict) else ():
                with self.mistakes.at(f"{key}.minus.{name}"):
                    is_point = name == "at"
                    table.minus[name] = self._value(
                        table.minus[name], LENGTH if is_point else None, is_place=not is_point
                    )
        if isinstance(latent := self.document.equation.latent, dict):
            for name in latent.keys() & LATENT_KEYS:
                with self.mistakes.at(f"equation.latent.{name}"):
                    latent[name] = self._value(latent[name], LATENT_KEYS[name])
        for key, case in self._tables("case"):
            for name, source in case.parameters.items():
                with self.mistakes.at(f"{key}.parameters.{name}"):
                    case.parameters[name] = self._parameter(name, source, redefines=True)
        if self._not_in_metres:
            self.notify(
                f"coefficients without a unit follow units.length, and are taken so: {listed(self._not_in_metres)}; "
                "if one is meant otherwise, write its unit in brackets after it"
            )

    def unit_of_parameter(self, name: str) -> Unit | None:
        """Return the unit to which a parameter has been converted, or None if it states none."""
        if self._converter is None or not (term := self._converter.names[name]).is_stated:
            return None
        return self._converter.scale if term.is_reading else term.unit

    def _tables(self, section: str) -> Iterator[tuple[str, Any]]:
        """Yield each table of a section, with its key in messages."""
        if section == "case":
            yield from ((case.key, case) for case in self.document.case)
        elif isinstance(tables := getattr(self.document, section), list):
            yield from ((f"{section}[{number}]", table) for number, table in enumerate(tables, 1))
        else:
            yield section, tables

    def _parameter(self, name: str, source: Any, *, redefines: bool) -> Any:
        converter = self._converter
        assert converter is not None
        if _is_data(source) and isinstance(source.get("unit"), str) and not redefines:
            return self._value(source, None) | {
                "wanted": WantedUnit(converter.declare(name, parse_unit(source["unit"])), True)
            }
        if _is_data(source) or not _is_expression(source):
            return self._value(source, None)
        return converter.redefined(name, source) if redefines else converter.define(name, source)

    def _convert_table(self, key: str, table: Any, keys: dict[str, Dimension | None]) -> list[str]:
        """Convert some keys of one table. Return the full names of those that had a unit."""
        changed = []
        for name, dimension in keys.items():
            if (source := getattr(table, name)) is None:
                continue
            with self.mistakes.at(f"{key}.{name}"):
                setattr(table, name, self._value(source, dimension, is_place=name in CONDITION_KEYS))
                if getattr(table, name) != source:
                    changed.append(f"{key}.{name}")
                if key.startswith(COEFFICIENTS) and dimension != READING and self._has_plain_number(source):
                    self._remark_on_unit(f"{key}.{name}", dimension)
        return changed

    def _has_plain_number(self, source: Any) -> bool:
        """Return whether a value, or any in its lists and tables, is an expression other than 0 without a unit."""
        assert self._converter is not None
        if isinstance(source, dict | list):
            items = source.values() if isinstance(source, dict) else source
            return not _is_data(source) and any(map(self._has_plain_number, items))
        if not _is_expression(source) or source == 0 or self._converter.has_unit(source):
            return False
        names = {node.id for node in ast.walk(parse(source)) if isinstance(node, ast.Name)}
        return not any(_is_data(self.document.parameters.get(name)) for name in names)  # data get their own notices

    def _remark_on_unit(self, key: str, dimension: Dimension | None) -> None:
        """Give a notice if a plain coefficient's unit is one that nobody would guess, as gpm/ft for ft^2/s.

        Otherwise remember the key, if its unit would be another with lengths in metres.
        """
        assert self._converter is not None
        units = self._converter.units
        if (unit := units.unit(dimension)) is None:
            return
        if not np.isclose(factor := converted(1, unit, usual := units.coherent(unit)), 1):
            size = with_unit(factor, symbol(usual), 4)
            self.notify(
                f"{key}: has no unit, so it is taken in {symbol(unit)}, which follows from [units] and is {size}; "
                f"if it is meant otherwise, write a unit after it, such as [{symbol(usual) or 1}]"
            )
        elif unit != replace(units, length="m").unit(dimension):
            self._not_in_metres.append(f"{key} in {symbol(unit)}")

    def _value(self, source: Any, dimension: Dimension | None, *, is_place: bool = False) -> Any:
        """Convert an expression, a reference to data, or nested lists and tables of those."""
        converter = self._converter
        assert converter is not None
        wanted = wanted_units(converter.units, {"": dimension}).get("")
        if _is_data(source):
            lengths = {name: self._value(source[name], LENGTH) for name in ("extent", "scale") if name in source}
            return source | lengths | ({} if wanted is None else {"wanted": wanted})
        if isinstance(source, dict):
            return {name: self._value(item, dimension, is_place=is_place) for name, item in source.items()}
        if isinstance(source, list):
            return [self._value(item, dimension, is_place=is_place) for item in source]
        if not _is_expression(source) or (is_place and not set("<>") & set(str(source))):
            return source
        if wanted is not None:
            radiates = any(table.emissivity is not None for table in self.document.boundary)
            # A wall radiates only if the data lack the thickness, so including that is then no remedy.
            advised = None if radiates and converter.units.lacking_dimensions else dimension
            return converter.plain(source, wanted.unit, is_reading=wanted.is_reading, dimension=advised)
        if (plain := converter.plain(source, None)) != source and dimension is not None:
            raise InputError("has a unit, but the file does not say to which: give its `physics`")
        return plain


def _is_data(source: Any) -> bool:
    return isinstance(source, dict) and "file" in source


def _is_expression(source: Any) -> bool:
    """Return whether a value can be parsed. Any other is left as it is, for the evaluator to refuse."""
    with suppress(InputError):
        return _depth(parse(source)) <= MAX_DEPTH
    return False


def _depth(tree: ast.AST) -> int:
    level, depth = [tree], 0
    while level := [child for node in level for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]:
        depth += 1
    return depth
