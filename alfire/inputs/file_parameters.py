"""Describe the `[parameters]` of a file that has been read: their values and units, and which of them can be fitted."""

import ast
import math
from typing import Any

from alfire.inputs.drawing_tables import parameters_of_the_mesh
from alfire.inputs.syntax import parse
from alfire.inputs.units.keys import UnitPass
from alfire.inputs.values import ValueReader
from alfire.statement.file_parameters import FileParameter
from alfire.support.unit_names import Unit, converted, parse_unit, symbol

FROZEN = (
    "is used where it cannot change during a fit, such as in a position, an exponent, a bound, the span of time, "
    "a comparison of numbers, or a term that is 0; give that use a parameter of its own"
)


def file_parameters(reader: ValueReader, unit_pass: UnitPass) -> dict[str, FileParameter]:
    """Return the parameters by name. Call this after all keys have been read."""
    of_mesh, described = parameters_of_the_mesh(reader.document), {}
    for name, source in unit_pass.stated_parameters.items():
        value = reader.scope.values.get(name)
        obstacles = {
            "is no number, but varies with the position or the time": not isinstance(value, float),
            "shapes the mesh": name in of_mesh,
            "is set by a case, and a fit finds one value for all cases": any(
                name in case.parameters for case in reader.document.case
            ),
            "is 0, which drops its terms; start from a guess of the right size": isinstance(value, float) and not value,
            FROZEN: name in reader.frozen,
        }
        obstacle = next((text for text, applies in obstacles.items() if applies), "")
        unit = () if obstacle or (own := unit_pass.unit_of(name)) is None else _stated_unit(source, own)
        described[name] = FileParameter(float(value) if isinstance(value, float) else math.nan, obstacle, *unit)
    return described


def _stated_unit(source: Any, own: Unit) -> tuple[str, str, float, float]:
    """Return the attributes of a `FileParameter` from `unit` on. An expression of several parts has its `own` unit."""
    match parse(source):
        case (
            ast.Subscript(slice=ast.Constant(value=str() as text))
            | ast.UnaryOp(operand=ast.Subscript(slice=ast.Constant(value=str() as text)))
        ):
            stated = parse_unit(text)
            offset = converted(0.0, own, stated)
            return text.replace("**", "^"), symbol(stated), converted(1.0, own, stated) - offset, offset
    return ("", "", 1.0, 0.0) if own.dimensionless else (f"{own:D}", symbol(own), 1.0, 0.0)
