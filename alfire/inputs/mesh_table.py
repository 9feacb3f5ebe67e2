"""Build the mesh that a problem file describes, with its named faces and its interfaces."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from alfire.inputs import drawing_tables, schema
from alfire.inputs.expressions import Scope
from alfire.inputs.geometry.meshing import drawn_mesh
from alfire.inputs.geometry.request import FORMATS, Request
from alfire.inputs.meshes.editing import edited
from alfire.inputs.meshes.files import file_mesh
from alfire.inputs.schema import MeshTable
from alfire.mesh import shapes
from alfire.statement.settings import check_count, check_range
from alfire.support.aliases import Mesh, Notify
from alfire.support.errors import ErrorCollector, InputError, under_key

DIMENSIONS = {"interval": 1, "rectangle": 2, "box": 3}
DEFAULT_RESOLUTION = 32


class SharedMesh:
    """Keeps the mesh of a problem file, with the notices on it, for further readings that do not change it."""

    def __init__(self) -> None:
        self._mesh: Mesh | None = None
        self._notices: list[str] = []

    def get(self, build: Callable[[Notify], Mesh | None], notify: Notify) -> Mesh | None:
        """Return the mesh, and give its notices. Only the first call uses `build`, which takes a `Notify`."""
        if self._mesh is None:
            self._mesh = build(self._notices.append)
        for text in self._notices:
            notify(text)
        return self._mesh


def whole_number(scope: Scope, source: Any, minimum: int) -> int:
    """Evaluate an expression that must be an integer of at least `minimum`."""
    value = scope.number(source)
    return check_count(int(value) if value.is_integer() else value, minimum)


def is_drawing(document: schema.Document) -> bool:
    """Return whether the mesh is to be made from a drawing: from bodies, or from a STEP or BREP file."""
    return bool(document.body) or Path(document.mesh.file or "").suffix.lower() in FORMATS


def build_mesh(
    document: schema.Document,
    resolution: Any,
    degree: int,
    scope: Scope,
    metres: float,
    folder: Path,
    comm: MPI.Comm,
    notify: Notify,
    mistakes: ErrorCollector,
    overlap: bool,
) -> Mesh | None:
    """Build a built-in shape, mesh a drawing or read a mesh file. Return None after adding to `mistakes`. Collective.

    A `resolution` other than None overrides the table's. `degree` is that of the elements, and `metres` the length of
    the file's unit. File names are relative to `folder`. With `overlap`, a built-in shape is distributed with
    Firedrake's usual layer of ghost cells.
    """
    table, errors_before = document.mesh, len(mistakes.messages)
    resolution = table.resolution if resolution is None else resolution
    if not _has_one_source(document, resolution, mistakes):
        return None
    with mistakes.at("mesh.refine"):
        refine = whole_number(scope, table.refine, 0)
    with mistakes.at("mesh.scale"):
        scale = check_range(scope.number(table.scale), 0)
    with mistakes.at("mesh.size"):
        size = None if table.size is None else check_range(scope.number(table.size), 0)
    with mistakes.at("mesh.resolution"):
        cells = _cell_counts(table, resolution, scope)
    with mistakes.at("mesh.radius"):
        radius = check_range(scope.number(1 if table.radius is None else table.radius), 0)
    if table.shape in DIMENSIONS:
        with mistakes.at("mesh.extent"):
            extent = _extent(table.extent, DIMENSIONS[table.shape], scope)
    bodies = drawing_tables.bodies(document, scope, mistakes)
    edits = drawing_tables.edits(document, scope.frozen, mistakes)
    if len(mistakes.messages) > errors_before:
        return None
    file, facet_file = (None if name is None else folder / name for name in (table.file, table.facet_file))
    with mistakes.at(""):
        if is_drawing(document):
            devices = drawing_tables.followed_devices(document, scope, scale)
            refine = min(refine, shapes.MAX_REFINE_EXPONENT)
            request = Request(str(file or ""), bodies, devices, size, refine, degree, metres)
            return drawn_mesh(request, scale, comm, notify, edits, "mesh")
        if file is not None:
            return file_mesh(file, facet_file, refine, scale, comm, notify, edits, "mesh.file")
        with under_key("mesh"):
            cells *= 2 ** min(refine, shapes.MAX_REFINE_EXPONENT)
            if table.shape == "disk":
                mesh = shapes.disk(scale * radius, cells, comm, overlap=overlap)
            else:
                mesh = shapes.box([[scale * end for end in side] for side in extent], cells, comm, overlap=overlap)
        return edited(mesh, edits, notify) if edits else mesh
    return None


def _has_one_source(document: schema.Document, resolution: Any, mistakes: ErrorCollector) -> bool:
    """Return whether the file says what to build the mesh from. Record the keys that do not apply to that."""
    table = document.mesh
    if (table.shape is None) == (table.file is None and not document.body):
        mistakes.add("mesh", "needs either a `shape`, or a `file` and/or [[body]] entries")
        return False
    if document.body and table.file is not None and Path(table.file).suffix.lower() not in FORMATS:
        mistakes.add("body", "can be combined with a STEP or BREP file, but not with a mesh")
        return False
    if table.shape is not None:
        source, allowed = f"the shape {table.shape}", ["resolution", "radius" if table.shape == "disk" else "extent"]
    elif is_drawing(document):
        source, allowed = "a drawing; use `size`", ["size"]
    else:
        source, allowed = "a mesh file; use `refine`", ["facet_file"]
    given = table.model_dump(include={"extent", "radius", "size", "facet_file"}) | {"resolution": resolution}
    for name in (name for name in given if given[name] is not None and name not in allowed):
        mistakes.add(f"mesh.{name}", "needs a mesh file" if name == "facet_file" else f"does not apply to {source}")
    return True


def _cell_counts(table: MeshTable, resolution: Any, scope: Scope) -> Any:
    """Return the number of cells along the longest side, or an array with a count for each axis.

    If a single `resolution` overrides a list in the table, the list is scaled to have that maximum.
    """
    if not isinstance(per_axis := resolution if isinstance(resolution, list) else table.resolution, list):
        return whole_number(scope, DEFAULT_RESOLUTION if resolution is None else resolution, 1)
    if len(per_axis) != DIMENSIONS.get(table.shape or ""):
        axes = f", or a list of {DIMENSIONS[table.shape]}" if table.shape in DIMENSIONS else ""
        raise InputError(f"must be one count{axes}")
    counts = np.array([whole_number(scope, count, 1) for count in per_axis], float)
    return counts if per_axis is resolution else counts * whole_number(scope, resolution, 1) / counts.max()


def _extent(source: list[list[Any]] | None, dimension: int, scope: Scope) -> list[list[float]]:
    """Return the lower and upper coordinate along each axis; by default those of the unit cube."""
    extent = [[scope.number(end) for end in side] for side in ([[0, 1]] * dimension if source is None else source)]
    if len(extent) != dimension or not all(len(side) == 2 and 0 < side[1] - side[0] < math.inf for side in extent):
        raise InputError(f"must be {dimension} pair(s) [least, greatest], such as {[[0, 1]] * dimension}")
    return extent
