"""Build the mesh that a problem file's `[mesh]` table describes."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from alfire.inputs.expressions import Scope
from alfire.inputs.schema import MeshTable
from alfire.mesh import shapes
from alfire.statement.settings import check_count, check_range
from alfire.support.aliases import Mesh, Notify
from alfire.support.errors import ErrorCollector, InputError

DIMENSIONS = {"interval": 1, "rectangle": 2, "box": 3}
DEFAULT_RESOLUTION = 32


def whole_number(scope: Scope, source: Any, minimum: int) -> int:
    """Evaluate an expression that must be an integer of at least `minimum`."""
    value = scope.number(source)
    return check_count(int(value) if value.is_integer() else value, minimum)


def build_mesh(
    table: MeshTable,
    resolution: Any,
    scope: Scope,
    folder: Path,
    comm: MPI.Comm,
    notify: Notify,
    mistakes: ErrorCollector,
    overlap: bool,
) -> Mesh | None:
    """Build a built-in shape or read a mesh file. Return None after adding errors to `mistakes`. Collective.

    A `resolution` other than None overrides the table's. File names are relative to `folder`. With `overlap`, a
    built-in shape is distributed with Firedrake's usual layer of ghost cells.
    """
    errors_before = len(mistakes.messages)
    if (table.shape is None) == (table.file is None):
        mistakes.add("mesh", "needs either a `shape` or a `file`")
        return None
    resolution = table.resolution if resolution is None else resolution
    given = {"resolution": resolution, "extent": table.extent, "radius": table.radius}
    if table.facet_file is not None and table.file is None:
        mistakes.add("mesh.facet_file", "needs mesh.file")
    allowed = [] if table.shape is None else ["resolution", "radius" if table.shape == "disk" else "extent"]
    for name in given:
        if given[name] is not None and name not in allowed:
            mistakes.add(
                f"mesh.{name}",
                f"does not apply to {f'the shape {table.shape}' if table.shape else 'a mesh file; use `refine`'}",
            )
    with mistakes.at("mesh.refine"):
        refine = whole_number(scope, table.refine, 0)
    with mistakes.at("mesh.scale"):
        scale = check_range(scope.number(table.scale), 0)
    with mistakes.at("mesh.resolution"):
        cells = _cell_counts(table, resolution, scope)
    with mistakes.at("mesh.radius"):
        radius = check_range(scope.number(1 if table.radius is None else table.radius), 0)
    if table.shape in DIMENSIONS:
        with mistakes.at("mesh.extent"):
            extent = _extent(table.extent, DIMENSIONS[table.shape], scope)
    if len(mistakes.messages) == errors_before:
        with mistakes.at("mesh.file" if table.file is not None else "mesh"):
            if table.file is not None:
                from alfire.inputs.meshes.files import read_mesh

                facet_file = None if table.facet_file is None else folder / table.facet_file
                return read_mesh(
                    folder / table.file, refine=refine, scale=scale, facet_file=facet_file, comm=comm, notify=notify
                )
            cells *= 2 ** min(refine, shapes.MAX_REFINE_EXPONENT)
            if table.shape == "disk":
                return shapes.disk(scale * radius, cells, comm, overlap=overlap)
            return shapes.box([[scale * end for end in side] for side in extent], cells, comm, overlap=overlap)
    return None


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
