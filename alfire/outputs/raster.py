"""Samples fields on a pixel grid. Each rank samples its own cells, and only the images are communicated."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
from mpi4py import MPI

from alfire.mesh.simplices import as_simplices, barycentric
from alfire.outputs.fields import local_cells
from alfire.support.parallel import Array, bounding_box

PIXELS = {1: 3000, 2: 360, 3: 220}  # along the longest side of the image, by the mesh's dimension
MIN_PIXELS = 24  # along any side, so that a thin domain is still resolved
INSIDE_TOLERANCE = 1e-9  # on barycentric coordinates, so that rounding loses no pixel on a cell's boundary


@dataclass(frozen=True)
class Raster:
    """Fields sampled at the centres of a uniform pixel grid.

    Attributes:
        images: the pixel values by field name, with one array axis per entry of `axes`. They are NaN outside the mesh.
        axes: the coordinate directions that the grid spans.
        extent: the minimum and maximum coordinate in each of these directions, of shape (len(axes), 2).
    """

    images: dict[str, Array]
    axes: list[int]
    extent: Array


def rasterise(functions: dict[str, fd.Function], cut: tuple[int, float] | None = None) -> Raster:
    """Sample degree-1 Functions on a pixel grid. Collective: every rank gets the complete images.

    In 3D, `cut = (axis, coordinate)` selects the plane to sample.
    """
    space = next(iter(functions.values())).function_space()
    comm = space.mesh().comm
    points, cell_type, cells, point_vertices = local_cells(space)
    dimension = points.shape[1]
    axes = [axis for axis in range(dimension) if cut is None or axis != cut[0]]
    if cut is not None:
        height = points[:, cut[0]][cells]
        cells = cells[(height.min(axis=1) <= cut[1]) & (cut[1] <= height.max(axis=1))]
    cells = as_simplices(cell_type, cells)
    extent = bounding_box(comm, points)[axes]
    sides = extent[:, 1] - extent[:, 0]
    shape = np.maximum(np.ceil(PIXELS[dimension] * sides / sides.max()), MIN_PIXELS).astype(int)

    # For each cell, test every pixel centre in the cell's bounding box.
    corners = ((points[:, axes] - extent[:, 0]) * shape / sides - 0.5)[cells.T]
    first_pixel = np.ceil(corners.min(axis=0)).astype(int)
    spans = np.floor(corners.max(axis=0)).astype(int) - first_pixel + 1
    counts = spans.prod(axis=1)
    candidate_cells = np.repeat(np.arange(len(cells)), counts)
    offsets = np.arange(len(candidate_cells)) - np.repeat(np.cumsum(counts) - counts, counts)
    pixel = (
        first_pixel[candidate_cells]
        + np.column_stack([offsets % spans[candidate_cells, 0], offsets // spans[candidate_cells, 0]])[:, : len(axes)]
    )
    centres = np.full((len(candidate_cells), dimension), cut[1] if cut else 0.0)
    centres[:, axes] = extent[:, 0] + (pixel + 0.5) * sides / shape
    weights = barycentric(points[cells[candidate_cells]], centres)
    inside = weights.min(axis=1, initial=0) > -INSIDE_TOLERANCE
    vertices, weights, index = cells[candidate_cells[inside]], weights[inside], tuple(pixel[inside].T)

    images = {}
    for key, function in functions.items():
        image = np.full(shape, -np.inf)
        image[index] = (function.dat.data_ro_with_halos[point_vertices][vertices] * weights).sum(axis=1)
        comm.Allreduce(MPI.IN_PLACE, image, op=MPI.MAX)
        images[key] = np.where(np.isfinite(image), image, np.nan)
    return Raster(images, axes, extent)
