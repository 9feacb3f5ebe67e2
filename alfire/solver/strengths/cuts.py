"""Constraint generation for the devices' program: cutting planes from the inequalities that an iterate violates.

A side is a family of a term's scalar inequalities, one at each of its points (see `core/sides.py`).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from alfire.core.discrete import DiscreteProblem
from alfire.core.sides import Side
from alfire.linalg.responses import Responses
from alfire.linalg.sparse import entry_rows
from alfire.support import vectors
from alfire.support.parallel import Array, gathered, total

# Which violated points get a cut, as positions in the order of decreasing violation: the worst three, or a geometric
# sequence. The points that follow the worst are mostly its neighbours, which is why that sequence skips most.
WORST, SPREAD_OUT = np.arange(3), np.unique(np.append(0, 1.6 ** np.arange(40)).astype(int))
# With several stages, each takes only every STRIDE-th of those positions, which keeps the program small. It takes all
# if it has LARGE_STAGE points for each unknown: then evaluating the state is the greater part of a round.
STRIDE, LARGE_STAGE = 3, 50
MAX_SEARCHES = 200  # with more stages than this, neighbours are searched together, since they are violated alike


@dataclass(frozen=True)
class Batch:
    """The cuts that one side contributed in one round.

    Attributes:
        number: the index of the side's term.
        first: the index of this rank's first cut among the program's rows.
        matrix: the cuts, as linear combinations of the term's local rows.
    """

    number: int
    first: int
    matrix: sp.csr_matrix


class Cuts:
    """The constraints `limits[0] <= rows @ s + efforts @ |s| <= limits[1]` generated so far, the same on every rank.

    The unknowns `s` are the coefficients of the responses, with the devices first, followed by the terms' epigraph
    variables. The methods that generate rows are collective.

    Args:
        discrete: the problem.
        responses: the states that the unknowns cause.
        idle: the values of each term's rows at `s = 0`.

    Attributes:
        tolerance_factors: the factor on the feasibility tolerance of each row.
        effects: the largest coefficient, in modulus, of each response in any row.
        columns: each term's slice of epigraph variables in `s`, by term index.
    """

    def __init__(self, discrete: DiscreteProblem, responses: Responses, idle: list[Array]) -> None:
        self.discrete, self.comm, self.responses, self.idle = discrete, discrete.comm, responses, idle
        width = responses.width
        self.columns = {
            number: slice(width + part.start, width + part.stop) for number, part in discrete.epigraphs.items()
        }
        self.rows, self.efforts = np.zeros((2, 0, width + len(discrete.epigraph_costs)))
        self.limits, self.tolerance_factors, self.batches = np.zeros((2, 0)), np.zeros(0), list[Batch]()
        self.effects = np.zeros(width)
        self.sides = [
            (number, side.in_distance_form())
            for number, term in enumerate(discrete.terms)
            if term.is_limit or term.epigraph_cost is not None
            for side in term.sides()
        ]
        # For each side, a mask of the points whose linear inequality is among the rows already.
        self.known = {side: vectors.zeros_like(side.mass, bool) for _, side in self.sides}

    def add(self, rows: Array, limits: Array, factors: Array | float = 1.0, efforts: Array | float = 0.0) -> None:
        """Append constraints, which must be the same on every rank. `limits` has the shape (2, rows).

        `factors` are the new rows' `tolerance_factors`.
        """
        self.rows, self.limits = np.vstack([self.rows, rows]), np.hstack([self.limits, limits])
        self.efforts = np.vstack([self.efforts, np.broadcast_to(efforts, rows.shape)])
        self.tolerance_factors = np.append(self.tolerance_factors, np.broadcast_to(factors, len(rows)))

    def move_idle(self, idle: list[Array]) -> None:
        """Give the terms' rows other values at `s = 0`, and move the cuts' limits to suit. Collective."""
        changes, moves = [new - old for new, old in zip(idle, self.idle)], np.zeros(len(self.rows))
        for batch in self.batches:
            moves[batch.first :][: batch.matrix.shape[0]] += vectors.product(batch.matrix, changes[batch.number])
        self.idle, self.limits = idle, self.limits - self.comm.allreduce(moves)

    def begin(self) -> None:
        """Add the first rows: the worst one of each dense side, and the worst ones that bound each epigraph variable.

        Without the latter, the program would be unbounded below.
        """
        for number, side in self.sides:
            if side.is_dense or side.epigraph_coefficient:
                excess = side.excess(self.idle[number], self._epigraphs(number, None))
                self._add_cuts(number, side, np.array([excess.argmax()] if len(excess) else [], int))

    def add_active(self, duals: Array) -> Array:
        """Add the rows on which the terms' `duals` act, linearised at `idle`, and return their multipliers."""
        discrete, prices = self.discrete, [np.zeros(0)]
        for number, side in self.sides:
            side.excess(self.idle[number], self._epigraphs(number, None))  # this sets the normals of a norm's side
            side_prices = side.prices(duals[discrete.parts[number]])
            active = np.abs(side_prices) > 0 if np.all(side.box[0] < 0) else side_prices > 0
            points = np.concatenate([first + np.flatnonzero(part) for first, part in self._by_stage(active)])
            self._add_cuts(number, side, points)
            prices.append(gathered(self.comm, vectors.dense(side_prices[points])))
        return np.concatenate(prices)

    def _by_stage(self, values: Array) -> Iterator[tuple[int, Array]]:
        """Yield about an equal part of the values for each stage or run of stages, with the index of its first."""
        stages = min(self.discrete.stages, MAX_SEARCHES)
        for first, last in pairwise(-(-np.arange(stages + 1) * len(values) // stages)):
            yield first, vectors.dense(values[first:last])

    def _epigraphs(self, number: int, unknowns: Array | None) -> Array | float:
        """Return the epigraph variables of term `number` from `unknowns`, or the optimal ones at `idle` for None."""
        if number not in self.columns:
            return 0.0
        return (
            self.discrete.terms[number].epigraphs(self.idle[number])
            if unknowns is None
            else unknowns[self.columns[number]]
        )

    def add_violated_rows(
        self, values: list[Array], unknowns: Array, tolerance: float, ranks: Array, violation: float = 0.0
    ) -> bool:
        """Add rows that are violated by more than `tolerance + violation`, and return whether there were any.

        Args:
            values: the values of each term's rows.
            unknowns: the point `s`, which supplies the epigraph variables.
            tolerance: the feasibility tolerance.
            ranks: which points of each side to add, as positions in the order of decreasing violation.
            violation: a violation that is known to be unavoidable.
        """
        before, threshold = len(self.rows), tolerance + violation
        for number, side in self.sides:
            excess = side.excess(values[number], self._epigraphs(number, unknowns))
            excess = np.abs(excess) if np.all(side.box[0] < 0) else excess
            excess = vectors.where(self.known[side], -np.inf, excess)
            chosen = (
                np.flatnonzero(excess > threshold) if side.is_dense else self._select_points(excess, threshold, ranks)
            )
            self._add_cuts(number, side, chosen)
        return len(self.rows) > before

    def _select_points(self, excess: Array, threshold: float, ranks: Array) -> Array:
        """Return the local points to cut: in each part of `_by_stage`, those at the `ranks` of the violated ones."""
        stages, points = self.discrete.stages, [np.zeros(0, int)]
        if total(self.comm, len(excess)) < LARGE_STAGE * stages * self.rows.shape[1]:
            ranks = ranks[:: min(stages, STRIDE)]
        is_kept = isinstance(excess, np.ndarray) and not (excess > threshold).any()  # as most sides are, most times
        for first, stage_excess in () if is_kept else self._by_stage(excess):
            if len(violated := (stage_excess > threshold).nonzero()[0]):
                points.append(first + violated[np.argsort(-stage_excess[violated])[ranks[ranks < len(violated)]]])
        return np.concatenate(points)

    def _add_cuts(self, number: int, side: Side, points: Array) -> None:
        """Append the cutting planes of a `side` of term `number` at its local `points`. Collective."""
        counts, comm, stencil = self.comm.allgather(len(points)), self.comm, self.discrete.equation.stencil
        if not sum(counts):
            return
        self.known[side] = vectors.put(self.known[side], points, side.is_linear)
        matrix, bounds = side.cuts(points)
        # Each rank contributes separate cuts, except that all ranks contribute a part of a dense one.
        before = 0 if side.is_dense else sum(counts[: comm.rank])
        self.batches.append(Batch(number, len(self.rows) + before, matrix))
        starts = np.pad(matrix.indptr, (before, sum(counts) - before - matrix.shape[0]), "edge")
        placed = sp.csr_matrix((matrix.data, matrix.indices, starts), (sum(counts), matrix.shape[1]))
        on_state = comm.allreduce(side.rows.combined(placed))[:, stencil.offset : stencil.offset + stencil.size]
        rows, efforts = np.zeros((2, sum(counts), self.rows.shape[1]))
        rows[:, : self.responses.width], count = self.responses.left_multiply(on_state), self.responses.count
        self.effects = np.maximum(self.effects, np.abs(rows[:, : self.responses.width]).max(axis=0))
        for block, direct in zip((rows, efforts), side.rows.on_devices(count)) if side.rows.is_dense else ():
            block[:, :count] += comm.allreduce(placed @ direct)
        if columns := self.columns.get(number):
            rows[:, columns] = -gathered(comm, side.epigraph_coefficients(points, columns.stop - columns.start))
        upper = gathered(comm, bounds) - comm.allreduce(vectors.product(placed, self.idle[number]))
        self.add(rows, np.array([np.where(side.box[0] < 0, upper, -np.inf), upper]), efforts=efforts)

    def duals(self, prices: Array) -> Array:
        """Return the dual variables of all terms' local rows, given the multipliers `prices` of the leading cuts."""
        prices, indices, parts = np.pad(prices, (0, len(self.rows) - len(prices))), [np.zeros(0, int)], [np.zeros(0)]
        for batch in self.batches:
            indices.append(self.discrete.parts[batch.number].start + batch.matrix.indices.astype(int))
            parts.append(prices[batch.first + entry_rows(batch.matrix)] * batch.matrix.data)
        distinct, index = np.unique(np.concatenate(indices), return_inverse=True)
        return vectors.put(vectors.zeros_like(self.discrete.mass), distinct, np.bincount(index, np.concatenate(parts)))
