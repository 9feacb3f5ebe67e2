"""The rows of the devices' program: those of a term's sides that some strengths have broken."""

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
from alfire.support.parallel import Array, gathered

# Broken places are taken by their ranks, from the worst. Its neighbours come next, so most ranks are skipped.
WORST, SPREAD_OUT = np.arange(3), np.unique(np.append(0, 1.6 ** np.arange(40)).astype(int))
STRIDE = 6  # of those ranks, each of many stages takes one in so many


@dataclass(frozen=True)
class Batch:
    """The program's rows from `first` on are `matrix` times this rank's rows of the term of this `number`."""

    number: int
    first: int
    matrix: sp.csr_matrix


class Cuts:
    """The same on every rank: `limits[0] <= rows @ s + efforts @ |s| <= limits[1]`, each within its `give`.

    The first unknowns `s` weigh the `responses`, the first of which are the devices'. The last are the terms' levels.
    `idle` has the terms' values where `s` is 0. `effects` has the most that each response moves a row.
    """

    def __init__(self, discrete: DiscreteProblem, responses: Responses, idle: list[Array]) -> None:
        self.discrete, self.comm, self.responses, self.idle = discrete, discrete.comm, responses, idle
        width = responses.width
        self.columns = {
            number: slice(width + own.start, width + own.stop) for number, own in discrete.epigraphs.items()
        }
        self.rows, self.efforts = np.zeros((2, 0, width + len(discrete.epigraph_costs)))
        self.limits, self.give, self.batches = np.zeros((2, 0)), np.zeros(0), list[Batch]()
        self.effects = np.zeros(width)
        self.sides = [
            (number, side.measured())
            for number, term in enumerate(discrete.terms)
            if term.hard or term.epigraph_cost is not None
            for side in term.sides()
        ]
        self.known = {side: vectors.zeros_like(side.mass, bool) for _, side in self.sides}  # the rows that are in

    def add(self, rows: Array, limits: Array, give: Array | float = 1.0, efforts: Array | float = 0.0) -> None:
        self.rows, self.limits = np.vstack([self.rows, rows]), np.hstack([self.limits, limits])
        self.efforts = np.vstack([self.efforts, np.broadcast_to(efforts, rows.shape)])
        self.give = np.append(self.give, np.broadcast_to(give, len(rows)))

    def begin(self) -> None:
        """With the wide rows, and the worst under each level, which would else have no floor."""
        for number, side in self.sides:
            if side.is_dense or side.epigraph_coefficient:
                excess = side.excess(self.idle[number], self._epigraphs(number, None))
                self._cut(number, side, np.array([excess.argmax()] if len(excess) else [], int))

    def add_active(self, duals: Array) -> Array:
        """Add the rows on which the terms' `duals` act, as tangents at the `idle` values. Returns their prices."""
        discrete, prices = self.discrete, [np.zeros(0)]
        for number, side in self.sides:
            side.excess(self.idle[number], self._epigraphs(number, None))  # a curved side takes its normals here
            along = side.prices(duals[discrete.parts[number]])
            active = np.abs(along) > 0 if np.all(side.box[0] < 0) else along > 0
            places = np.concatenate([first + np.flatnonzero(part) for first, part in self._by_stage(active)])
            self._cut(number, side, places)
            prices.append(gathered(self.comm, vectors.dense(along[places])))
        return np.concatenate(prices)

    def _by_stage(self, values: Array) -> Iterator[tuple[int, Array]]:
        """Yield about an equal part of the values for each stage, with the index of its first."""
        stages = self.discrete.stages
        for first, last in pairwise(-(-np.arange(stages + 1) * len(values) // stages)):
            yield first, vectors.dense(values[first:last])

    def _epigraphs(self, number: int, unknowns: Array | None) -> Array | float:
        """Of a term, by default the best for its `idle` values."""
        if number not in self.columns:
            return 0.0
        return (
            self.discrete.terms[number].epigraphs(self.idle[number])
            if unknowns is None
            else unknowns[self.columns[number]]
        )

    def learn(self, values: list[Array], unknowns: Array, tolerance: float, ranks: Array, miss: float = 0.0) -> bool:
        """Add rows that the terms' `values` break by more than a known `miss`. Returns whether there were any."""
        before, least = len(self.rows), tolerance + miss
        for number, side in self.sides:
            excess = side.excess(values[number], self._epigraphs(number, unknowns))
            excess = np.abs(excess) if np.all(side.box[0] < 0) else excess
            excess = vectors.where(self.known[side], -np.inf, excess)
            chosen = np.flatnonzero(excess > least) if side.is_dense else self._chosen(excess, least, ranks)
            self._cut(number, side, chosen)
        return len(self.rows) > before

    def _chosen(self, excess: Array, least: float, ranks: Array) -> Array:
        """Each stage has about an equal part of the places, and gets a few rows of its own."""
        stages, found = self.discrete.stages, []
        ranks = ranks if stages == 1 else ranks[:: min(stages, STRIDE)]
        for first, own in self._by_stage(excess):
            broken = np.flatnonzero(own > least)
            found.append(first + broken[np.argsort(-own[broken])[ranks[ranks < len(broken)]]])
        return np.concatenate(found)

    def _cut(self, number: int, side: Side, places: Array) -> None:
        counts, comm, stencil = self.comm.allgather(len(places)), self.comm, self.discrete.equation.stencil
        if not sum(counts):
            return
        self.known[side] = vectors.put(self.known[side], places, side.flat)
        matrix, bounds = side.cuts(places)
        # Each rank has its own cuts, or its own part of a wide one.
        before = 0 if side.is_dense else sum(counts[: comm.rank])
        self.batches.append(Batch(number, len(self.rows) + before, matrix))
        starts = np.pad(matrix.indptr, (before, sum(counts) - before - matrix.shape[0]), "edge")
        placed = sp.csr_matrix((matrix.data, matrix.indices, starts), (sum(counts), matrix.shape[1]))
        on_state = comm.allreduce(side.rows.combined(placed))[:, stencil.offset : stencil.offset + stencil.size]
        rows, efforts = np.zeros((2, sum(counts), self.rows.shape[1]))
        rows[:, : self.responses.width], count = self.responses.seen(on_state), self.responses.count
        self.effects = np.maximum(self.effects, np.abs(rows[:, : self.responses.width]).max(axis=0))
        for whole, own in zip((rows, efforts), side.rows.on_devices(count)) if side.rows.is_dense else ():
            whole[:, :count] += comm.allreduce(placed @ own)
        if own := self.columns.get(number):
            rows[:, own] = -gathered(comm, side.epigraph_coefficients(places, own.stop - own.start))
        upper = gathered(comm, bounds) - comm.allreduce(vectors.product(placed, self.idle[number]))
        self.add(rows, np.array([np.where(side.box[0] < 0, upper, -np.inf), upper]), efforts=efforts)

    def duals(self, prices: Array) -> Array:
        """Those of all terms' rows, for the prices of the first rows here."""
        prices, places, parts = np.pad(prices, (0, len(self.rows) - len(prices))), [np.zeros(0, int)], [np.zeros(0)]
        for batch in self.batches:
            places.append(self.discrete.parts[batch.number].start + batch.matrix.indices.astype(int))
            parts.append(prices[batch.first + entry_rows(batch.matrix)] * batch.matrix.data)
        met, index = np.unique(np.concatenate(places), return_inverse=True)
        return vectors.put(vectors.zeros_like(self.discrete.mass), met, np.bincount(index, np.concatenate(parts)))
