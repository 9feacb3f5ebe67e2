"""Interpolate measured data onto the problem's mesh."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path

import firedrake as fd
import numpy as np

from alfire.inputs.data.columns import ColumnChoices
from alfire.inputs.data.gridded import samples_of
from alfire.inputs.data.pixels import read_pixels
from alfire.inputs.data.placing import UNIT_MISMATCH_RATIO, TargetMesh
from alfire.inputs.data.samples import Samples, triangulated_samples
from alfire.inputs.data.tables import VALUE, NumberTable, Source, read_table
from alfire.inputs.formats.reading import GRID_READERS, file_extension, read_grids, reporting_read_errors
from alfire.mesh.vertices import vertex_points
from alfire.statement.settings import check_range
from alfire.support.aliases import Mesh, Notify
from alfire.support.annotation import untaped
from alfire.support.errors import ErrorCollector, InputError
from alfire.support.parallel import Array, on_root, total

TABLE_ENDINGS = (".csv", ".tsv", ".txt", ".dat")
# Values at one point count as equal within this fraction of the largest magnitude. Solvers export such duplicates.
EQUAL_VALUE_TOLERANCE = 1e-9
# Unequal values at one point are averaged if they differ by at most this fraction of the data's range. In a solver's
# export, which lists a shared node once for each body, they are averaged whatever their difference.
AVERAGING_TOLERANCE = 0.02


@untaped
def read_data(
    path: str | PathLike[str],
    mesh: Mesh,
    field: str | None = None,
    *,
    decimal: str | None = None,
    scale: float | None = None,
    columns: ColumnChoices | None = None,
    extent: Sequence[Sequence[float]] | None = None,
    notify: Notify = warnings.warn,
) -> fd.Function:
    """Interpolate a field of a VTK or XDMF file, or the points of a table, linearly onto a mesh. Collective.

    Outside the data the nearest value is taken, with a notice.

    Args:
        path: a VTK or XDMF file, or a text table (.csv, .tsv, .txt or .dat).
        mesh: the mesh to interpolate onto.
        field: the name of the field or the column. It may be left out if there is only one.
        decimal: a table's decimal mark, "." or ",". By default it is detected.
        scale: multiplies the data's coordinates. By default it is 1, or the scale with which the mesh was read if the
            data fit the mesh only with that.
        columns: maps "x", "y" and "z" to a table's columns, by name or by number from 1.
        extent: `[[left, right], [bottom, top]]`. If given, the table is a matrix of pixels that covers this rectangle
            of a 2D mesh.
        notify: called with the text of each notice.

    Returns:
        A continuous piecewise linear Function, or a piecewise constant one for cell data.

    Raises:
        InputError: if an argument is not valid, or the file cannot be read or does not suit the mesh.
    """
    path, comm, mistakes = Path(path), mesh.comm, ErrorCollector()
    if file_extension(path) not in (*TABLE_ENDINGS, *GRID_READERS):
        mistakes.add(str(path), f"a data file must end in one of {', '.join((*TABLE_ENDINGS, *GRID_READERS))}")
    if decimal not in (None, ".", ","):
        mistakes.add("decimal", f'must be "." or ",", not {decimal!r}')
    with mistakes.at("scale"):
        if scale is not None:
            check_range(scale, 0)
    for name, value in {"columns": columns, "extent": extent}.items():
        if value is not None and file_extension(path) not in TABLE_ENDINGS:
            mistakes.add(name, "is only for a table")
    if extent is not None and (field is not None or columns is not None):
        mistakes.add("extent", "is for a matrix of pixels, which has no `field` and no `columns`")
    if extent is not None and not _is_rectangle(extent, mesh):
        mistakes.add("extent", "must be [[left, right], [bottom, top]], on a 2D mesh")
    mistakes.raise_any()
    source, target = Source(path, field, decimal, scale, columns), TargetMesh.of(mesh, fill=True)
    samples, notices = on_root(comm, lambda: _read_samples(source, target, extent))
    function, outside = interpolate(samples, mesh, 1, field)
    ratio = np.ptp(samples.points, axis=0).max() / np.ptp(target.box, axis=1).max()
    if not 1 / UNIT_MISMATCH_RATIO < ratio < UNIT_MISMATCH_RATIO:
        used = ", so only a corner of them is used" * bool(ratio > 1)
        notices.append(f"the data span {ratio:.4g} times the mesh{used}; if their unit of length differs, set `scale`")
    if outside:
        what = f"{function.function_space().dim()} {'cells' if samples.by_cell else 'vertices'}"
        notices.append(f"{outside} of the mesh's {what} lie outside the data, and take the nearest value")
    for notice in notices:
        notify(f"{path}: {notice}")
    return function


def interpolate(samples: Samples, mesh: Mesh, degree: int, name: str | None = None) -> tuple[fd.Function, int]:
    """Return the samples as a Function, and the global number of its nodes that lie outside the data. Collective.

    Point data give a continuous Function of `degree`, and cell data a discontinuous one of `degree - 1`.
    """
    element = ("DG", degree - 1) if samples.by_cell else ("CG", degree)
    function = fd.Function(fd.FunctionSpace(mesh, *element), name=name)
    if element == ("CG", 1):
        points = vertex_points(mesh)
    else:
        nodes = fd.Function(fd.VectorFunctionSpace(mesh, *element)).interpolate(fd.SpatialCoordinate(mesh))
        points = nodes.dat.data_ro.reshape(-1, mesh.geometric_dimension)
    function.dat.data_wo[:], outside = samples.at(points)
    # As long as the Function keeps these values, a refined mesh gets it by interpolating the original samples.
    # `ProblemTransfer` in `alfire.statement.rewriting` reads this attribute.
    function.alfire_source = (lambda *where: interpolate(samples, *where)[0]), function.dat.data_ro.copy()
    return function, int(total(mesh.comm, outside))


def _is_rectangle(extent: Sequence[Sequence[float]], mesh: Mesh) -> bool:
    """Return whether the mesh is 2D and `extent` is a finite rectangle whose sides are not zero."""
    try:
        sides = np.array(extent, float)
    except (TypeError, ValueError):
        return False
    return bool(
        sides.shape == (2, 2) == (mesh.geometric_dimension, 2) and np.isfinite(sides).all() and np.diff(sides).all()
    )


def _read_samples(
    source: Source, target: TargetMesh, extent: Sequence[Sequence[float]] | None
) -> tuple[Samples, list[str]]:
    """Read a table, a pixel matrix or a VTK or XDMF file. Return Samples in the mesh's coordinates, and the notices."""
    notices: list[str] = []
    if file_extension(source.path) in TABLE_ENDINGS and extent is None:
        table = read_table(source, target, [VALUE], notices)
        with reporting_read_errors(source.path):
            return triangulated_samples(*merge_duplicate_points(table, notices)), notices
    if extent is not None:
        samples = read_pixels(source, extent, notices)
    else:
        content = read_grids(source.path, fields=True)
        with reporting_read_errors(source.path):
            samples = samples_of(content, target.dimension, source.field, notices)
    return replace(
        samples, points=(source.scale or target.scale_for(samples.points, notices)) * samples.points
    ), notices


def merge_duplicate_points(table: NumberTable, notices: list[str]) -> tuple[Array, Array]:
    """Merge duplicate points. Return the points and values, sorted so that the file's order does not matter.

    Raises:
        InputError: if the values at a point differ too much to be averaged, or differ after a coordinate was dropped.
    """
    values, lines = table.values[VALUE], table.lines
    unique, first, index = np.unique(table.points, axis=0, return_index=True, return_inverse=True)
    differences = np.abs(values - values[first][index := index.ravel()])
    if (worst := differences.max()) <= EQUAL_VALUE_TOLERANCE * np.abs(values).max():
        return unique, values[first]
    pair = f"lines {lines[first[index[differences.argmax()]]]} and {lines[differences.argmax()]}"
    projected = any("was ignored" in notice for notice in notices)
    if projected or not (table.numbered or worst <= AVERAGING_TOLERANCE * np.ptp(values)):
        raise InputError("; ".join([f"{pair} give one point two values", *notices]))
    notices.append(f"some points are listed more than once, and got their mean; {pair} differ most, by {worst:.3g}")
    return unique, np.bincount(index, values) / np.bincount(index)
