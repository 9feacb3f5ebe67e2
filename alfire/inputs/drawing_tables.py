"""Read the entries of a problem file that shape its mesh: bodies, faces, the places of contacts, and devices."""

import re
from contextlib import suppress
from typing import Any

import finat.ufl
import numpy as np
import ufl

from alfire.inputs import schema
from alfire.inputs.expressions import Scope
from alfire.inputs.geometry.bodies import KINDS, Body
from alfire.inputs.geometry.request import Shape
from alfire.inputs.meshes.faces import Face
from alfire.inputs.meshes.finishing import Edits
from alfire.inputs.meshes.splits import Split
from alfire.support.errors import ErrorCollector, InputError

# Each device that the cells follow adds some thousand of them in 3D. Beyond this count, they follow none.
MAX_FOLLOWED_DEVICES = 50
MAX_ROD_SLENDERNESS = 100  # cells do not follow a rod that is longer than this multiple of its radius


def _evaluated(source: Any, scope: Scope) -> Any:
    """Evaluate the numbers in nested lists and tables."""
    if isinstance(source, dict):
        return {name: _evaluated(item, scope) for name, item in source.items()}
    return [_evaluated(item, scope) for item in source] if isinstance(source, list) else scope.number(source)


def bodies(document: schema.Document, scope: Scope, mistakes: ErrorCollector) -> list[Shape]:
    """Return the shapes of the valid `[[body]]` entries."""
    shapes = []
    for number, table in enumerate(document.body, 1):
        given, errors_before = {}, len(mistakes.messages)
        for kind in (kind for kind in KINDS if getattr(table, kind) is not None):
            with mistakes.at(f"body[{number}].{kind}"):
                given[kind] = _evaluated(getattr(table, kind), scope)
        if len(mistakes.messages) == errors_before:
            with mistakes.at(""):
                shapes.append(Body(table.name, hole=table.hole, **given).shape(number))
    return shapes


def followed_devices(document: schema.Document, scope: Scope, scale: float) -> list[Shape]:
    """Return the balls and rods among the `[[device]]` entries, before the mesh's `scale` is applied.

    An entry that is not valid is passed over here, and reported when the devices are read.
    """
    shapes = []
    for table in (table for table in document.device if table.at is not None and table.snap is None):
        with suppress(InputError, ValueError, TypeError):
            ends = np.array(_evaluated([table.at] if table.to is None else [table.at, table.to], scope), float) / scale
            radius, length = scope.number(table.radius or 0) / scale, np.linalg.norm(ends[-1] - ends[0])
            is_rod = len(ends) == 2 and ends.shape[-1] == 3 and 0 < length < MAX_ROD_SLENDERNESS * radius
            if ends.ndim == 2 and np.isfinite(ends).all() and 0 < radius < np.inf and (len(ends) == 1 or is_rod):
                shapes.append(Shape("", "cylinder" if is_rod else "ball", ends.tolist(), radius))
    distinct = list({repr(shape): shape for shape in shapes}.values())
    return distinct if len(distinct) <= MAX_FOLLOWED_DEVICES else []


def contact_name(table: schema.ContactTable, number: int) -> str:
    """Return the name of a `[[contact]]` entry, whose `number` counts from 1."""
    return table.name or (table.on if isinstance(table.on, str) else f"contact {number}")


def edits(document: schema.Document, frozen: set[str], mistakes: ErrorCollector) -> Edits:
    """Return the faces and the interfaces that the valid `[[face]]` and `[[contact]]` entries ask for."""
    if not (document.face or document.contact):
        return Edits()
    scope, faces, splits = _scope_without_mesh(document, frozen), [], []
    for number, face in enumerate(document.face, 1):
        key = f"face[{number}]"
        if face.name is None:
            mistakes.add(f"{key}.name", "is required")
        elif (face.where is None) == (face.near is None):
            mistakes.add(key, "needs either `where` or `near`")
        elif face.near is None:
            with mistakes.at(f"{key}.where"):
                faces.append(Face(key, face.name, where=scope.condition(face.where)))
        else:
            with mistakes.at(f"{key}.near"):
                points = _evaluated(face.near if isinstance(face.near, list) else [face.near], scope)
                faces.append(Face(key, face.name, near=points if points and isinstance(points[0], list) else [points]))
    for number, contact in enumerate(document.contact, 1):
        key, name = f"contact[{number}]", contact_name(contact, number)
        if (contact.between is None) == (contact.on is None):
            mistakes.add(key, "needs either `between` or `on`")
        elif contact.between is None:
            splits.append(Split(f"{key}.on", name, on=contact.on))
        else:
            with mistakes.at(f"{key}.between"):
                if not isinstance(contact.between, list) or len(contact.between) != 2:
                    raise InputError('must be two regions, such as ["base", "sink"]')
                first, second = (
                    scope.condition(each) if _is_condition(each, document) else each for each in contact.between
                )
                splits.append(Split(f"{key}.between", name, (first, second)))
    return Edits(faces, splits)


def _scope_without_mesh(document: schema.Document, frozen: set[str]) -> Scope:
    """Return the parameters in terms of three coordinates that belong to no mesh, for conditions that shape one."""
    space = ufl.Mesh(finat.ufl.VectorElement("Lagrange", "tetrahedron", 1))
    scope = Scope(list(ufl.SpatialCoordinate(space)), frozen=frozen)
    for name, source in document.parameters.items():
        with suppress(InputError):
            scope.scalar(source, follows=True)
            scope.define(name, source)
    return scope


def names_in(source: Any) -> set[str]:
    """Return the identifiers in an expression, or in nested lists and tables of expressions."""
    if isinstance(source, dict | list):
        return set().union(*map(names_in, source.values() if isinstance(source, dict) else source))
    return set(re.findall(r"[^\W\d]\w*", source)) if isinstance(source, str) else set()


def _parameters_in(source: Any, parameters: dict[str, Any]) -> set[str]:
    """Return the parameters on which some expressions depend, directly or through others."""
    used = names_in(source)
    for name in reversed(parameters):
        used |= names_in(parameters[name]) if name in used else set()
    return used & parameters.keys()


def _is_condition(region: Any, document: schema.Document) -> bool:
    """Return whether a contact's region is a condition. No mesh is there yet, whose names could tell."""
    if not isinstance(region, str) or region in (body.name for body in document.body):
        return False
    texts = [region, *(str(document.parameters[name]) for name in _parameters_in(region, document.parameters))]
    return any(sign in text for text in texts for sign in "<>")


def parameters_of_the_mesh(document: schema.Document) -> set[str]:
    """Return the parameters on which the mesh, its faces or the places of its contacts depend."""
    sources: list[Any] = [document.mesh.model_dump(exclude={"file", "facet_file", "shape"})]
    sources += [entry.model_dump(exclude={"name"}) for entry in (*document.body, *document.face)]
    for contact in (contact for contact in document.contact if isinstance(contact.between, list)):
        sources += [region for region in contact.between if _is_condition(region, document)]
    return _parameters_in(sources, document.parameters)
