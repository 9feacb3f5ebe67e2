"""A state system of many stages, each of which needs only those before it, but for a period's wrap-around.

The rows of stage `s` are `weights[s] ((K_s + lead M_s) y_s + M_s (lags y)_s)`. Arrays have a rank's own entries of one
stage after the other.
"""

from collections import defaultdict
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse.linalg import splu

from alfire.linalg.sparse import Map, Stencil, from_rows, local_rows
from alfire.linalg.stack import Stack
from alfire.linalg.state import StateSolver
from alfire.support import vectors
from alfire.support.errors import Breakdown
from alfire.support.monitoring import call_monitor
from alfire.support.parallel import Array, gathered, largest, total

SMALL = 3000  # vertices. With fewer, each rank factorises the whole matrix: a distributed solve is all overhead.
# A period closes to this share of the miss of a cold start, within so many sweeps.
CLOSED, MOST_SWEEPS = 1e-13, 80
SupgTerm = tuple[float, Stencil, int]


class StageSystem:
    """This rank's `rows` of a square matrix. One that serves few stages is `brief`, and no plan for it would pay."""

    def __init__(
        self, comm: MPI.Comm, rows: sp.csr_matrix, points: Array, prefix: str, *, brief: bool, iterative: bool
    ) -> None:
        self.comm, self.rows, self.points, self.prefix = comm, rows, points, prefix
        self.iterative, self.whole = iterative, not iterative and (brief or rows.shape[1] < SMALL)

    @cached_property
    def matrix(self) -> PETSc.Mat:
        return from_rows(self.comm, self.rows)

    @cached_property
    def times(self) -> list[Callable[[Array], Array]]:
        """With the matrix, and with its transpose."""
        if self.comm.size == 1:
            return [self.rows.dot, self.rows.T.dot]
        return [Map(self.matrix.mult, self.matrix), Map(self.matrix.multTranspose, self.matrix)]

    @cached_property
    def solve(self) -> Callable[[Array, bool], Array]:
        comm, rows = self.comm, self.rows
        if not self.whole:
            stencil = Stencil(comm, self.points, rows, local_rows(self.matrix.transpose(PETSc.Mat())), constant=True)
            solver = StateSolver(stencil, self.prefix, iterative=self.iterative)
            return lambda right, transpose: solver.solve(right, transpose=transpose)
        own = slice(first := comm.exscan(rows.shape[0]) or 0, first + rows.shape[0])
        try:
            factors = splu(sp.vstack(comm.allgather(rows), "csc"), permc_spec="MMD_AT_PLUS_A")
        except RuntimeError:
            raise Breakdown("the operator is singular") from None
        return lambda right, transpose: factors.solve(gathered(comm, right), "T" if transpose else "N")[own]


class TimeStepper:
    """The stages of one case. `lags` above the diagonal close a period, whose slow modes the `steady` block has."""

    def __init__(
        self,
        blocks: list[StageSystem],
        masses: list[StageSystem],
        lags: sp.csr_matrix,
        steady: StageSystem | None,
        period: float,
    ) -> None:
        self.blocks, self.masses, self.lags, self.steady, self.period = blocks, masses, lags, steady, period
        self.comm, parts = blocks[0].comm, (slice(*ends) for ends in zip(lags.indptr, lags.indptr[1:]))
        self.needs = [list(zip(lags.indices[part], lags.data[part])) for part in parts]

    @cached_property
    def needed_by(self) -> list[list[tuple[int, float]]]:
        return [list(zip(column.indices, column.data)) for column in self.lags.T.tocsr()]

    def times(self, values: vectors.Source, stage: int, transpose: bool) -> Array:
        """One stage's rows of the product."""
        found = self.blocks[stage].times[transpose](values(stage))
        if transpose:
            return found + sum(share * self.masses[s].times[1](values(s)) for s, share in self.needed_by[stage])
        if needs := self.needs[stage]:
            found += self.masses[stage].times[0](sum(share * values(other) for other, share in needs))
        return found

    def _hand_back(self, into: Array, stage: int) -> None:
        force = self.masses[stage].times[1](into[stage])
        for other, share in self.needs[stage]:
            into[other] -= share * force

    def solve(self, found: Array, transpose: bool) -> None:
        """In place of the right-hand side."""
        wrapped = np.zeros(found.shape[1])
        if self.steady is not None:
            wrapped = self._closing(self._sweep(found.copy(), wrapped, transpose), transpose)
        self._sweep(found, wrapped, transpose)

    def _sweep(self, found: Array, wrapped: Array, transpose: bool) -> Array:
        """In place, with what the wrap-around carries into the sweep. Returns what it would have to carry."""
        call_monitor()
        if transpose:
            last = found[-1] = self.blocks[-1].solve(found[-1] + wrapped, True)
            for stage in reversed(range(len(found))):
                if stage < len(found) - 1:
                    found[stage] = self.blocks[stage].solve(found[stage], True)
                if self.needs[stage]:
                    self._hand_back(found, stage)
            miss, found[-1] = found[-1] - last, last
            return miss
        for stage, needs in enumerate(self.needs):
            if needs:
                earlier = sum(share * (found[other] if other < stage else wrapped) for other, share in needs)
                found[stage] -= self.masses[stage].times[0](earlier)
            found[stage] = self.blocks[stage].solve(found[stage], False)
        return found[-1].copy()

    def _closing(self, miss: Array, transpose: bool) -> Array:
        """By the generalised conjugate residual method. A mode that decays by `exp(-z)` needs about `1 + 1/z`."""
        assert self.steady is not None
        comm, mass = self.comm, self.masses[-1].times[transpose]
        wrapped, pairs, size = 0 * miss, list[tuple[Array, Array]](), total(comm, miss @ miss)
        for _ in range(MOST_SWEEPS):
            if not total(comm, miss @ miss) > CLOSED**2 * size:
                return wrapped
            slow = mass(self.steady.solve(miss, True)) if transpose else self.steady.solve(mass(miss), False)
            step = miss + slow / self.period
            change = step - self._sweep(np.zeros((len(self.blocks), len(miss))), step, transpose)
            for earlier, its in pairs:
                share = total(comm, change @ its)
                step, change = step - share * earlier, change - share * its
            length = total(comm, change @ change) ** 0.5
            pairs.append((step / length, change / length))
            share = total(comm, miss @ pairs[-1][1])
            wrapped, miss = wrapped + share * pairs[-1][0], miss - share * pairs[-1][1]
        raise Breakdown("no periodic state was found")


