"""The mesh that a problem file's `[mesh]` table asks for."""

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


def whole_number(scope: Scope, source: Any, least: int) -> int:
    value = scope.number(source)
    return check_count(int(value) if value.is_integer() else value, least)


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
    """The mesh, or None if `mistakes` has gained the reasons. A `resolution` overrides the table's."""
    before = len(mistakes.found)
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
        cells = _counts(table, resolution, scope)
    with mistakes.at("mesh.radius"):
        radius = check_range(scope.number(1 if table.radius is None else table.radius), 0)
    if table.shape in DIMENSIONS:
        with mistakes.at("mesh.extent"):
            extent = _extent(table.extent, DIMENSIONS[table.shape], scope)
    if len(mistakes.found) == before:
        with mistakes.at("mesh.file" if table.file is not None else "mesh"):
            if table.file is not None:
                from alfire.inputs.meshes.files import read_mesh

                facet_file = None if table.facet_file is None else folder / table.facet_file
                return read_mesh(
                    folder / table.file, refine=refine, scale=scale, facet_file=facet_file, comm=comm, notify=notify
                )
            cells *= 2 ** min(refine, 64)
            if table.shape == "disk":
                return shapes.disk(scale * radius, cells, comm, overlap=overlap)
            return shapes.box([[scale * end for end in side] for side in extent], cells, comm, overlap=overlap)
    return None


def _counts(table: MeshTable, resolution: Any, scope: Scope) -> Any:
    """One number, or one for each axis. A number that overrides such a list scales it."""
    if not isinstance(listed := resolution if isinstance(resolution, list) else table.resolution, list):
        return whole_number(scope, DEFAULT_RESOLUTION if resolution is None else resolution, 1)
    if len(listed) != DIMENSIONS.get(table.shape or ""):
        axes = f", or a list of {DIMENSIONS[table.shape]}" if table.shape in DIMENSIONS else ""
        raise InputError(f"must be one count{axes}")
    counts = np.array([whole_number(scope, count, 1) for count in listed], float)
    return counts if listed is resolution else counts * whole_number(scope, resolution, 1) / counts.max()


def _extent(source: list[list[Any]] | None, dimension: int, scope: Scope) -> list[list[float]]:
    extent = [[scope.number(end) for end in side] for side in ([[0, 1]] * dimension if source is None else source)]
    if len(extent) != dimension or not all(len(side) == 2 and 0 < side[1] - side[0] < math.inf for side in extent):
        raise InputError(f"must be {dimension} pair(s) [least, greatest], such as {[[0, 1]] * dimension}")
    return extent
