"""Measured data as a Function on the problem's mesh."""

import warnings
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from scipy.spatial import Delaunay, KDTree, QhullError

from alfire.discretisation.vertices import vertex_points
from alfire.inputs.data.tables import read_table
from alfire.inputs.meshes.formats import GRID_SUFFIXES, KINDS, kind_of, read_grid, read_guarded
from alfire.inputs.meshes.repair import flatten
from alfire.support.aliases import Mesh, Notify
from alfire.support.errors import InputError, suggestion
from alfire.support.parallel import Array, on_root, total
from alfire.support.simplices import as_simplices, barycentric

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")


@dataclass(frozen=True)
class Samples:
    """`values` belong to the `points`, or with `by_cell` to the `simplices`."""

    points: Array
    simplices: Array
    values: Array
    by_cell: bool = False


def read_data(
    path: str | PathLike[str],
    mesh: Mesh,
    field: str | None = None,
    *,
    decimal: str | None = None,
    notify: Notify = warnings.warn,
) -> fd.Function:
    """Interpolate a field of a VTU or XDMF file, or the points of a CSV file, linearly onto a mesh.

    Outside the data the nearest value is taken, and `notify` hears of it.
    """
    path, dimension, comm = Path(path), mesh.geometric_dimension, mesh.comm
    if path.suffix.lower() not in TABLE_SUFFIXES + GRID_SUFFIXES:
        raise InputError(f"{path}: a data file must end in one of {', '.join(TABLE_SUFFIXES + GRID_SUFFIXES)}")
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal: must be "." or ",", not {decimal!r}')
    if path.suffix.lower() in TABLE_SUFFIXES:
        samples = on_root(comm, lambda: _scattered(path, *read_table(path, dimension, field, decimal)))
    else:
        samples = on_root(comm, lambda: read_guarded(path, lambda path: _gridded(read_grid(path), dimension, field)))
    element = ("DG", 0) if samples.by_cell else ("CG", 1)
    function, points = fd.Function(fd.FunctionSpace(mesh, *element), name=field), vertex_points(mesh)
    if samples.by_cell:
        centres = fd.Function(fd.VectorFunctionSpace(mesh, *element)).interpolate(fd.SpatialCoordinate(mesh))
        points = centres.dat.data_ro.reshape(-1, dimension)
    function.dat.data_wo[:], outside = _evaluate(samples, points)
    if count := int(total(comm, outside)):
        what = "cells" if samples.by_cell else "vertices"
        notify(
            f"{path}: {count} of the mesh's {function.function_space().dim()} {what} "
            "lie outside the data, and take the nearest value"
        )
    return function


def _scattered(path: Path, points: Array, values: Array) -> Samples:
    if points.shape[1] == 1 and len(points) > 1:
        return Samples(points, np.arange(len(points) - 1)[:, None] + [0, 1], values)
    try:
        return Samples(points, Delaunay(points - points.mean(axis=0)).simplices, values)
    except (QhullError, ValueError):
        raise InputError(
            f"{path}: its points do not span {points.shape[1]} dimension(s), so nothing lies between them"
        ) from None


def _gridded(grid: Any, dimension: int, field: str | None) -> Samples:
    names = [name for name in [*grid.point_data, *grid.cell_data] if not name.startswith("gmsh:")]
    chosen = (
        names
        if field is None
        else [field]
        if field in names
        else [n for n in names if n.casefold() == field.casefold()]
    )
    if len(chosen) != 1:
        problem = (
            "say with `field` which field to use"
            if field is None
            else f"has no field '{field}'{suggestion(field, names)}"
        )
        raise InputError(f"{problem}; its fields: {', '.join(names) or 'none'}")
    name, by_cell = chosen[0], chosen[0] not in grid.point_data
    top = max(block.dim for block in grid.cells)
    if top != dimension and (top or by_cell):
        raise InputError(f"holds {top}D data, but the mesh is {dimension}D")
    points = flatten(np.asarray(grid.points, float), dimension)
    pieces, by_piece = [], []
    for index, block in enumerate(grid.cells):
        if block.dim == top:
            kind = kind_of(block.type)
            pieces.append(as_simplices(kind, block.data[:, : KINDS[kind][1]].astype(int)))
            if by_cell:
                by_piece.append(np.repeat(grid.cell_data[name][index], len(pieces[-1]) // len(block.data), axis=0))
    values = np.asarray(np.concatenate(by_piece) if by_cell else grid.point_data[name], float)
    if values.size != len(values):
        raise InputError(f"the field '{name}' has {values.size // len(values)} components, not one")
    if not np.isfinite(values).all():
        raise InputError(f"the field '{name}' holds NaN or infinity")
    return (
        Samples(points, np.concatenate(pieces), values.ravel(), by_cell)
        if top
        else _scattered(Path(name), points, values.ravel())
    )


def _evaluate(samples: Samples, points: Array) -> tuple[Array, Array]:
    """The values at the points, and which of those no simplex holds."""
    corners = samples.points[samples.simplices]
    centres = corners.mean(axis=1)
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    # A simplex can hold only the points within its own radius of its centre.
    near = KDTree(points).query_ball_point(centres, radii * (1 + 1e-6))
    counts = np.fromiter(map(len, near), int)
    values, depth = np.zeros(len(points)), np.full(len(points), -1e-7)
    outside = np.ones(len(points), bool)
    for chunk in np.array_split(np.arange(len(centres)), counts.sum() // 1_000_000 + 1):
        simplex, point = np.repeat(chunk, counts[chunk]), np.concatenate([[], *near[chunk]]).astype(int)
        weights = barycentric(corners[simplex], points[point])
        np.maximum.at(depth, point, weights.min(axis=1))
        best = weights.min(axis=1) >= depth[point]
        found = (
            samples.values[simplex]
            if samples.by_cell
            else (weights * samples.values[samples.simplices[simplex]]).sum(axis=1)
        )
        values[point[best]], outside[point[best]] = found[best], False
    if outside.any():
        used = np.arange(len(centres)) if samples.by_cell else np.unique(samples.simplices)
        nearest = KDTree((centres if samples.by_cell else samples.points)[used]).query(points[outside])[1]
        values[outside] = samples.values[used[nearest]]
    return values, outside
