"""The meshes of an adaptive run. Rank 0 refines the whole mesh, which is then distributed evenly."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import firedrake as fd
import numpy as np

from alfire.compat.internals import distributed_plex
from alfire.mesh import geometry, tags
from alfire.mesh.bisection import Bisection
from alfire.mesh.elements import basis, function, owned_cells, reference_nodes, vertex_space
from alfire.mesh.plex import firedrake_mesh, label, orient
from alfire.mesh.record import inherit, update_record
from alfire.mesh.root import RootMesh
from alfire.mesh.simplices import search_tree
from alfire.mesh.vertices import vertex_points
from alfire.support.aliases import FunctionSpace
from alfire.support.parallel import Array, on_root

# A cell that shrinks below this fraction of its volume when it is mapped to the curved geometry is bisected again, in
# at most this many rounds.
MIN_VOLUME_RATIO, MOST_UNFOLDINGS = 0.3, 12


@dataclass(frozen=True)
class GatheredMesh:
    """An undistributed simplicial refinement of a `RootMesh`.

    Attributes:
        flat: the vertices' coordinates before they are mapped to the curved geometry.
        cells: each cell's vertices.
        roots: for each cell, the simplex of the root mesh that contains it.
        facets: the vertices of each tag's facets.
        parents: for each cell, a number that its children inherit, such as that of an ancestor.
    """

    flat: Array
    cells: Array
    roots: Array
    facets: dict[int, Array]
    parents: Array

    @classmethod
    def of(cls, root: RootMesh) -> "GatheredMesh":
        """Return the root mesh itself, unrefined."""
        numbers = np.arange(len(root.simplices))
        return cls(root.points, root.simplices, numbers, root.facets, numbers)

    def refined(self, times: Array, values: Array) -> tuple["GatheredMesh", Array]:
        """Return the mesh with each cell bisected as often as `times` says, and the interpolated vertex `values`."""
        dimension = self.flat.shape[1]
        bisection = Bisection(np.hstack([self.flat, values]), dimension)
        cells, ancestors = bisection.refine(self.cells, times)
        order = np.argsort(ancestors, kind="stable")  # neighbours stay near each other in memory
        facets = {tag: bisection.split_facets(rows) for tag, rows in self.facets.items()}
        flat, values = np.split(bisection.points, [dimension], axis=1)
        roots, parents = self.roots[ancestors[order]], self.parents[ancestors[order]]
        return GatheredMesh(flat.copy(), cells[order], roots, facets, parents), values

    def positions(self, root: RootMesh) -> Array:
        """Return the vertices' coordinates in the curved geometry."""
        root_simplices = np.zeros(len(self.flat), int)
        root_simplices[self.cells] = self.roots[:, None]
        return root.positions(root_simplices, self.flat)

    def unfolded(self, root: RootMesh, values: Array) -> tuple["GatheredMesh", Array]:
        """Bisect the cells that the curved geometry flattens or inverts. Return the mesh and the interpolated `values`.

        In a thin curved wall, a new vertex may lie beyond the chord of its cell.
        """
        mesh = self
        for _ in range(MOST_UNFOLDINGS if root.curved else 0):
            flat, curved = (points[mesh.cells] for points in (mesh.flat, mesh.positions(root)))
            flat, curved = (np.linalg.det(corners[:, 1:] - corners[:, :1]) for corners in (flat, curved))
            if not (squashed := curved / flat < MIN_VOLUME_RATIO).any():
                break
            mesh, values = mesh.refined(squashed.astype(int), values)
        return mesh, values

    def arrays(self) -> dict[str, Array]:
        """Return the mesh as named arrays, which `from_arrays` reads back."""
        named = {f"facets_{tag}": rows for tag, rows in self.facets.items()}
        return {"flat": self.flat, "cells": self.cells, "roots": self.roots} | named

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> "GatheredMesh":
        facets = {
            int(name.removeprefix("facets_")): rows for name, rows in arrays.items() if name.startswith("facets_")
        }
        return cls(arrays["flat"], arrays["cells"], arrays["roots"], facets, np.arange(len(arrays["cells"])))


@dataclass(frozen=True)
class _LocalPart:
    """One rank's part of a `GatheredMesh`.

    Attributes:
        numbers, roots: each cell's global number, and its simplex of the root mesh.
        cells, facets: the cells and each tag's facets, as indices into `vertices`.
        vertices: the global numbers of the part's vertices.
        flat, points: their coordinates before and after the map to the curved geometry.
        slab: the coordinates of this rank's contiguous, even slice of all vertices, as PETSc's builder requires.
        count: the global number of vertices.
    """

    numbers: Array
    cells: Array
    roots: Array
    vertices: Array
    flat: Array
    points: Array
    facets: dict[int, Array]
    slab: Array
    count: int


