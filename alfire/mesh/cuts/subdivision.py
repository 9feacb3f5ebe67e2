"""Splits cut cells or facets into simplices on which some conditions are constant.

The comparisons within the conditions are taken in turn, the innermost first. A comparison's *level function* is its
left side minus its right. A simplex in which that may vanish is bisected until the function is nearly linear in it,
and is then clipped along the zero of the linear function. So plane edges and their corners are exact, and interval
arithmetic makes sure that nothing between the sampled points is missed, within MAX_HALVINGS and MAX_SIMPLICES.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from ufl.corealg.traversal import unique_post_traversal

from alfire.mesh.edges import rounding_step
from alfire.mesh.entities import Entities, Simplices
from alfire.mesh.evaluation import COMPARISONS, constant_values, enclose, evaluate, gradient, lowered
from alfire.mesh.record import mesh_record, update_record
from alfire.mesh.simplices import edge_pairs
from alfire.support.aliases import Expression, Mesh, Tags
from alfire.support.parallel import Array, anywhere, bounding_box, total

# A curved edge is followed by flat pieces whose sag is at most this fraction of their width. A ball then has about 20
# of them around it, however small it is, and its size is right to about 0.1 %.
MAX_SAG = 0.04
# A simplex is bisected at most this often for each dimension, which resolves a millionth of a cell.
MAX_HALVINGS = 20
# The simplices of all cut entities together are limited to about this number, against a condition that oscillates.
MAX_SIMPLICES = 3e6
ALWAYS_ALLOWED = 64  # an entity may have this many simplices, however many entities are cut
BATCH = 4096  # so many cells or simplices are treated at once, which keeps their arrays in the processor's cache
UNBOUNDED_SLOPE = 1e100  # stands for an infinite range of slopes, which would give NaN along an edge of length 0
# Edges are preferred by this relative margin in the order of their corners, so that rounding decides no tie.
TIE_BREAK = 1e-6
# The role of a simplex's corner: a point within an entity, one of the entity's own corners, or a point on an edge.
INNER, CORNER, ON_EDGE = 0, 1, 2


@dataclass(frozen=True)
class Pieces(Simplices):
    """Simplices of a subdivision.

    Attributes:
        roles: INNER, CORNER or ON_EDGE for each corner.
        outcomes: whether each comparison holds in the simplex, as far as the comparisons have been taken.
        levels: at each corner, the level function of the comparison that is being taken.
    """

    roles: Array
    outcomes: Array
    levels: Array

    def split(self, ends: Array, fractions: Array, role: int) -> "Pieces":
        """Split each simplex a fraction of the way between its two corners `ends`. The new corner has the level 0."""
        rows, halves = np.arange(len(self)), []
        start, end = (self.corners[rows, corner] for corner in ends.T)
        for replaced, share in zip(ends.T, (1 - fractions, fractions)):
            half = replace(self[rows], shares=self.shares * share)
            half.corners[rows, replaced] = start + fractions[:, None] * (end - start)
            half.roles[rows, replaced], half.levels[rows, replaced] = role, 0.0
            halves.append(half)
        return Pieces.joined(halves)


class CutParts(NamedTuple):
    """The *parts* of the cut entities, each of which is all of an entity's pieces with one pattern.

    Attributes:
        entities, patterns: each part's entity and pattern.
        of_piece: each piece's part.
    """

    entities: Array
    patterns: Array
    of_piece: Array


class Linearised(NamedTuple):
    """Pieces in which a level function is approximated by a linear one. The arrays have an entry for each piece.

    Attributes:
        pieces: the pieces, with that linear function as their `levels`.
        must_split: whether the approximation is too poor, so that the piece must be bisected first.
        edges: the best edge for that.
        normals: the level function's unit normal.
        misses: the distance between the two functions' zeros, as a fraction of the cell.
    """

    pieces: Pieces
    must_split: Array
    edges: Array
    normals: Array
    misses: Array


class Comparison:
    """A lowered comparison, with its level function and that function's gradient."""

    def __init__(self, node: Expression, dimension: int) -> None:
        self.node, self.level = node, node.ufl_operands[0] - node.ufl_operands[1]
        self.gradient = gradient(self.level, dimension)

    def holds(self, levels: Array) -> Array:
        """Return the comparison's outcome where its level function has these values."""
        return COMPARISONS[type(self.node)](levels, 0)

    def levels(self, points: Array, box: Array, known: dict[Expression, Array] | None = None) -> Array:
        """Return the level function at points of a mesh with the bounding `box`, as 0 within rounding of the edge."""
        values, moved = (evaluate(self.level, at, known) for at in (points, points + rounding_step(points, box)))
        with np.errstate(invalid="ignore"):
            return np.where(np.isfinite(values - moved) & (np.abs(values) <= np.abs(moved - values)), 0.0, values)


