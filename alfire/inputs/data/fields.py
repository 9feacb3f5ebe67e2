"""Measured data as a Function on the problem's mesh."""

import warnings
from dataclasses import replace
from os import PathLike
from pathlib import Path

import firedrake as fd
import numpy as np

from alfire.discretisation.points import vertex_points
from alfire.inputs.data.gridded import samples_of
from alfire.inputs.data.samples import Samples, scattered
from alfire.inputs.data.tables import read_table
from alfire.inputs.formats.reading import GRID_READERS, ending, guarded, read_grids
from alfire.model.settings import check_range
from alfire.support.aliases import Mesh, Notify
from alfire.support.errors import Mistakes
from alfire.support.parallel import bounding_box, on_root, total

TABLE_ENDINGS = (".csv", ".tsv", ".txt", ".dat")
# Data whose extent differs from the mesh's by this factor are likely in another unit. A centimetre is ten millimetres.
SUSPICIOUS = 8.0


def read_data(
    path: str | PathLike[str],
    mesh: Mesh,
    field: str | None = None,
    *,
    decimal: str | None = None,
    scale: float = 1.0,
    notify: Notify = warnings.warn,
) -> fd.Function:
    """Interpolate a field of a VTK or XDMF file, or the points of a table, linearly onto a mesh.

    `scale` multiplies the data's coordinates. Outside the data the nearest value is taken, and `notify` hears of it.
    """
    path, comm, mistakes = Path(path), mesh.comm, Mistakes()
    if ending(path) not in (*TABLE_ENDINGS, *GRID_READERS):
        mistakes.add(str(path), f"a data file must end in one of {', '.join((*TABLE_ENDINGS, *GRID_READERS))}")
    if decimal not in (None, ".", ","):
        mistakes.add("decimal", f'must be "." or ",", not {decimal!r}')
    with mistakes.at("scale"):
        check_range(scale, 0)
    mistakes.raise_any()
    samples, notices = on_root(comm, lambda: _read(path, mesh, field, decimal))
    samples = replace(samples, points=scale * samples.points)
    function, outside = interpolate(samples, mesh, 1, field)
    ratio = np.ptp(samples.points, axis=0).max() / np.ptp(bounding_box(comm, vertex_points(mesh)), axis=1).max()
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


def _read(path: Path, mesh: Mesh, field: str | None, decimal: str | None) -> tuple[Samples, list[str]]:
    notices: list[str] = []
    dimension = mesh.geometric_dimension
    if ending(path) in TABLE_ENDINGS:
        table = read_table(path, dimension, field, decimal, notices, getattr(mesh, "alfire_frame", None))
        with guarded(path):
            return scattered(*table), notices
    content = read_grids(path, fields=True)
    with guarded(path):
        return samples_of(content, dimension, field, notices), notices