class StackedSolver:
    """It solves with all the cases' `steppers`, times `factor`, and stands for a stencil that is too large to be made.

    `supg_terms` has each stage's share of a control field's load, its stencil, and the stage that holds it.
    """

    constant, curved, has_supg, revision = True, False, False, 0

    def __init__(self, steppers: list[TimeStepper], weights: Array, stack: Stack, supg_terms: list[SupgTerm]) -> None:
        self.steppers, self.weights, self.stack, first = steppers, weights, stack, steppers[0].blocks[0]
        self.comm, self.factor, self.version, self.dimension = first.comm, 1.0, 0, first.points.shape[1]
        self.vertices, self.each, self.supg_terms = first.rows.shape[0], len(steppers[0].blocks), supg_terms
        self.size, self.columns = (len(weights) * count for count in first.rows.shape)
        self.offset = self.comm.exscan(self.size) or 0
        self.times = {"K": partial(self._times, transpose=False), "KT": partial(self._times, transpose=True)}

    def replace_steppers(self, steppers: list[TimeStepper]) -> None:
        """Take the time stepping of a new linearisation."""
        self.steppers = steppers

    def set_factor(self, factor: float) -> None:
        """Set the factor by which the equation's scaling multiplies the marches' matrices."""
        self.factor = factor

    def _times(self, values: Array, transpose: bool) -> Array:
        rows, steppers, factors = self.stack.rows(values), self.steppers, self.factor * self.weights

        def product(stage: int) -> Array:
            case, within = divmod(stage, self.each)
            first = stage - within
            if transpose:
                return steppers[case].times(lambda s: factors[first + s] * rows[first + s], within, True)
            return factors[stage] * steppers[case].times(lambda s: rows[first + s], within, False)

        return self.stack.of(self.vertices, product, costly=True)

    def correction(self, residual: Array, *, transpose: bool = False) -> Array:
        """A long one is held in single precision, unless a period has to close."""
        short = self.stack.is_long and self.steppers[0].steady is None
        return self.solve(residual, transpose=transpose, kind=np.float32 if short else float)

    def solve(self, right: Array, *, transpose: bool = False, kind: type = float) -> Array:
        found, factors = (
            vectors.dense(right, kind, copy=True).reshape(len(self.weights), self.vertices),
            self.factor * self.weights,
        )
        if not transpose:
            found /= factors[:, None]
        for march, own in zip(self.steppers, np.split(found, len(self.steppers))):
            march.solve(own, transpose)
        if transpose:
            found /= factors[:, None]
        if largest(self.comm, [found.max(initial=0), -found.min(initial=0)]) == np.inf:
            raise Breakdown("the operator is singular")
        return self.stack.holding(found)

    def supg_term(self, load: Array) -> Array:
        rows = self.stack.rows(load)

        def own(stage: int) -> Array:
            share, stencil, source = self.supg_terms[stage]
            return share * stencil.supg_term(rows[source])

        return self.stack.of(self.vertices, own, costly=True)

    def at_controls(self, adjoint: Array) -> Array:
        rows, served = self.stack.rows(adjoint), defaultdict[int, list[int]](list)
        for stage, (_, _, source) in enumerate(self.supg_terms):
            served[source].append(stage)

        def own(source: int) -> Array:
            parts = (self.supg_terms[s][0] * self.supg_terms[s][1].at_controls(rows[s]) for s in served[source])
            return sum(parts, np.zeros(self.vertices))

        return self.stack.of(self.vertices, own, costly=True)

    def forget(self) -> None:
        """The blocks keep their own units."""

    def scale(self, factor: float) -> None:
        self.factor, self.version = self.factor * factor, self.version + 1

    @property
    def diagonal(self) -> Array:
        first, blocks = self.offset // self.weights.size, [block for march in self.steppers for block in march.blocks]
        own = {block: block.rows.diagonal(first) if block.rows.shape[0] else np.zeros(0) for block in set(blocks)}
        factors = self.factor * self.weights
        return self.stack.of(self.vertices, lambda stage: factors[stage] * own[blocks[stage]])
