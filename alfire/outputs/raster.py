"""Samples fields on a pixel grid. Each rank samples its own cells, and only the images are communicated."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
from mpi4py import MPI

from alfire.mesh.cells import MAX_RESIDUAL, NEWTON_BOX, NEWTON_STEPS
from alfire.mesh.elements import basis, basis_gradients, bernstein_matrix, reference_nodes
from alfire.mesh.simplices import as_simplices, barycentric
from alfire.outputs.cells import local_cells, vtk_order
from alfire.support.aliases import FunctionSpace
from alfire.support.parallel import Array, bounding_box

PIXELS = {1: 3000, 2: 360, 3: 220}  # along the longest side of the image, by the mesh's dimension
MIN_PIXELS = 24  # along any side, so that a thin domain is still resolved
INSIDE_TOLERANCE = 1e-9  # on reference coordinates, so that rounding loses no pixel on a cell's boundary
POSITION_TOLERANCE = 1e-12  # Newton's method stops within this fraction of a cell's size from a pixel's centre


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
    """Sample Functions of one space on a pixel grid. Collective: every rank gets the complete images.

    In 3D, `cut = (axis, coordinate)` selects the plane to sample.
    """
    space = next(iter(functions.values())).function_space()
    comm, is_linear = space.mesh().comm, space.ufl_element().degree() == 1
    points, cell_type, cells, point_nodes = local_cells(space)
    dimension = points.shape[1]
    axes = [axis for axis in range(dimension) if cut is None or axis != cut[0]]
    # A cell of degree 1 is sampled as simplices. One of degree 2 stays whole, and takes Firedrake's order of nodes.
    cells = cells if is_linear else cells[:, np.argsort(vtk_order(space))]
    if cut is not None:
        height = _hulls(space, points[:, [cut[0]]], cells)[..., 0]
        cells = cells[(height.min(axis=0) <= cut[1]) & (cut[1] <= height.max(axis=0))]
    cells = as_simplices(cell_type, cells) if is_linear else cells
    extent = bounding_box(comm, points)[axes]
    sides = extent[:, 1] - extent[:, 0]
    shape = np.maximum(np.ceil(PIXELS[dimension] * sides / sides.max()), MIN_PIXELS).astype(int)

    # For each cell, test every pixel centre in the cell's bounding box.
    hulls = _hulls(space, (points[:, axes] - extent[:, 0]) * shape / sides - 0.5, cells)
    first_pixel = np.maximum(np.ceil(hulls.min(axis=0)).astype(int), 0)
    spans = np.minimum(np.floor(hulls.max(axis=0)).astype(int), shape - 1) - first_pixel + 1
    counts = spans.prod(axis=1)
    candidate_cells = np.repeat(np.arange(len(cells)), counts)
    offsets = np.arange(len(candidate_cells)) - np.repeat(np.cumsum(counts) - counts, counts)
    pixel = (
        first_pixel[candidate_cells]
        + np.column_stack([offsets % spans[candidate_cells, 0], offsets // spans[candidate_cells, 0]])[:, : len(axes)]
    )
    centres = np.full((len(candidate_cells), dimension), cut[1] if cut else 0.0)
    centres[:, axes] = extent[:, 0] + (pixel + 0.5) * sides / shape
    inside, weights = _basis_at(space, points[cells], candidate_cells, centres)
    nodes, index = cells[candidate_cells[inside]], tuple(pixel[inside].T)

    images = {}
    for key, function in functions.items():
        image = np.full(shape, -np.inf)
        image[index] = (function.dat.data_ro_with_halos[point_nodes][nodes] * weights).sum(axis=1)
        comm.Allreduce(MPI.IN_PLACE, image, op=MPI.MAX)
        images[key] = np.where(np.isfinite(image), image, np.nan)
    return Raster(images, axes, extent)


def _hulls(space: FunctionSpace, points: Array, cells: Array) -> Array:
    """Return points whose convex hull contains each cell, indexed by point, cell and axis.

    A curved cell may reach beyond its nodes, but not beyond the coefficients of its map in Bernstein's basis.
    """
    if space.ufl_element().degree() == 1:
        return points[cells.T]
    nodes = points[cells.T]
    hulls = nodes[0] + np.tensordot(bernstein_matrix(space).T, nodes - nodes[0], 1)
    return np.concatenate([nodes, hulls])  # with the nodes, rounding cannot open a gap between two cells' boxes


def _basis_at(space: FunctionSpace, nodes: Array, cells: Array, points: Array) -> tuple[Array, Array]:
    """Return the indices of the `points` that lie in their `cells`, and the values of the cell's basis at each.

    `nodes` has the coordinates of all cells' nodes, indexed by cell, node and axis.
    """
    if space.ufl_element().degree() == 1:
        weights = barycentric(nodes[cells], points)
        inside = np.flatnonzero(weights.min(axis=1, initial=0) > -INSIDE_TOLERANCE)
        return inside, weights[inside]
    reference = _reference_points(space, nodes - nodes[:, :1], cells, points - nodes[cells, 0])
    inside = np.flatnonzero(_depths(space, reference) > -INSIDE_TOLERANCE)
    return inside, basis(space, reference[inside])


def _depths(space: FunctionSpace, reference: Array) -> Array:
    """Return how far each point lies inside the reference cell. That is negative outside."""
    farthest = reference.sum(axis=1) if space.mesh().ufl_cell().is_simplex else reference.max(axis=1)
    return np.minimum(reference.min(axis=1), 1 - farthest)


def _reference_points(space: FunctionSpace, nodes: Array, cells: Array, points: Array) -> Array:
    """Invert each cell's map at its point. The result lies outside the reference cell where that fails.

    The first guess inverts the affine map that fits the cell's nodes best. Newton's method corrects it where the
    cell is not affine, unless the guess is farther outside than the cell's bend can explain.
    """
    lattice = np.pad(reference_nodes(space), ((0, 0), (1, 0)), constant_values=1)
    fits, sizes = np.linalg.pinv(lattice) @ nodes, np.abs(nodes).max(axis=(1, 2))
    inverses = np.linalg.inv(fits[:, 1:])
    bends = np.abs(bernstein_matrix(space).T @ (nodes - lattice @ fits) @ inverses).sum(axis=2).max(axis=1)[cells]
    reference, errors = np.einsum("px,pxr->pr", points - fits[cells, 0], inverses[cells]), np.zeros(len(cells))
    active = np.flatnonzero((bends > POSITION_TOLERANCE) & (_depths(space, reference) > -bends - INSIDE_TOLERANCE))
    for _ in range(NEWTON_STEPS):
        reference[active], cell_nodes = np.clip(reference[active], *NEWTON_BOX), nodes[cells[active]]
        residuals = (basis(space, reference[active])[:, None] @ cell_nodes)[:, 0] - points[active]
        errors[active] = np.abs(residuals).max(axis=1) / sizes[cells[active]]
        continues = errors[active] > POSITION_TOLERANCE
        active, residuals = active[continues], residuals[continues]
        jacobians = cell_nodes[continues].transpose(0, 2, 1) @ basis_gradients(space, reference[active])
        regular = np.linalg.det(jacobians) != 0
        active = active[regular]
        reference[active] -= np.linalg.solve(jacobians[regular], residuals[regular, :, None])[..., 0]
    reference[errors > MAX_RESIDUAL] = NEWTON_BOX[0]
    return reference
