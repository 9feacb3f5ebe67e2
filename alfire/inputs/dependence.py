"""Find the keys of a problem file that use a parameter, and from those the parts of the problem that it changes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from alfire.inputs import schema
from alfire.inputs.drawing_tables import names_in, parameters_of_the_mesh
from alfire.inputs.mesh_table import is_drawing

# These are lists of what is safe, so that a key that is added later counts as a change until it is entered here.
# The sections and keys that change neither the equation's matrix nor the shape of a device:
NEITHER = (
    *("goal", "limit", "probe", "objective", "state", "control", "exact", "solver", "case", "equation.source"),
    *("boundary.dirichlet", "boundary.neumann", "boundary.ambient", "time.initial"),
    *(f"device.{name}" for name in ("lower", "upper", "strength", "cost", "fixed_cost", "least", "ramp", "value")),
)
KEEP_OPERATOR, KEEP_SHAPES = (*NEITHER, "device"), (*NEITHER, "equation", "boundary", "contact")
KEEP_TARGETS = tuple(key for key in (*KEEP_SHAPES, "device", "objective.beta") if key not in ("goal", "objective"))
FOLLOWED_KEYS = ("device.at", "device.to", "device.radius")  # the cells of a drawing follow these
# The keys whose texts are never expressions.
TEXT_KEYS = ("name", "file", "facet_file", "shape", "of", "take", "minimise", "maximise", "cases", "group", "on")


@dataclass(frozen=True)
class Dependence:
    """What a parameter does in a problem file.

    Attributes:
        is_used: whether any key depends on it.
        same_mesh, same_operator, same_shapes, same_targets: whether all its values give the same mesh, coefficients of
            the equation, shapes of the devices, and target and goals.
    """

    is_used: bool
    same_mesh: bool
    same_operator: bool
    same_shapes: bool
    same_targets: bool

    @classmethod
    def on(cls, name: str, document: schema.Document) -> "Dependence":
        used = keys_using({name}, document)
        of_mesh = {"solver.resolution", *FOLLOWED_KEYS * is_drawing(document)}
        same_mesh = not (name in parameters_of_the_mesh(document) or used & of_mesh)

        def only(safe: tuple[str, ...]) -> bool:
            return same_mesh and all(key in safe or key.partition(".")[0] in safe for key in used)

        return cls(bool(used), same_mesh, only(KEEP_OPERATOR), only(KEEP_SHAPES), only(KEEP_TARGETS))


def keys_using(parameters: set[str], document: schema.Document) -> set[str]:
    """Return the keys, such as "limit.upper", that depend on any of some parameters in any case."""
    names = set(parameters)
    for other, source in document.parameters.items():
        if names & names_in([source, *(case.parameters.get(other) for case in document.case)]):
            names.add(other)
    keys = stated_keys(document)
    return {f"{section}.{key}" for section, table, key in keys if names & names_in(getattr(table, key))}


def stated_keys(document: schema.Document) -> Iterator[tuple[str, Any, str]]:
    """Yield the section, the table and the name of each key that may be an expression, but for the parameters."""
    for section, tables in document:
        for table in tables if isinstance(tables, list) else [tables]:
            if isinstance(table, schema.Table) and section != "units":
                keys = sorted(table.model_fields_set - {"parameters", *TEXT_KEYS})
                yield from ((section, table, key) for key in keys)