def comparisons_in(conditions: list[Expression], dimension: int) -> list[Comparison]:
    """Return the distinct comparisons in some lowered conditions, each after those that it contains."""
    nodes = (node for condition in conditions for node in unique_post_traversal(condition))
    return [Comparison(node, dimension) for node in dict.fromkeys(nodes) if type(node) in COMPARISONS]


def undecided(conditions: list[Expression], low: Array, high: Array) -> tuple[Array, Array]:
    """Return for each box whether any lowered condition may switch in it, and which conditions hold all over it."""
    always, ever = np.zeros((2, len(low), len(conditions)), bool)
    for rows in (slice(start, start + BATCH) for start in range(0, len(low), BATCH)):
        for number, enclosure in enumerate(enclose(conditions, low[rows], high[rows])):
            always[rows, number], ever[rows, number] = enclosure
    return (always != ever).any(axis=1), always


class Subdivision:
    """The pieces into which some geometric conditions cut a mesh's entities. Construction is collective.

    A *pattern* is a row of Booleans that says which of the conditions hold.

    Args:
        entities: the cells or facets.
        conditions: the conditions.
        tolerance: the distance by which the pieces may miss a curved edge, as a fraction of the cell.

    Attributes:
        is_cut: for each entity, whether it has more than one pattern.
        patterns: the pattern of each entity that is not cut.
        pieces: the simplices of the cut entities, in the order of those.
        piece_patterns: the pattern of each of the `pieces`.
        misses: for each entity, the distance by which its pieces may miss a curved edge, as a fraction of the cell.
    """

    def __init__(self, entities: Entities, conditions: tuple[Expression, ...], tolerance: float) -> None:
        mesh = entities.mesh
        self.entities, self.conditions, self._tolerance = entities, conditions, tolerance
        self._box = bounding_box(mesh.comm, mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension))
        scalar_conditions = list(map(lowered, conditions))
        may_switch, self.patterns = undecided(scalar_conditions, *entities.cell_boxes(entities.cells))
        self._most_pieces = max(MAX_SIMPLICES / max(total(mesh.comm, may_switch), 1), ALWAYS_ALLOWED)
        self._edges = edge_pairs(entities.dimension + 1)
        self._normals: list[tuple[Array, Array]] = []
        self.misses = np.zeros(len(entities))
        comparisons = comparisons_in(scalar_conditions, mesh.geometric_dimension)
        whole = entities.simplices(np.flatnonzero(may_switch))
        shape = whole.corners.shape[:2]
        outcomes = np.zeros((len(whole), len(comparisons)), bool)
        pieces = Pieces(**vars(whole), roles=np.full(shape, CORNER, np.int8), outcomes=outcomes, levels=np.zeros(shape))
        for number in range(len(comparisons)):
            pieces = self._taken(pieces, comparisons[: number + 1])
        pieces = pieces[np.argsort(pieces.entities, kind="stable")]
        known = {comparison.node: column for comparison, column in zip(comparisons, pieces.outcomes.T)}
        patterns = np.zeros((len(pieces), len(conditions)), bool)
        for number, condition in enumerate(scalar_conditions):
            patterns[:, number] = evaluate(condition, pieces.corners[:, 0], known)
        self.patterns[pieces.entities] = patterns
        self.is_cut = np.zeros(len(entities), bool)
        self.is_cut[pieces.entities[(patterns != self.patterns[pieces.entities]).any(axis=1)]] = True
        kept = self.is_cut[pieces.entities]
        self.pieces, self.piece_patterns = pieces[kept], patterns[kept]
        self.cache: dict[object, object] = {}  # for results that other modules derive from the pieces

    @cached_property
    def parts(self) -> CutParts:
        """The parts of the cut entities."""
        keys = np.column_stack([self.pieces.entities, np.packbits(self.piece_patterns, axis=1)])
        _, first, part_of_piece = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        return CutParts(self.pieces.entities[first], self.piece_patterns[first], part_of_piece.ravel())

    def whole_and_parts(self) -> tuple[Array, Array]:
        """Return the entity and the pattern of each entity that is not cut, followed by those of the `parts`."""
        whole = np.flatnonzero(~self.is_cut)
        return np.append(whole, self.parts.entities), np.vstack([self.patterns[whole], self.parts.patterns])

    def normal_tensors(self) -> Array:
        """Return for each cut entity the mean of `n n^T` over the edges in it, where `n` is their unit normal."""
        dimension, cut = len(self._box), np.flatnonzero(self.is_cut)
        sums = np.zeros((len(cut), dimension, dimension))
        for entities, normals in self._normals:
            entities, normals = entities[self.is_cut[entities]], normals[self.is_cut[entities]]
            np.add.at(sums, np.searchsorted(cut, entities), normals[:, :, None] * normals[:, None])
        traces = np.trace(sums, axis1=1, axis2=2)[:, None, None]
        return np.divide(sums, traces, out=np.zeros_like(sums) + np.eye(dimension) / dimension, where=traces > 0)

    def _taken(self, pieces: Pieces, comparisons: list[Comparison]) -> Pieces:
        """Split the pieces so that the last of the `comparisons` is constant on each, and record its outcome."""
        finished: list[Pieces] = []
        counts = np.bincount(pieces.entities, minlength=len(self.entities))
        for halvings in range(MAX_HALVINGS * self.entities.dimension, -1, -1):
            pieces, must_split, edges, normals, misses = self._linearised_in_batches(pieces, comparisons)
            must_split &= (counts[pieces.entities] < self._most_pieces) & (halvings > 0)
            crossed = ~must_split & (pieces.levels.min(axis=1) < 0) & (pieces.levels.max(axis=1) > 0)
            # A piece's cut has about this area, by which its normal is weighted.
            areas = pieces.shares[crossed] ** (1 - 1 / max(self.entities.dimension, 1))
            self._normals.append((pieces.entities[crossed], normals[crossed] * np.sqrt(areas)[:, None]))
            np.maximum.at(self.misses, pieces.entities[crossed], misses[crossed])
            finished += self._clipped(pieces[~must_split])
            if not must_split.any():
                break
            np.add.at(counts, pieces.entities[must_split], 1)
            pieces = pieces[must_split].split(self._edges[edges[must_split]], np.full(must_split.sum(), 0.5), INNER)
        pieces = Pieces.joined(finished)
        pieces.outcomes[:, len(comparisons) - 1] = comparisons[-1].holds(pieces.levels.sum(axis=1))
        return pieces

    def _linearised_in_batches(self, pieces: Pieces, comparisons: list[Comparison]) -> Linearised:
        batches = (pieces[start : start + BATCH] for start in range(0, max(len(pieces), 1), BATCH))
        tables, *columns = zip(*(self._linearised(batch, comparisons) for batch in batches))
        return Linearised(Pieces.joined(list(tables)), *map(np.concatenate, columns))

    def _linearised(self, pieces: Pieces, comparisons: list[Comparison]) -> Linearised:
        """Approximate the last comparison's level function by a linear function in each piece."""
        comparison, count = comparisons[-1], pieces.corners.shape[1]
        known = {earlier.node: column for earlier, column in zip(comparisons[:-1], pieces.outcomes.T)}
        reference = np.concatenate([pieces.corners, pieces.corners[:, self._edges].mean(axis=2)], axis=1)
        points = self.entities.positions(pieces.cells, reference)
        at_points = {node: column[:, None] for node, column in known.items()}
        levels = comparison.levels(points[:, :count], self._box, at_points)
        if count == 1:
            zeros = np.zeros(len(pieces))
            return Linearised(replace(pieces, levels=levels), zeros > 0, np.zeros(0, int), 0 * points[:, 0], zeros)
        bends = np.abs(points[:, count:] - points[:, self._edges].mean(axis=2)).max(axis=1)
        low, high = points.min(axis=1) - bends, points.max(axis=1) + bends
        (least, greatest), *derivatives = enclose([comparison.level, *comparison.gradient], low, high, known)
        slopes = np.array(derivatives).transpose(1, 2, 0)
        with np.errstate(invalid="ignore", over="ignore"):
            values = evaluate(comparison.level, points, at_points)
            sags = values[:, count:] - values[:, self._edges].mean(axis=2)
            slope, slope_range = np.abs(slopes.mean(axis=0)), np.nan_to_num(slopes[1] - slopes[0], nan=np.inf)
            # By the mean value theorem, `hidden` bounds the difference between the function and its interpolant.
            change, hidden = (np.nansum(part * (high - low), axis=1) for part in (slope, slope_range))
            hidden += 2 * (slope * bends).sum(axis=1) if not self.entities.is_affine else 0.0
            is_one_sided = ((least >= 0) | (greatest <= 0)) & levels.any(axis=1)
            is_decided = (
                is_one_sided
                | (least > 0)
                | (greatest < 0)
                | (levels.min(axis=1) > hidden)
                | (-levels.max(axis=1) > hidden)
            )
            is_smooth = np.isfinite(change) & (hidden <= change)
            cell_low, cell_high = self.entities.cell_boxes(pieces.cells)
            sag, cell_change = np.abs(sags).max(axis=1), (slope * (cell_high - cell_low)).sum(axis=1)
            is_linear = is_smooth & (sag <= np.minimum(MAX_SAG * change, self._tolerance * cell_change))
            misses = np.where(is_linear & (cell_change > 0), sag / (cell_change + 1e-300), 0.0)
            is_rounding = (high - low <= rounding_step(high, self._box)).all(axis=1) | (hidden == 0)
            lengths = np.abs(np.diff(points[:, self._edges], axis=2)[:, :, 0])
            spans = (lengths * np.where(np.isfinite(slope_range), slope_range, UNBOUNDED_SLOPE)[:, None]).sum(axis=2)
            scores = np.nan_to_num(np.where(is_smooth[:, None], np.abs(sags), spans))
            # With the mean of its error added, a linear interpolant errs as much to one side as to the other. The mean
            # of an edge's bubble over a simplex is 4 / (count (count + 1)).
            shift = 4 / (count * (count + 1)) * sags.sum(axis=1)
            levels = levels + np.where(is_linear & ~is_decided & ~is_rounding, shift, 0.0)[:, None]
            normals = np.nan_to_num(
                slopes.mean(axis=0) / np.linalg.norm(slope, axis=1, keepdims=True), posinf=0, neginf=0
            )
        edges = (scores * (1 - TIE_BREAK * np.arange(len(self._edges)))).argmax(axis=1)
        must_split = ~(is_decided | is_linear | is_rounding)
        return Linearised(replace(pieces, levels=levels), must_split, edges, normals, misses)

    def _clipped(self, pieces: Pieces) -> list[Pieces]:
        """Split pieces where their `levels` change sign along an edge, until none does."""
        pieces.roles[(pieces.levels == 0) & (pieces.roles == INNER)] = ON_EDGE
        finished = []
        while True:
            ends = pieces.levels[:, self._edges]
            crosses = (np.sign(ends).prod(axis=2) < 0) & np.isfinite(ends).all(axis=2)
            finished.append(pieces[~(is_crossed := crosses.any(axis=1))])
            if not is_crossed.any():
                return finished
            edges = crosses[is_crossed].argmax(axis=1)
            first, second = ends[is_crossed, edges].T
            pieces = pieces[is_crossed].split(self._edges[edges], first / (first - second), ON_EDGE)


def subdivision(mesh: Mesh, on: Tags | None, conditions: tuple[Expression, ...], tolerance: float) -> Subdivision:
    """Return the `Subdivision` of a mesh's cells, or of its facets `on`. Collective.

    The result is kept with the mesh until a Constant in the conditions, or the mesh's coordinates, change.
    """
    if (kept := mesh_record(mesh).subdivisions) is None:
        update_record(mesh, subdivisions=(kept := {}))
    coordinates = mesh.coordinates.dat.data_ro
    key = str(on), conditions, tolerance
    state = constant_values(*conditions), coordinates.sum(), np.vdot(coordinates, coordinates)
    if anywhere(mesh.comm, key not in kept or kept[key][0] != state):
        kept[key] = state, Subdivision(Entities(mesh, on), conditions, tolerance)
    return kept[key][1]
