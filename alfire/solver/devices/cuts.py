"""The rows of the devices' program: those of a term's sides that some strengths have broken."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from alfire.core.discrete import Discrete
from alfire.core.sides import Side
from alfire.support.parallel import Array, gathered

# Broken places are taken by their ranks, from the worst. Its neighbours come next, so most ranks are skipped.
WORST, SPREAD_OUT = np.arange(3), np.unique(np.append(0, 1.6 ** np.arange(40)).astype(int))


@dataclass(frozen=True)
class Batch:
    """The program's rows from `first` on are `matrix` times this rank's rows of the term of this `number`."""

    number: int
    first: int
    matrix: sp.csr_matrix


class Cuts:
    """The same on every rank: `limits[0] <= rows @ s + efforts @ |s| <= limits[1]`, each within its `give`.

    The first unknowns `s` weigh the responses `Z`, the first `count` of which are the devices'. The last are the levels
    of the terms in `levelled`. `idle` has the terms' values where `s` is 0.
    """

    def __init__(self, discrete: Discrete, Z: Array, count: int, idle: list[Array], levelled: list[int]) -> None:
        self.discrete, self.comm, self.Z, self.count, self.idle = discrete, discrete.comm, Z, count, idle
        self.columns = {number: Z.shape[1] + own for own, number in enumerate(levelled)}
        self.rows, self.efforts = np.zeros((2, 0, Z.shape[1] + len(levelled)))
        self.limits, self.give, self.batches = np.zeros((2, 0)), np.zeros(0), list[Batch]()
        self.sides = [
            (number, side, np.zeros(len(side.mass), bool))
            for number, term in enumerate(discrete.terms)
            if term.hard or term.level_cost is not None
            for side in term.sides()
        ]
        self.matrices = {number: side.rows.matrix() for number, side, _ in self.sides}

    def add(self, rows: Array, limits: Array, give: Array | float = 1.0, efforts: Array | float = 0.0) -> None:
        self.rows, self.limits = np.vstack([self.rows, rows]), np.hstack([self.limits, limits])
        self.efforts = np.vstack([self.efforts, np.broadcast_to(efforts, rows.shape)])
        self.give = np.append(self.give, np.broadcast_to(give, len(rows)))

    def begin(self) -> None:
        """With the wide rows, and the worst under each level, which would else have no floor."""
        for number, side, known in self.sides:
            if side.wide or side.lift:
                excess = side.excess(self.idle[number], self.discrete.terms[number].level(self.idle[number]))
                self._cut(number, side, known, np.argsort(-excess)[:1])

    def learn(self, values: list[Array], unknowns: Array, tolerance: float, ranks: Array, miss: float = 0.0) -> bool:
        """Add rows that the terms' `values` break by more than a known `miss`. Returns whether there were any."""
        before = len(self.rows)
        for number, side, known in self.sides:
            excess = side.excess(values[number], unknowns[self.columns[number]] if side.lift else 0.0)
            excess = np.abs(excess) if np.all(side.box[0] < 0) else excess
            broken = np.flatnonzero((excess > tolerance + miss) & ~known)
            self._cut(number, side, known, broken[np.argsort(-excess[broken])[ranks[ranks < len(broken)]]])
        return len(self.rows) > before

    def _cut(self, number: int, side: Side, known: Array, places: Array) -> None:
        counts, comm, first = self.comm.allgather(len(places)), self.comm, self.discrete.equation.stencil.offset
        if not sum(counts):
            return
        known[places] = side.flat
        matrix, bounds = side.cuts(places)
        # Each rank has its own cuts, or its own part of a wide one.
        before = 0 if side.wide else sum(counts[: comm.rank])
        self.batches.append(Batch(number, len(self.rows) + before, matrix))
        placed = sp.eye(sum(counts), matrix.shape[0], -before, format="csr") @ matrix
        on_state = comm.allreduce(placed @ self.matrices[number])[:, first : first + len(self.Z)]
        rows, efforts = np.zeros((2, sum(counts), self.rows.shape[1]))
        rows[:, : self.Z.shape[1]] = comm.allreduce(on_state @ self.Z)
        if side.rows.wide:
            rows[:, : self.count] += side.sign * comm.bcast(side.rows.on_control)
            efforts[:, : self.count] = side.sign * side.rows.on_effort
        if side.lift:
            rows[:, self.columns[number]] = -side.lift
        upper = gathered(comm, bounds) - comm.allreduce(placed @ self.idle[number])
        self.add(rows, np.array([np.where(side.box[0] < 0, upper, -np.inf), upper]), efforts=efforts)

    def masses(self, prices: Array) -> Array:
        """Those of all terms' rows, for the prices of the first rows here."""
        masses, prices = np.zeros(len(self.discrete.mass)), np.pad(prices, (0, len(self.rows) - len(prices)))
        for batch in self.batches:
            masses[self.discrete.parts[batch.number]] += prices[batch.first :][: batch.matrix.shape[0]] @ batch.matrix
        return masses
