"""The meshes of an adaptive run. Rank 0 refines them whole, and each is dealt out evenly."""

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

# A cell that the curves leave less than this share of its size is halved again, at most so many times.
SQUASHED, MOST_UNFOLDINGS = 0.3, 12


@dataclass(frozen=True)
class GatheredMesh:
    """`flat` holds the vertices' flat places, and `roots` each cell's simplex of the first mesh."""

    flat: Array
    cells: Array
    roots: Array
    facets: dict[int, Array]

    @classmethod
    def of(cls, root: RootMesh) -> "GatheredMesh":
        return cls(root.points, root.simplices, np.arange(len(root.simplices)), root.facets)

    def refined(self, times: Array, values: Array) -> tuple["GatheredMesh", Array]:
        """With each cell halved so many `times`. `values` at the vertices are interpolated."""
        dimension = self.flat.shape[1]
        bisection = Bisection(np.hstack([self.flat, values]), dimension)
        cells, ancestors = bisection.refine(self.cells, times)
        order = np.argsort(ancestors, kind="stable")  # neighbours stay near each other in memory
        facets = {tag: bisection.follow(rows) for tag, rows in self.facets.items()}
        flat, values = np.split(bisection.points, [dimension], axis=1)
        return GatheredMesh(flat.copy(), cells[order], self.roots[ancestors[order]], facets), values

    def positions(self, root: RootMesh) -> Array:
        holders = np.zeros(len(self.flat), int)
        holders[self.cells] = self.roots[:, None]
        return root.positions(holders, self.flat)

    def unfolded(self, root: RootMesh, values: Array) -> tuple["GatheredMesh", Array]:
        """In a thin curved wall, a new vertex may lie beyond the chord of its cell. Such cells are halved further."""
        whole = self
        for _ in range(MOST_UNFOLDINGS if root.curved else 0):
            flat, true = (points[whole.cells] for points in (whole.flat, whole.positions(root)))
            flat, true = (np.linalg.det(corners[:, 1:] - corners[:, :1]) for corners in (flat, true))
            if not (squashed := true / flat < SQUASHED).any():
                break
            whole, values = whole.refined(squashed.astype(int), values)
        return whole, values

    def arrays(self) -> dict[str, Array]:
        named = {f"facets_{tag}": rows for tag, rows in self.facets.items()}
        return {"flat": self.flat, "cells": self.cells, "roots": self.roots} | named

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> "GatheredMesh":
        facets = {
            int(name.removeprefix("facets_")): rows for name, rows in arrays.items() if name.startswith("facets_")
        }
        return cls(arrays["flat"], arrays["cells"], arrays["roots"], facets)


@dataclass(frozen=True)
class _Share:
    """A rank's `cells`, by their `numbers` in the whole. They count among its `vertices`."""

    numbers: Array
    cells: Array
    roots: Array
    vertices: Array
    flat: Array
    points: Array
    facets: dict[int, Array]
    slab: Array  # the positions of an even share of all vertices, which PETSc's builder wants
    count: int


def _deal(centres: Array, numbers: Array, parts: int) -> list[Array]:
    """Equal shares by straight cuts. Neighbouring ranks share a cut, which suits the factorisation's mergers."""
    if parts == 1:
        return [np.sort(numbers)]
    first = 1 << (parts - 1).bit_length() - 1
    along = centres[numbers, np.ptp(centres[numbers], axis=0).argmax()] if len(numbers) else numbers
    left, right = np.split(numbers[np.argsort(along, kind="stable")], [len(numbers) * first // parts])
    return _deal(centres, left, first) + _deal(centres, right, parts - first)


def _shares(root: RootMesh, whole: GatheredMesh, ranks: int) -> list[_Share]:
    count, points, shares = len(whole.flat), whole.positions(root), []
    for rank, numbers in enumerate(_deal(whole.flat[whole.cells].mean(axis=1), np.arange(len(whole.cells)), ranks)):
        vertices, local = np.flatnonzero(np.bincount(whole.cells[numbers].ravel(), minlength=count)), np.full(count, -1)
        local[vertices] = np.arange(len(vertices))
        facets = {tag: local[rows][(local[rows] >= 0).all(axis=1)] for tag, rows in whole.facets.items()}
        slab = points[count * rank // ranks : count * (rank + 1) // ranks]
        own = (whole.roots[numbers], vertices, whole.flat[vertices], points[vertices])
        shares.append(_Share(numbers, local[whole.cells[numbers]], *own, facets, slab, count))
    return shares


class Refined:
    """The Firedrake mesh of `whole`, which only rank 0 has.

    `numbers` holds the number in the whole of each own vertex, and `cell_numbers` that of each own cell.
    """

    def __init__(self, root: RootMesh, whole: GatheredMesh | None, *, overlap: bool) -> None:
        self.root, comm = root, root.comm
        share: _Share = comm.scatter(on_root(comm, lambda: whole and _shares(root, whole, comm.size), share=False))
        corners = share.points[share.cells]
        plex = distributed_plex(comm, share.vertices[orient(share.cells, corners)], share.count, share.slab)
        for name in tags.LABELS.values():
            plex.createLabel(name)
        label(plex, {tag: np.flatnonzero(inside[share.roots]) for tag, inside in root.cell_tags.items()}, share.facets)
        self.mesh = mesh = inherit(firedrake_mesh(plex, comm, overlap=overlap), root.mesh)

        # Firedrake numbers cells and corners in its own way, so they are known again by their places.
        space = vertex_space(mesh)
        theirs = vertex_points(mesh, halo=True)[owned_cells(space)]
        cells = search_tree(corners.mean(axis=1)).query(theirs.mean(axis=1))[1]
        same = (theirs[:, :, None] == corners[cells][:, None]).all(axis=3).argmax(axis=2)
        local = np.take_along_axis(share.cells[cells], same, axis=1)
        self.cell_numbers, self.roots, self.flat = share.numbers[cells], share.roots[cells], share.flat[local]
        self.numbers = self._at_nodes(space, share.vertices[local]).astype(int).ravel()
        if root.curved:
            true = self._nodal(fd.FunctionSpace(mesh, "CG", 2), root.positions)
            update_record(mesh, bulge=true - geometry.quadratic_coordinates(mesh).dat.data_ro.reshape(true.shape))

    def _at_nodes(self, space: FunctionSpace, by_cell: Array) -> Array:
        cells = owned_cells(space)
        values = np.zeros((space.dof_dset.total_size, by_cell.shape[2] if by_cell.ndim > 2 else 1))
        values[cells] = by_cell.reshape(*cells.shape, values.shape[1])
        return values[: space.dof_dset.size]

    def _nodal(self, space: FunctionSpace, evaluate: Callable[[Array, Array], Array]) -> Array:
        """`evaluate` at the own nodes of a scalar space, each taken in one of its cells."""
        cells = owned_cells(space)
        holder = self._at_nodes(space, np.arange(cells.size).reshape(cells.shape)).astype(int).ravel()
        cell, node = np.divmod(holder, cells.shape[1])
        weights = basis(vertex_space(self.mesh), reference_nodes(space))[node]
        return evaluate(self.roots[cell], np.einsum("pc,pcx->px", weights, self.flat[cell]))

    def carry(self, source: fd.Function) -> fd.Function:
        """A Function of the first mesh, on this one."""
        element = self.root.element(source)
        space = scalar = fd.FunctionSpace(self.mesh, *element)
        if source.ufl_shape:
            space = fd.TensorFunctionSpace(self.mesh, *element, shape=source.ufl_shape)
        return function(space, self._nodal(scalar, partial(self.root.evaluate, source)))
