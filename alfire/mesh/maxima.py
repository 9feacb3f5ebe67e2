"""Finds the maxima of a piecewise polynomial of degree 2 or more over a region, which mostly lie between the nodes."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from alfire.mesh.cover import Cover, Samples
from alfire.mesh.elements import bernstein_matrix, exponents, reference_nodes
from alfire.mesh.entities import Table
from alfire.mesh.simplices import best_of_each, edge_pairs
from alfire.support.aliases import FunctionSpace
from alfire.support.parallel import Array, anywhere, largest

# A function that is not quadratic may have several maxima in a simplex, so the search starts from the best point of a
# lattice with this many steps along an edge.
LATTICE_STEPS = 5
# It then fits a quadratic on copies of the simplex around the best point so far, which are smaller by these factors.
ZOOMS = (1.0, 0.35, 0.35, 0.1, 0.03)
FIRST_PARTS = 4  # this many parts with the highest bounds are searched first, since their maxima rule out most others
ROUNDING = 1e-13  # values that differ by less than this fraction of the greatest modulus are equal


@dataclass(frozen=True)
class Maxima(Table):
    """A function's maximum in each of some parts of a `Cover`.

    Attributes:
        values: the maxima.
        cells, reference, patterns: where they lie, as in `Samples`.
        corners: the reference coordinates of the corners of the simplex that contains each.
    """

    values: Array
    cells: Array
    reference: Array
    patterns: Array
    corners: Array

    @property
    def samples(self) -> Samples:
        return Samples(self.cells, self.reference, self.patterns)

    def highest(self, count: int) -> "Maxima":
        """Return the `count` greatest maxima, in descending order."""
        return self[np.argsort(-self.values, kind="stable")[:count]]

    def around(self, fraction: float) -> Samples:
        """Return the points that lie a `fraction` of the way from each maximum to each corner of its simplex."""
        points = self.reference[:, None] + fraction * (self.corners - self.reference[:, None])
        repeated = self[np.repeat(np.arange(len(self)), points.shape[1])]
        return Samples(repeated.cells, points.reshape(-1, points.shape[2]), repeated.patterns)


class MaximumSearch:
    """Searches a cover for a function's maxima. All methods are collective.

    A polynomial lies below the greatest of its coefficients in Bernstein's basis, which rules out most cells at once.

    Args:
        cover: the region or the boundary.
        space: a scalar space that contains the function, or approximates it well.
        function: evaluates the function at samples. It may be collective.
        at_nodes: its values at the nodes of each part's cell, if they are known, by part and node.
        is_quadratic: whether the function is a polynomial of total degree 2 in each part.
    """

    def __init__(
        self,
        cover: Cover,
        space: FunctionSpace,
        function: Callable[[Samples], Array],
        at_nodes: Array | None = None,
        *,
        is_quadratic: bool = False,
    ) -> None:
        self._cover, self.function, self._is_quadratic = cover, function, is_quadratic
        if at_nodes is None:
            nodes = reference_nodes(space)
            at_nodes = self._values(cover.parts.cells, np.tile(nodes, (len(cover.parts), 1, 1)), cover.parts.patterns)
        with np.errstate(invalid="ignore"):
            bounds = (at_nodes @ bernstein_matrix(space)).max(axis=1)
        self._bounds = np.where((at_nodes == -np.inf).all(axis=1), -np.inf, np.nan_to_num(bounds, nan=np.inf))
        self._rounding = ROUNDING * np.abs(at_nodes[np.isfinite(at_nodes)]).max(initial=0)

    def above(self, threshold: float) -> Maxima:
        """Return the maximum of each part in which the function exceeds a `threshold`."""
        maxima = self._in_parts(np.flatnonzero(self._bounds > threshold + self._rounding))
        return maxima[maxima.values > threshold]

    def greatest(self, known: float = -np.inf) -> Maxima:
        """Return this rank's greatest maximum, or none if that is below another rank's or below a `known` value."""
        first = np.argsort(-self._bounds)[:FIRST_PARTS]
        maxima = self._in_parts(first[self._bounds[first] > known + self._rounding])
        known = largest(self._cover.entities.mesh.comm, maxima.values, known)
        others = np.setdiff1d(np.flatnonzero(self._bounds > known + self._rounding), first)
        maxima += self._in_parts(others)
        return maxima[maxima.values >= known].highest(1)

    def _values(self, cells: Array, reference: Array, patterns: Array) -> Array:
        """Evaluate the function at reference points, which are indexed by cell, point and axis."""
        rows = np.repeat(np.arange(len(cells)), reference.shape[1])
        samples = Samples(cells[rows], reference.reshape(-1, reference.shape[2]), patterns[rows])
        return self.function(samples).reshape(reference.shape[:2])

    def _in_parts(self, chosen: Array) -> Maxima:
        """Return the maximum in each of the parts with the indices `chosen`."""
        parts, entities = self._cover.parts[chosen], self._cover.entities
        if not anywhere(entities.mesh.comm, len(chosen)):  # as in most stages of a problem in time
            corners = np.zeros((0, entities.dimension + 1, entities.mesh.topological_dimension))
            return Maxima(np.zeros(0), parts.cells, corners[:, 0], parts.patterns, corners)
        simplices, owners = self._cover.simplices(parts)
        cells, patterns, corners = simplices.cells, parts.patterns[owners], simplices.corners
        edges = edge_pairs(corners.shape[1])
        best, best_values = corners[:, 0], np.full(len(cells), -np.inf)
        if not self._is_quadratic:
            steps = exponents(corners.shape[1], LATTICE_STEPS, tensor=False)
            lattice = steps[steps.sum(axis=1) == LATTICE_STEPS] / LATTICE_STEPS @ corners
            values = np.fmax(self._values(cells, lattice, patterns), -np.inf)
            best, best_values = lattice[np.arange(len(cells)), values.argmax(axis=1)], values.max(axis=1)
        for zoom in ZOOMS[: 1 if self._is_quadratic else None]:
            corners = best[:, None] + zoom * (simplices.corners - best[:, None])
            points = np.concatenate([corners, corners[:, edges].mean(axis=2)], axis=1)
            point = _maximiser(self._values(cells, points, patterns), edges, corners.shape[1])[:, None] @ corners
            values = self._values(cells, point, patterns)[:, 0]
            is_better = values > best_values
            best, best_values = np.where(is_better[:, None], point[:, 0], best), np.fmax(values, best_values)
        return Maxima(best_values, cells, best, patterns, simplices.corners)[best_of_each(owners, best_values)]


def _maximiser(values: Array, edges: Array, count: int) -> Array:
    """Return the barycentric coordinates at which a quadratic on a simplex with `count` corners is greatest.

    Each row of `values` holds one quadratic's values at the corners, and then at the midpoints of the `edges`. In the
    barycentric coordinates `b` it is `b^T Q b`. Its maximum is a corner, or the stationary point within some face.
    """
    with np.errstate(invalid="ignore"):
        values = np.nan_to_num(values - values[:, :1], posinf=0.0, neginf=0.0)
    values /= np.maximum(np.abs(values).max(axis=1, keepdims=True), np.finfo(float).tiny)
    Q = np.eye(count) * values[:, :count, None]
    Q[:, *edges.T] = Q[:, *edges.T[::-1]] = 2 * values[:, count:] - values[:, edges].mean(axis=2)
    best, best_values = np.eye(count)[values[:, :count].argmax(axis=1)], values[:, :count].max(axis=1)
    for face in (list(face) for size in range(2, count + 1) for face in combinations(range(count), size)):
        system = np.ones((len(Q), len(face) + 1, len(face) + 1))
        system[:, :-1, :-1], system[:, -1, -1] = Q[:, face][:, :, face], 0.0
        regular = np.flatnonzero(np.abs(np.linalg.det(system)) > ROUNDING**2)
        point = np.zeros((len(regular), count))
        point[:, face] = np.linalg.inv(system[regular])[:, :-1, -1]
        point_values = np.einsum("pi,pij,pj->p", point, Q[regular], point)
        is_better = (point.min(axis=1) >= 0) & (point_values > best_values[regular])
        best[regular[is_better]], best_values[regular[is_better]] = point[is_better], point_values[is_better]
    return best
