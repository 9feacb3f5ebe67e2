"""Makes a simplicial mesh follow the edges of some conditions, by splitting its edges where they cross those.

The result is a conforming refinement. It has slivers, but its space contains the old one, and a layer gets cells of its
own however thin it is. A curved edge is followed by chords.
"""

from dataclasses import replace

import numpy as np

from alfire.mesh.bisection import edge_ends, edge_keys, edges_of
from alfire.mesh.cuts.subdivision import Comparison, comparisons_in, undecided
from alfire.mesh.evaluation import evaluate, lowered
from alfire.mesh.refined import GatheredMesh
from alfire.mesh.root import RootMesh
from alfire.support.aliases import Expression
from alfire.support.parallel import Array

# An edge is not split within this fraction of its ends. The matrix of a thinner sliver would lose too many digits.
LEAST_SPLIT_FRACTION = 1e-4
ROOT_HALVINGS = 40  # the steps of bisection that find a crossing, to 12 digits of its edge


def fitted(
    mesh: GatheredMesh, root: RootMesh, conditions: tuple[Expression, ...], values: Array
) -> tuple[GatheredMesh, Array]:
    """Return a mesh that follows the edges of some geometric conditions, and the interpolated vertex `values`.

    The new vertices follow the old ones. The result's `parents` are the numbers of the old cells.
    """
    mesh, scalar_conditions = replace(mesh, parents=np.arange(len(mesh.cells))), list(map(lowered, conditions))
    for comparison in comparisons_in(scalar_conditions, mesh.flat.shape[1]):
        for find in (_turning_points, _crossings):
            edges = _Edges(mesh, root, scalar_conditions, comparison)
            fractions = find(edges)
            is_split = np.abs(fractions - 0.5) < 0.5 - LEAST_SPLIT_FRACTION
            mesh, values = _split(mesh, values, edges.ends[is_split], fractions[is_split])
    return mesh, values


class _Edges:
    """The edges of the cells in which any of some lowered conditions may switch, with a level function along them."""

    def __init__(
        self, mesh: GatheredMesh, root: RootMesh, conditions: list[Expression], comparison: Comparison
    ) -> None:
        corners = mesh.positions(root)[mesh.cells.T]
        near = np.flatnonzero(undecided(conditions, corners.min(axis=0), corners.max(axis=0))[0])
        keys = edges_of(mesh.cells[near])[1]
        distinct, first = np.unique(keys, return_index=True)
        self.ends, self._roots = edge_ends(distinct), mesh.roots[near[first // keys.shape[1]]]
        self._flat, self._root, self._comparison = mesh.flat[self.ends], root, comparison
        self._box = np.column_stack([root.points.min(axis=0), root.points.max(axis=0)])

    def levels(self, fractions: Array | float, *, rounded: bool = True) -> Array:
        """Return the level function at some fraction of the way along each edge, if `rounded` as 0 near its zeros."""
        start, end = self._flat.swapaxes(0, 1)
        points = self._root.positions(self._roots, start + np.reshape(fractions, (-1, 1)) * (end - start))
        return self._comparison.levels(points, self._box) if rounded else evaluate(self._comparison.level, points)


def _turning_points(edges: _Edges) -> Array:
    """Return for each edge the fraction at which the level function turns between two crossings, or else 0."""
    start, middle, end = map(edges.levels, (0.0, 0.5, 1.0))
    with np.errstate(all="ignore"):
        apex = np.clip(np.nan_to_num(0.5 + (start - end) / (4 * (start + end - 2 * middle))), 0, 1)
    signs = np.sign(edges.levels(apex))
    return np.where((signs * np.sign(start) < 0) & (signs * np.sign(end) < 0), apex, 0.0)


def _crossings(edges: _Edges) -> Array:
    """Return for each edge the fraction at which the level function changes its sign, or 0 if its ends agree."""
    signs, low = np.sign(edges.levels(0.0)), np.zeros(len(edges.ends))
    for step in 0.5 ** np.arange(1, ROOT_HALVINGS + 1):
        low += step * (np.sign(edges.levels(low + step, rounded=False)) == signs)
    return np.where(signs * np.sign(edges.levels(1.0)) < 0, low, 0.0)


def _split(mesh: GatheredMesh, values: Array, ends: Array, fractions: Array) -> tuple[GatheredMesh, Array]:
    """Split some edges, in the order of their keys, at these fractions. Return the mesh and the vertex `values`."""
    if not len(ends):
        return mesh, values
    keys, first_vertex = edge_keys(*ends.T), len(mesh.flat)

    def pieces(simplices: Array) -> tuple[Array, Array]:
        """Return the pieces of some cells or facets, and each one's parent. One order of the edges serves for all."""
        simplices, parents = simplices.copy(), np.arange(len(simplices))
        while simplices.shape[1] > 1:
            pairs, simplex_keys = edges_of(simplices)
            numbers = np.minimum(np.searchsorted(keys, simplex_keys), len(keys) - 1)
            numbers[keys[numbers] != simplex_keys] = len(keys)
            if not len(pending := np.flatnonzero(numbers.min(axis=1) < len(keys))):
                break
            corners, vertices = pairs[numbers[pending].argmin(axis=1)], first_vertex + numbers[pending].min(axis=1)
            others = simplices[pending]
            others[np.arange(len(pending)), corners[:, 0]] = vertices
            simplices[pending, corners[:, 1]] = vertices
            simplices, parents = np.vstack([simplices, others]), np.append(parents, parents[pending])
        return simplices, parents

    flat, values = (
        np.vstack([at, at[ends[:, 0]] + fractions[:, None] * (at[ends[:, 1]] - at[ends[:, 0]])])
        for at in (mesh.flat, values)
    )
    cells, parents = pieces(mesh.cells)
    order = np.argsort(parents, kind="stable")  # neighbours stay near each other in memory
    facets = {tag: pieces(rows)[0] for tag, rows in mesh.facets.items()}
    return GatheredMesh(flat, cells[order], mesh.roots[parents[order]], facets, mesh.parents[parents[order]]), values
