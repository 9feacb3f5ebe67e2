"""Fields as pixels. Each rank paints its own cells, so a picture's cost does not follow the size of the mesh."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
from mpi4py import MPI

from alfire.mesh.simplices import as_simplices, barycentric
from alfire.outputs.fields import local_cells
from alfire.support.parallel import Array, bounding_box

PIXELS = {1: 3000, 2: 360, 3: 220}


@dataclass(frozen=True)
class Raster:
    """`images` holds NaN outside the mesh. `extent` has the least and greatest coordinate of each of its `axes`."""

    images: dict[str, Array]
    axes: list[int]
    extent: Array


def rasterise(functions: dict[str, fd.Function], cut: tuple[int, float] | None = None) -> Raster:
    """Degree-1 Functions on a line or a plane; in 3D, on the plane where the axis `cut[0]` has the value `cut[1]`."""
    space = next(iter(functions.values())).function_space()
    comm = space.mesh().comm
    points, name, cells, numbers = local_cells(space)
    dimension = points.shape[1]
    axes = [axis for axis in range(dimension) if cut is None or axis != cut[0]]
    if cut is not None:
        height = points[:, cut[0]][cells]
        cells = cells[(height.min(axis=1) <= cut[1]) & (cut[1] <= height.max(axis=1))]
    cells = as_simplices(name, cells)
    extent = bounding_box(comm, points)[axes]
    sides = extent[:, 1] - extent[:, 0]
    shape = np.maximum(np.ceil(PIXELS[dimension] * sides / sides.max()), 24).astype(int)

    # Every pixel centre in the box around a cell is tried in that cell.
    corners = ((points[:, axes] - extent[:, 0]) * shape / sides - 0.5)[cells.T]
    first = np.ceil(corners.min(axis=0)).astype(int)
    spans = np.floor(corners.max(axis=0)).astype(int) - first + 1
    counts = spans.prod(axis=1)
    owner = np.repeat(np.arange(len(cells)), counts)
    place = np.arange(len(owner)) - np.repeat(np.cumsum(counts) - counts, counts)
    pixel = first[owner] + np.column_stack([place % spans[owner, 0], place // spans[owner, 0]])[:, : len(axes)]
    where = np.full((len(owner), dimension), cut[1] if cut else 0.0)
    where[:, axes] = extent[:, 0] + (pixel + 0.5) * sides / shape
    weights = barycentric(points[cells[owner]], where)
    inside = weights.min(axis=1, initial=0) > -1e-9
    vertices, weights, index = cells[owner[inside]], weights[inside], tuple(pixel[inside].T)

    images = {}
    for key, function in functions.items():
        image = np.full(shape, -np.inf)
        image[index] = (function.dat.data_ro_with_halos[numbers][vertices] * weights).sum(axis=1)
        comm.Allreduce(MPI.IN_PLACE, image, op=MPI.MAX)
        images[key] = np.where(np.isfinite(image), image, np.nan)
    return Raster(images, axes, extent)