def _partition(centres: Array, numbers: Array, parts: int) -> list[Array]:
    """Partition the cells `numbers` into equal `parts` by recursive coordinate bisection of their `centres`.

    Neighbouring ranks share a cut, which suits the order in which the factorisation merges ranks.
    """
    if parts == 1:
        return [np.sort(numbers)]
    first = 1 << (parts - 1).bit_length() - 1
    along = centres[numbers, np.ptp(centres[numbers], axis=0).argmax()] if len(numbers) else numbers
    left, right = np.split(numbers[np.argsort(along, kind="stable")], [len(numbers) * first // parts])
    return _partition(centres, left, first) + _partition(centres, right, parts - first)


def _local_parts(root: RootMesh, gathered: GatheredMesh, ranks: int) -> list[_LocalPart]:
    """Split a mesh into one part for each rank."""
    count, points, parts = len(gathered.flat), gathered.positions(root), []
    for rank, numbers in enumerate(
        _partition(gathered.flat[gathered.cells].mean(axis=1), np.arange(len(gathered.cells)), ranks)
    ):
        vertices, local = (
            np.flatnonzero(np.bincount(gathered.cells[numbers].ravel(), minlength=count)),
            np.full(count, -1),
        )
        local[vertices] = np.arange(len(vertices))
        facets = {tag: local[rows][(local[rows] >= 0).all(axis=1)] for tag, rows in gathered.facets.items()}
        slab = points[count * rank // ranks : count * (rank + 1) // ranks]
        roots_and_vertices = (gathered.roots[numbers], vertices, gathered.flat[vertices], points[vertices])
        parts.append(_LocalPart(numbers, local[gathered.cells[numbers]], *roots_and_vertices, facets, slab, count))
    return parts


class Refined:
    """The distributed Firedrake mesh of a `GatheredMesh`, which only rank 0 passes. Construction is collective.

    Attributes:
        numbers, cell_numbers: the number in the gathered mesh of each owned vertex, and of each owned cell.
        roots: each owned cell's simplex of the root mesh.
        flat: the coordinates of each owned cell's corners, before the map to the curved geometry.
    """

    def __init__(self, root: RootMesh, gathered: GatheredMesh | None, *, overlap: bool) -> None:
        self.root, comm = root, root.comm
        part: _LocalPart = comm.scatter(
            on_root(comm, lambda: gathered and _local_parts(root, gathered, comm.size), share=False)
        )
        corners = part.points[part.cells]
        plex = distributed_plex(comm, part.vertices[orient(part.cells, corners)], part.count, part.slab)
        for name in tags.LABELS.values():
            plex.createLabel(name)
        label(plex, {tag: np.flatnonzero(inside[part.roots]) for tag, inside in root.cell_tags.items()}, part.facets)
        self.mesh = mesh = inherit(firedrake_mesh(plex, comm, overlap=overlap), root.mesh)

        # Firedrake numbers cells and corners in its own way, so they are matched by their coordinates.
        space = vertex_space(mesh)
        mesh_corners = vertex_points(mesh, halo=True)[owned_cells(space)]
        cells = search_tree(corners.mean(axis=1)).query(mesh_corners.mean(axis=1))[1]
        matching = (mesh_corners[:, :, None] == corners[cells][:, None]).all(axis=3).argmax(axis=2)
        local = np.take_along_axis(part.cells[cells], matching, axis=1)
        self.cell_numbers, self.roots, self.flat = part.numbers[cells], part.roots[cells], part.flat[local]
        self.numbers = self._at_nodes(space, part.vertices[local]).astype(int).ravel()
        if root.curved:
            curved = self._nodal(fd.FunctionSpace(mesh, "CG", 2), root.positions)
            update_record(mesh, bulge=curved - geometry.quadratic_coordinates(mesh).dat.data_ro.reshape(curved.shape))

    def _at_nodes(self, space: FunctionSpace, by_cell: Array) -> Array:
        """Convert values indexed by owned cell and local node into a row for each owned node of `space`."""
        cells = owned_cells(space)
        values = np.zeros((space.dof_dset.total_size, by_cell.shape[2] if by_cell.ndim > 2 else 1))
        values[cells] = by_cell.reshape(*cells.shape, values.shape[1])
        return values[: space.dof_dset.size]

    def _nodal(self, space: FunctionSpace, evaluate: Callable[[Array, Array], Array]) -> Array:
        """Return `evaluate(roots, flat)` at the owned nodes of a scalar space, each taken in one of its cells."""
        cells = owned_cells(space)
        occurrence = self._at_nodes(space, np.arange(cells.size).reshape(cells.shape)).astype(int).ravel()
        cell, node = np.divmod(occurrence, cells.shape[1])
        weights = basis(vertex_space(self.mesh), reference_nodes(space))[node]
        return evaluate(self.roots[cell], np.einsum("pc,pcx->px", weights, self.flat[cell]))

    def interpolate_from_root(self, source: fd.Function) -> fd.Function:
        """Interpolate a Function of the root mesh onto this mesh."""
        element = self.root.element(source)
        space = scalar = fd.FunctionSpace(self.mesh, *element)
        if source.ufl_shape:
            space = fd.TensorFunctionSpace(self.mesh, *element, shape=source.ufl_shape)
        return function(space, self._nodal(scalar, partial(self.root.evaluate, source)))
