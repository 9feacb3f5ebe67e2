"""Interpolate measured data onto the problem's mesh."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path

import firedrake as fd
import numpy as np

from alfire.inputs.data.columns import ColumnChoices
from alfire.inputs.data.gridded import samples_of
from alfire.inputs.data.pixels import read_pixels
from alfire.inputs.data.placing import UNIT_MISMATCH_RATIO, TargetMesh
from alfire.inputs.data.rasters import RASTER_ENDINGS, is_raster, read_raster
from alfire.inputs.data.samples import Samples, triangulated_samples
from alfire.inputs.data.source import Source
from alfire.inputs.data.table_formats import TABLE_ENDINGS
from alfire.inputs.data.tables import VALUE, NumberTable, read_table, with_stated_unit
from alfire.inputs.formats.reading import GRID_READERS, file_extension, read_grids, reporting_read_errors
from alfire.mesh.vertices import vertex_points
from alfire.statement.settings import check_range
from alfire.statement.units import NO_UNITS, Units
from alfire.support.aliases import Mesh, Notify
from alfire.support.annotation import untaped
from alfire.support.errors import ErrorCollector, InputError
from alfire.support.parallel import Array, on_root, total

DATA_ENDINGS = (*TABLE_ENDINGS, *RASTER_ENDINGS, *GRID_READERS)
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
    missing: float | Sequence[float] | None = None,
    rows: Mapping[str, str | int] | None = None,
    sheet: str | None = None,
    units: Units = NO_UNITS,
    unit: str | None = None,
    notify: Notify = warnings.warn,
) -> fd.Function:
    """Interpolate a field of a VTK or XDMF file, a raster, or the points of a table, linearly onto a mesh. Collective.

    Outside the data the nearest value is taken, with a notice.

    Args:
        path: a VTK or XDMF file, an ESRI grid or a GeoTIFF file, a text table, a workbook, or GeoJSON points.
        mesh: the mesh to interpolate onto.
        field: the name of the field or the column. It may be left out if there is only one.
        decimal: a table's decimal mark, "." or ",". By default it is detected.
        scale: multiplies the data's coordinates. By default it is 1, or the scale with which the mesh was read if the
            data fit the mesh only with that.
        columns: maps "x", "y" and "z" to a table's columns, by name or by number from 1.
        extent: `[[left, right], [bottom, top]]`. If given, the table is a matrix of pixels that covers this rectangle
            of a 2D mesh.
        missing: the number, or the numbers, that mean no value. By default the usual ones do, with a notice.
        rows: maps columns of a table to values, such as `{"sensor": "A"}`. Only the rows that have those are read.
        sheet: the name of a workbook's sheet. It may be left out if only one has cells.
        units: the problem's units, to which those in a table's header are converted.
        unit: the unit of the values, in place of that in the header.
        notify: called with the text of each notice.

    Returns:
        A continuous piecewise linear Function, or a piecewise constant one for cell data.

    Raises:
        InputError: if an argument is not valid, or the file cannot be read or does not suit the mesh.
    """
    source = Source(
        Path(path),
        field,
        decimal=decimal,
        scale=scale,
        columns=columns,
        sheet=sheet,
        rows=rows,
        missing=missing,
        unit=unit,
        units=units,
    )
    return read_field(source, mesh, extent, notify)


def read_field(source: Source, mesh: Mesh, extent: Sequence[Sequence[float]] | None, notify: Notify) -> fd.Function:
    """Check the options of a data file, and interpolate it onto a mesh, as `read_data` describes. Collective."""
    path, field, decimal, scale, columns = source.path, source.field, source.decimal, source.scale, source.columns
    mistakes = ErrorCollector()
    if file_extension(path) not in DATA_ENDINGS:
        mistakes.add(str(path), f"a data file must end in one of {', '.join(DATA_ENDINGS)}")
    if decimal not in (None, ".", ","):
        mistakes.add("decimal", f'must be "." or ",", not {decimal!r}')
    with mistakes.at("scale"):
        if scale is not None:
            check_range(scale, 0)
    for name, value in {"columns": columns, "extent": extent, "rows": source.rows, "sheet": source.sheet}.items():
        if value is not None and file_extension(path) not in TABLE_ENDINGS:
            mistakes.add(name, "is only for a table")
    if extent is not None and (field is not None or columns is not None):
        mistakes.add("extent", "is for a matrix of pixels, which has no `field` and no `columns`")
    if extent is not None and not _is_rectangle(extent, mesh):
        mistakes.add("extent", "must be [[left, right], [bottom, top]], on a 2D mesh")
    mistakes.raise_any()
    target = TargetMesh.of(mesh, fill=True)
    samples, notices = on_root(mesh.comm, lambda: _read_samples(source, target, extent))
    function, outside = interpolate(samples, mesh, 1, field)
    for notice in notices + coverage_notices(samples, function, outside):
        notify(f"{path}: {notice}")
    return function


def coverage_notices(samples: Samples, function: fd.Function, outside: int) -> list[str]:
    """Return the notices on how data fit the mesh of a Function, with `outside` nodes beyond them. Collective."""
    space, notices = function.function_space(), []
    ratio = np.ptp(samples.points, axis=0).max() / np.ptp(TargetMesh.of(space.mesh()).box, axis=1).max()
    if not 1 / UNIT_MISMATCH_RATIO < ratio < UNIT_MISMATCH_RATIO:
        used = ", so only a corner of them is used" * bool(ratio > 1)
        notices.append(f"the data span {ratio:.4g} times the mesh{used}; if their unit of length differs, set `scale`")
    if outside:
        what = f"{space.dim()} {'cells' if samples.by_cell else 'vertices'}"
        notices.append(f"{outside} of the mesh's {what} lie outside the data, and take the nearest value")
    return notices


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
    """Read a data file of any kind. Return Samples in the mesh's coordinates and the problem's units, and notices."""
    notices: list[str] = []
    if is_raster(source.path):
        return read_raster(source, target, notices), notices
    if file_extension(source.path) in TABLE_ENDINGS and extent is None:
        table = read_table(source, target, [VALUE], notices)
        with reporting_read_errors(source.path):
            return triangulated_samples(*merge_duplicate_points(table, notices)), notices
    if extent is not None:
        samples = read_pixels(source, extent, notices)
    else:
        content = read_grids(source.path, fields=True)
        with reporting_read_errors(source.path):
            samples = samples_of(content, target.dimension, source.field, notices, source.missing)
    samples = replace(samples, points=(source.scale or target.scale_for(samples.points, notices)) * samples.points)
    with reporting_read_errors(source.path):
        return replace(samples, values=with_stated_unit(samples.values, source)), notices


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
