"""Measured data as a Function on the problem's mesh."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path

import firedrake as fd
import numpy as np

from alfire.inputs.data.columns import Chosen
from alfire.inputs.data.gridded import samples_of
from alfire.inputs.data.pixels import read_pixels
from alfire.inputs.data.placing import SUSPICIOUS, Target
from alfire.inputs.data.samples import Samples, scattered
from alfire.inputs.data.tables import VALUE, NumberTable, Source, read_table
from alfire.inputs.formats.reading import GRID_READERS, ending, guarded, read_grids
from alfire.mesh.vertices import vertex_points
from alfire.statement.settings import check_range
from alfire.support.aliases import Mesh, Notify
from alfire.support.annotation import untaped
from alfire.support.errors import ErrorCollector, InputError
from alfire.support.parallel import Array, on_root, total

TABLE_ENDINGS = (".csv", ".tsv", ".txt", ".dat")
# Two values at one point are one if they differ by less than the first share of the greatest. Solvers print such twins.
# Their mean is taken if they are within the second share of the data's range, or if they come from a solver's nodes,
# which it lists once for each body.
SAME_VALUE, NEAR_VALUE = 1e-9, 0.02


@untaped
def read_data(
    path: str | PathLike[str],
    mesh: Mesh,
    field: str | None = None,
    *,
    decimal: str | None = None,
    scale: float | None = None,
    columns: Chosen | None = None,
    extent: Sequence[Sequence[float]] | None = None,
    notify: Notify = warnings.warn,
) -> fd.Function:
    """Interpolate a field of a VTK or XDMF file, or the points of a table, linearly onto a mesh.

    `scale` multiplies the data's coordinates. Outside the data the nearest value is taken, and `notify` hears of it.
    `columns` says which of a table's hold `x`, `y` and `z`. With an `extent`, the table is a matrix of pixels.
    """
    path, comm, mistakes = Path(path), mesh.comm, ErrorCollector()
    if ending(path) not in (*TABLE_ENDINGS, *GRID_READERS):
        mistakes.add(str(path), f"a data file must end in one of {', '.join((*TABLE_ENDINGS, *GRID_READERS))}")
    if decimal not in (None, ".", ","):
        mistakes.add("decimal", f'must be "." or ",", not {decimal!r}')
    with mistakes.at("scale"):
        if scale is not None:
            check_range(scale, 0)
    for name, value in {"columns": columns, "extent": extent}.items():
        if value is not None and ending(path) not in TABLE_ENDINGS:
            mistakes.add(name, "is only for a table")
    if extent is not None and (field is not None or columns is not None):
        mistakes.add("extent", "is for a matrix of pixels, which has no `field` and no `columns`")
    if extent is not None and not _is_rectangle(extent, mesh):
        mistakes.add("extent", "must be [[left, right], [bottom, top]], on a 2D mesh")
    mistakes.raise_any()
    source, target = Source(path, field, decimal, scale, columns), Target.of(mesh, fill=True)
    samples, notices = on_root(comm, lambda: _read(source, target, extent))
    function, outside = interpolate(samples, mesh, 1, field)
    ratio = np.ptp(samples.points, axis=0).max() / np.ptp(target.box, axis=1).max()
    if not 1 / SUSPICIOUS < ratio < SUSPICIOUS:
        used = ", so only a corner of them is used" * bool(ratio > 1)
        notices.append(f"the data span {ratio:.4g} times the mesh{used}; if their unit of length differs, set `scale`")
    if outside:
        what = f"{function.function_space().dim()} {'cells' if samples.by_cell else 'vertices'}"
        notices.append(f"{outside} of the mesh's {what} lie outside the data, and take the nearest value")
    for notice in notices:
        notify(f"{path}: {notice}")
    return function


def interpolate(samples: Samples, mesh: Mesh, degree: int, name: str | None = None) -> tuple[fd.Function, int]:
    """The data on a mesh, and the number of its values that lie outside them. Cell data gets one degree less."""
    element = ("DG", degree - 1) if samples.by_cell else ("CG", degree)
    function = fd.Function(fd.FunctionSpace(mesh, *element), name=name)
    if element == ("CG", 1):
        points = vertex_points(mesh)
    else:
        nodes = fd.Function(fd.VectorFunctionSpace(mesh, *element)).interpolate(fd.SpatialCoordinate(mesh))
        points = nodes.dat.data_ro.reshape(-1, mesh.geometric_dimension)
    function.dat.data_wo[:], outside = samples.at(points)
    # While it keeps these values, a finer mesh takes it from the same source.
    function.alfire_source = (lambda *where: interpolate(samples, *where)[0]), function.dat.data_ro.copy()
    return function, int(total(mesh.comm, outside))


def _is_rectangle(extent: Sequence[Sequence[float]], mesh: Mesh) -> bool:
    try:
        sides = np.array(extent, float)
    except (TypeError, ValueError):
        return False
    return bool(
        sides.shape == (2, 2) == (mesh.geometric_dimension, 2) and np.isfinite(sides).all() and np.diff(sides).all()
    )


def _read(source: Source, target: Target, extent: Sequence[Sequence[float]] | None) -> tuple[Samples, list[str]]:
    notices: list[str] = []
    if ending(source.path) in TABLE_ENDINGS and extent is None:
        table = read_table(source, target, [VALUE], notices)
        with guarded(source.path):
            return scattered(*distinct(table, notices)), notices
    if extent is not None:
        samples = read_pixels(source, extent, notices)
    else:
        content = read_grids(source.path, fields=True)
        with guarded(source.path):
            samples = samples_of(content, target.dimension, source.field, notices)
    return replace(
        samples, points=(source.scale or target.scale_for(samples.points, notices)) * samples.points
    ), notices


def distinct(table: NumberTable, notices: list[str]) -> tuple[Array, Array]:
    """Each point once, in an order that does not depend on the file's."""
    values, lines = table.values[VALUE], table.lines
    unique, first, index = np.unique(table.points, axis=0, return_index=True, return_inverse=True)
    differences = np.abs(values - values[first][index := index.ravel()])
    if (worst := differences.max()) <= SAME_VALUE * np.abs(values).max():
        return unique, values[first]
    pair = f"lines {lines[first[index[differences.argmax()]]]} and {lines[differences.argmax()]}"
    projected = any("was ignored" in notice for notice in notices)
    if projected or not (table.numbered or worst <= NEAR_VALUE * np.ptp(values)):
        raise InputError("; ".join([f"{pair} give one point two values", *notices]))
    notices.append(f"some points are listed more than once, and got their mean; {pair} differ most, by {worst:.3g}")
    return unique, np.bincount(index, values) / np.bincount(index)
