"""A region or a boundary as an exact set of simplices, and points within it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import nnls

from alfire.mesh.cuts.subdivision import CORNER, ON_EDGE, subdivision
from alfire.mesh.elements import evaluate_monomials, exponents
from alfire.mesh.entities import Entities, Simplices, Table
from alfire.mesh.simplices import best_of_each, position_numbers
from alfire.support.aliases import Expression, Mesh, Tags
from alfire.support.parallel import Array, anywhere

# A cut part's quadrature rule is chosen among at most this many points for each moment that it must match.
CANDIDATES_PER_MOMENT = 12


@dataclass(frozen=True)
class Samples(Table):
    """Points in this rank's owned cells.

    Attributes:
        cells: each point's cell.
        reference: its coordinates in the reference cell.
        patterns: which conditions of its `Cover` hold there. On a condition's edge, this says which side is meant.
    """

    cells: Array
    reference: Array
    patterns: Array


@dataclass(frozen=True)
class Parts(Table):
    """Whole cells or facets, and parts of cut ones, in each of which all conditions of a `Cover` are constant.

    Attributes:
        entities, cells, patterns: each part's entity, cell and pattern of conditions.
        numbers: its index among the subdivision's `parts`, or -1 for a whole entity.
    """

    entities: Array
    cells: Array
    patterns: Array
    numbers: Array


class Cover:
    """This rank's share of a region or a boundary, divided by some conditions. Construction is collective.

    Args:
        mesh: the mesh.
        boundary: the tags of the facets, or None for a set of cells.
        inside: a mask of the owned cells that make up the region, a geometric condition, or None for all.
        conditions: further geometric conditions, such as those at which a bound jumps.
        tolerance: by what fraction of a cell the simplices may miss a curved edge.

    Attributes:
        conditions: all conditions, in the order of the columns of a pattern.
        parts: the parts that lie inside.
        is_cut: whether any rank has a part of a cut entity.
    """

    def __init__(
        self,
        mesh: Mesh,
        boundary: Tags | None,
        inside: Array | Expression | None,
        conditions: tuple[Expression, ...],
        tolerance: float,
    ) -> None:
        is_condition = not (inside is None or isinstance(inside, np.ndarray))
        self.conditions = tuple(dict.fromkeys((inside, *conditions) if is_condition else conditions))
        self._cuts = cuts = subdivision(mesh, boundary, self.conditions, tolerance)
        self.entities: Entities = cuts.entities
        entities, patterns = cuts.whole_and_parts()
        numbers = np.maximum(np.arange(len(entities)) - np.sum(~cuts.is_cut), -1)
        parts = Parts(entities, self.entities.cells[entities], patterns, numbers)
        self.parts = parts if inside is None else parts[patterns[:, 0] if is_condition else inside[parts.cells]]
        self.is_cut = anywhere(mesh.comm, self.parts.numbers >= 0)

    @cached_property
    def cut_parts(self) -> Parts:
        """The `parts` of cut entities."""
        return self.parts[self.parts.numbers >= 0]

    def misses(self) -> Array:
        """Return for each owned cell the distance by which a curved edge in it may be missed, as a fraction of it."""
        misses = np.zeros(self.entities.mesh.cell_set.size)
        np.maximum.at(misses, self.entities.cells, self._cuts.misses)
        return misses

    def simplices(self, parts: Parts) -> tuple[Simplices, Array]:
        """Return the simplices that make up some of the `parts`, and for each the index of its part in those."""
        whole, cut = np.flatnonzero(parts.numbers < 0), np.flatnonzero(parts.numbers >= 0)
        of_whole, part_of_piece = self.entities.simplices(parts.entities[whole]), self._cuts.parts.of_piece
        positions = np.full(len(self._cuts.parts.entities), -1)
        positions[parts.numbers[cut]] = cut
        kept = np.flatnonzero(positions[part_of_piece] >= 0) if len(cut) else cut
        pieces = self._cuts.pieces[kept]
        owners = np.append(np.repeat(whole, len(of_whole) // max(len(whole), 1)), positions[part_of_piece[kept]])
        return of_whole + Simplices(pieces.entities, pieces.cells, pieces.corners, pieces.shares), owners

    def edge_points(self, *, per_cell: bool) -> Samples:
        """Return the corners of the cut parts, at which a linear function has its extremes there.

        With `per_cell`, for a function that jumps between cells, each cell has its own points, and these include the
        cell's corners. Otherwise neighbouring cells share their points, and the mesh's vertices are left out.
        """
        cuts = self._cuts
        is_inside = np.isin(cuts.parts.of_piece, self.cut_parts.numbers)[:, None]
        piece, corner = np.nonzero(is_inside & np.isin(cuts.pieces.roles, [ON_EDGE, CORNER] if per_cell else ON_EDGE))
        points = Samples(cuts.pieces.cells[piece], cuts.pieces.corners[piece, corner], cuts.piece_patterns[piece])
        if not len(points):
            return points
        keys = np.column_stack([position_numbers(self.positions(points)), points.cells * per_cell, points.patterns])
        return points[np.unique(keys, axis=0, return_index=True)[1]]

    def inner_points(self) -> Samples:
        """Return one point inside each cut part: the centre of its largest simplex."""
        simplices, owners = self.simplices(self.cut_parts)
        largest = simplices[best_of_each(owners, simplices.shares)]
        return Samples(largest.cells, largest.corners.mean(axis=1), self.cut_parts.patterns)

    def positions(self, samples: Samples) -> Array:
        """Return the coordinates of some points, a row each."""
        return self.entities.positions(samples.cells, samples.reference[:, None])[:, 0]

    def quadrature(self, parts: Parts, degree: int) -> tuple[Samples, Array]:
        """Return the points and the positive weights of a quadrature rule of some degree on some of the `parts`.

        A facet between two cells gets half of its weight from each side.
        """
        whole, cut = np.flatnonzero(parts.numbers < 0), np.flatnonzero(parts.numbers >= 0)
        owners, reference, weights = self.entities.quadrature(parts.entities[whole], degree)
        simplices, piece_owners = self.simplices(parts[cut])
        in_pieces, piece_weights = simplices.quadrature(degree)
        owners = np.append(whole[owners], np.repeat(cut[piece_owners], piece_weights.shape[1]))
        reference, entities = np.vstack([reference, in_pieces.reshape(-1, reference.shape[1])]), parts.entities[owners]
        weights = np.append(weights, piece_weights) * self.entities.densities(entities, reference[:, None])[:, 0]
        weights /= 1 + self.entities.is_shared[entities]
        samples = Samples(parts.cells[owners], reference, parts.patterns[owners])
        in_cut = np.flatnonzero(parts.numbers[owners] >= 0)
        in_cut = in_cut[np.argsort(owners[in_cut], kind="stable")]
        for points in np.split(in_cut, np.flatnonzero(np.diff(owners[in_cut])) + 1) if len(in_cut) else ():
            weights[points] = _compressed(self.positions(samples[points]), weights[points], degree)
        return samples[weights > 0], weights[weights > 0]


def _compressed(points: Array, weights: Array, degree: int) -> Array:
    """Return weights, most of them 0 and none negative, with the same moments up to some degree.

    By Carathéodory's theorem one point for each moment is enough. Nonnegative least squares finds such a rule.
    """
    powers = exponents(points.shape[1], degree, tensor=False)
    if len(points) <= 2 * len(powers) or not weights.any():
        return weights
    centred = points - points.mean(axis=0)
    values = evaluate_monomials(powers, centred / np.abs(centred).max()).T
    candidates, result = slice(None, None, len(points) // (CANDIDATES_PER_MOMENT * len(powers)) + 1), 0 * weights
    result[candidates] = nnls(values[:, candidates], values @ weights, maxiter=len(points) * len(powers))[0]
    return result
