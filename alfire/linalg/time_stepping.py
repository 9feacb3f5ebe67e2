"""Solves the state and adjoint equations of many stages by time stepping.

Each stage depends only on earlier ones, except for the wrap-around of a periodic problem. The rows of stage `s` are

    weights[s] ((K_s + lead_s M_s) y_s + M_s (lags y)_s),

where `y_s` is the stage's state, `K_s` the matrix of the steady terms, `M_s` the capacity matrix, and
`lead_s y_s + (lags y)_s` the discrete time derivative. Arrays hold a rank's local entries of one stage after the other.
"""

from collections import defaultdict
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse.linalg import splu

from alfire.linalg.reduced_stepping import ReducedStepper
from alfire.linalg.sparse import Map, Stencil, from_rows, local_rows
from alfire.linalg.stack import Stack
from alfire.linalg.state import StateSolver
from alfire.linalg.trajectories import stacked
from alfire.support import vectors
from alfire.support.errors import Breakdown
from alfire.support.monitoring import call_monitor
from alfire.support.parallel import Array, gathered, largest, total

REPLICATE_BELOW = 3000  # vertices; each rank factorises a smaller matrix whole, as a distributed solve is all overhead
# The periodicity residual must fall to this fraction of its value for a zero initial state, within this many sweeps.
PERIODIC_RTOL, MAX_SWEEPS = 1e-13, 80
SupgTerm = tuple[float, Stencil, int]  # see `supg_terms` in StackedSolver


class StageSystem:
    """A square matrix of one stage, whose products and solver are set up at first use.

    Args:
        comm: the communicator.
        rows: the local rows, with global column indices.
        points: the coordinates of the local vertices.
        prefix: the PETSc options prefix.
        brief: whether so few stages use the matrix that a distributed symbolic analysis would not pay. Each rank then
            factorises the whole matrix.
        iterative: whether to solve by multigrid.
    """

    def __init__(
        self, comm: MPI.Comm, rows: sp.csr_matrix, points: Array, prefix: str, *, brief: bool, iterative: bool
    ) -> None:
        self.comm, self.rows, self.points, self.prefix = comm, rows, points, prefix
        self.iterative, self.is_replicated = iterative, not iterative and (brief or rows.shape[1] < REPLICATE_BELOW)

    @cached_property
    def matrix(self) -> PETSc.Mat:
        return from_rows(self.comm, self.rows)

    @cached_property
    def times(self) -> list[Callable[[Array], Array]]:
        """The products with the matrix and with its transpose, in this order."""
        if self.comm.size == 1:
            return [self.rows.dot, self.rows.T.dot]
        return [Map(self.matrix.mult, self.matrix), Map(self.matrix.multTranspose, self.matrix)]

    @cached_property
    def _solver(self) -> "StateSolver | _ReplicatedFactors":
        if self.is_replicated:
            return _ReplicatedFactors(self.comm, self.rows)
        stencil = Stencil(
            self.comm, self.points, self.rows, local_rows(self.matrix.transpose(PETSc.Mat())), constant=True
        )
        return StateSolver(stencil, self.prefix, iterative=self.iterative)

    @property
    def diagonal(self) -> Array:
        """The local entries of the diagonal. Collective."""
        first = self.comm.exscan(self.rows.shape[0]) or 0
        return self.rows.diagonal(first) if self.rows.shape[0] else np.zeros(0)

    def solve(self, rhs: Array, transpose: bool) -> Array:
        """Solve with the matrix or with its transpose."""
        return self._solver.solve(rhs, transpose=transpose)

    def solve_each(self, loads: Array) -> Array:
        """Solve with the matrix for each row of `loads`."""
        return self._solver.solve_each(loads)


class _ReplicatedFactors:
    """The LU factors of a whole matrix on every rank, with the interface of `StateSolver`."""

    def __init__(self, comm: MPI.Comm, rows: sp.csr_matrix) -> None:
        self.comm, self.local = comm, slice(first := comm.exscan(rows.shape[0]) or 0, first + rows.shape[0])
        whole = rows.tocsc() if comm.size == 1 else sp.vstack(comm.allgather(rows), "csc")
        try:
            self.factors = splu(whole, permc_spec="MMD_AT_PLUS_A")
        except RuntimeError:
            raise Breakdown("the operator is singular") from None

    def solve(self, rhs: Array, *, transpose: bool = False) -> Array:
        return self.factors.solve(gathered(self.comm, rhs), "T" if transpose else "N")[self.local]

    def solve_each(self, loads: Array) -> Array:
        return self.solve(loads.T).T


class TimeStepper:
    """Solves the state equation of one case forward in time, and its adjoint equation backward.

    Attributes:
        blocks: each stage's diagonal block `K_s + lead_s M_s`.
        masses: each stage's capacity matrix `M_s`. The list is empty for a steady case.
        lags: the coefficients of the other stages in each stage's time derivative. Entries above the diagonal are the
            wrap-around of a periodic problem.
        steady: for a periodic problem the steady matrix `K`, which preconditions the slow modes, and otherwise None.
        period: the length of the time span.
        masses_follow_states: whether `M_s` multiplies the state of the stage `s` in every row, as the derivative of an
            enthalpy does. Otherwise it multiplies every state in the rows of that stage.
        needs: for each stage, its row of `lags` as pairs of a stage and a coefficient.
    """

    def __init__(
        self,
        blocks: list[StageSystem],
        masses: list[StageSystem],
        lags: sp.csr_matrix,
        steady: StageSystem | None,
        period: float,
        masses_follow_states: bool = False,
    ) -> None:
        self.masses_follow_states = masses_follow_states
        self.blocks, self.masses, self.lags, self.steady, self.period = blocks, masses, lags, steady, period
        self.comm, parts = blocks[0].comm, (slice(*ends) for ends in zip(lags.indptr, lags.indptr[1:]))
        self.needs = [list(zip(lags.indices[part], lags.data[part])) for part in parts]

    @cached_property
    def needed_by(self) -> list[list[tuple[int, float]]]:
        """For each stage, its column of `lags` as pairs of a stage and a coefficient."""
        return [list(zip(column.indices, column.data)) for column in self.lags.T.tocsr()]

    @cached_property
    def reduced(self) -> ReducedStepper | None:
        """The stepper in a small basis, or None unless the problem has an initial state and constant matrices."""
        if self.steady is not None or not self.masses or len({*self.blocks, *self.masses}) > 2:
            return None
        return ReducedStepper(self.comm, self.blocks[0].solve_each, self.masses[0].times[0], self.needs)

    def times(self, values: vectors.Source, stage: int, transpose: bool) -> Array:
        """Return one stage of the product of the matrix, or its transpose, with the stacked vector `values(s)`."""
        product = self.blocks[stage].times[transpose](values(stage))
        if transpose:
            return product + sum(
                coefficient * self.masses[stage if self.masses_follow_states else s].times[1](values(s))
                for s, coefficient in self.needed_by[stage]
            )
        return product + self._lagged(stage, values) if self.needs[stage] else product

    def _lagged(self, stage: int, values: vectors.Source) -> Array:
        """Return the part of a stage's rows that comes from the `values` of the other stages."""
        if self.masses_follow_states:
            return sum(weight * self.masses[other].times[0](values(other)) for other, weight in self.needs[stage])
        return self.masses[stage].times[0](sum(weight * values(other) for other, weight in self.needs[stage]))

    def _propagate_adjoint(self, rows: Array, stage: int) -> None:
        """Subtract the coupling to a stage's adjoint from the right-hand sides of the stages that it depends on."""
        load = None if self.masses_follow_states else self.masses[stage].times[1](rows[stage])
        for other, coefficient in self.needs[stage]:
            rows[other] -= coefficient * (self.masses[other].times[1](rows[stage]) if load is None else load)

    def solve(self, rows: Array, transpose: bool) -> None:
        """Overwrite the right-hand side `rows`, one for each stage, with the solution."""
        wrapped = np.zeros(rows.shape[1])
        if self.steady is not None:
            wrapped = self._periodic_state(self._sweep(rows.copy(), wrapped, transpose), transpose)
        self._sweep(rows, wrapped, transpose)

    def _sweep(self, rows: Array, wrapped: Array, transpose: bool) -> Array:
        """Step once through all stages, and overwrite the right-hand side `rows` with the solution.

        `wrapped` is the assumed wrap-around: the state before the first stage, or for the adjoint an extra load on the
        last stage. Return the wrap-around that the sweep produces. The two agree for a periodic solution.
        """
        call_monitor()
        if transpose:
            last = rows[-1] = self.blocks[-1].solve(rows[-1] + wrapped, True)
            for stage in reversed(range(len(rows))):
                if stage < len(rows) - 1:
                    rows[stage] = self.blocks[stage].solve(rows[stage], True)
                if self.needs[stage]:
                    self._propagate_adjoint(rows, stage)
            wrapped_out, rows[-1] = rows[-1] - last, last
            return wrapped_out
        for stage, needs in enumerate(self.needs):
            if needs:
                rows[stage] -= self._lagged(stage, lambda other, stage=stage: rows[other] if other < stage else wrapped)  # type: ignore[misc]
            rows[stage] = self.blocks[stage].solve(rows[stage], False)
        return rows[-1].copy()

    def _periodic_state(self, residual: Array, transpose: bool) -> Array:
        """Return the wrap-around that a sweep reproduces, by the generalised conjugate residual method.

        `residual` is the result of a sweep from a wrap-around of 0. For a mode that decays by `exp(-z)` in a period,
        the inverse of the operator is `1 / (1 - exp(-z))`, or about `1 + 1/z`. Hence the preconditioner is
        `I + K^-1 M / period`.

        Raises:
            Breakdown: the iteration has not converged within `MAX_SWEEPS` sweeps.
        """
        assert self.steady is not None
        comm, mass = self.comm, self.masses[-1].times[transpose]
        wrapped, pairs, initial_square = 0 * residual, list[tuple[Array, Array]](), total(comm, residual @ residual)
        for _ in range(MAX_SWEEPS):
            if not total(comm, residual @ residual) > PERIODIC_RTOL**2 * initial_square:
                return wrapped
            slow = mass(self.steady.solve(residual, True)) if transpose else self.steady.solve(mass(residual), False)
            step = residual + slow / self.period
            change = step - self._sweep(np.zeros((len(self.blocks), len(residual))), step, transpose)
            for earlier_step, earlier_change in pairs:
                coefficient = total(comm, change @ earlier_change)
                step, change = step - coefficient * earlier_step, change - coefficient * earlier_change
            length = total(comm, change @ change) ** 0.5
            pairs.append((step / length, change / length))
            coefficient = total(comm, residual @ pairs[-1][1])
            wrapped, residual = wrapped + coefficient * pairs[-1][0], residual - coefficient * pairs[-1][1]
        raise Breakdown("no periodic state was found")


class StackedSolver:
    """Solves the equation of all cases and stages, with the interface of `StateSolver`.

    The class also stands in for the `Stencil` of that equation, where the matrix is too large to assemble.

    Attributes:
        steppers: the time stepper of each case.
        weights: the factor on each stage's rows.
        factor: a further factor on the whole matrix, from the scaling of the equation.
        stack: the layout of the vectors.
        supg_terms: for each stage, the fraction of a control field's load that it receives, the stencil with its `T`,
            and the stage at which that field is stored.
    """

    constant, curved, has_supg, revision = True, False, False, 0

    def __init__(self, steppers: list[TimeStepper], weights: Array, stack: Stack, supg_terms: list[SupgTerm]) -> None:
        self.steppers, self.weights, self.stack, first = steppers, weights, stack, steppers[0].blocks[0]
        self.comm, self.factor, self.version, self.dimension = first.comm, 1.0, 0, first.points.shape[1]
        self.vertices, self.stages_per_case, self.supg_terms = first.rows.shape[0], len(steppers[0].blocks), supg_terms
        self.size, self.columns = (len(weights) * count for count in first.rows.shape)
        self.offset = self.comm.exscan(self.size) or 0
        self.times = {"K": partial(self._times, transpose=False), "KT": partial(self._times, transpose=True)}

    def replace_steppers(self, steppers: list[TimeStepper]) -> None:
        """Replace the time steppers by the ones of a new linearisation."""
        self.steppers = steppers

    def set_factor(self, factor: float) -> None:
        """Set the factor by which the equation's scaling multiplies the time steppers' matrices."""
        self.factor = factor

    def _times(self, values: Array, transpose: bool) -> Array:
        """Return the product of the matrix, or its transpose, with a stacked vector."""
        rows, steppers, factors = self.stack.rows(values), self.steppers, self.factor * self.weights

        def product(stage: int) -> Array:
            case, within = divmod(stage, self.stages_per_case)
            first = stage - within
            if transpose:
                return steppers[case].times(lambda s: factors[first + s] * rows[first + s], within, True)
            return factors[stage] * steppers[case].times(lambda s: rows[first + s], within, False)

        return self.stack.from_stages(self.vertices, product, costly=True)

    def correction(self, residual: Array, *, transpose: bool = False) -> Array:
        """Solve for a correction. It is stored in single precision if `stack.is_long`, unless time is periodic."""
        use_single = self.stack.is_long and self.steppers[0].steady is None
        return self.solve(residual, transpose=transpose, kind=np.float32 if use_single else float)

    def solve(self, rhs: Array, *, transpose: bool = False, kind: type = float) -> Array:
        """Solve with the matrix or its transpose, and store the solution with the dtype `kind`, or in a basis.

        Raises:
            Breakdown: the matrix is singular, or no periodic solution was found.
        """
        if not transpose and (in_basis := self._solve_in_basis(rhs)) is not None:
            return in_basis
        solution, factors = (
            vectors.dense(rhs, kind, copy=True).reshape(len(self.weights), self.vertices),
            self.factor * self.weights,
        )
        if not transpose:
            solution /= factors[:, None]
        for stepper, case_rows in zip(self.steppers, np.split(solution, len(self.steppers))):
            stepper.solve(case_rows, transpose)
        if transpose:
            solution /= factors[:, None]
        if largest(self.comm, [solution.max(initial=0), -solution.min(initial=0)]) == np.inf:
            raise Breakdown("the operator is singular")
        return self.stack.from_rows(solution)

    def _solve_in_basis(self, rhs: Array) -> Array | None:
        """Solve for a right-hand side that is a sum of a few fields times functions of time. Else return None."""
        # With a small matrix, a step in the basis costs as much as a solve.
        if any(stepper.reduced is None or stepper.blocks[0].is_replicated for stepper in self.steppers):
            return None
        rows, factors, by_case = self.stack.rows(rhs), self.factor * self.weights, []
        for stepper, stages in zip(self.steppers, np.split(np.arange(len(factors)), len(self.steppers))):
            assert stepper.reduced is not None
            if (found := stepper.reduced.solve_separable(rows[stage] / factors[stage] for stage in stages)) is None:
                return None
            by_case.append(found)
        return stacked(self.stack, by_case)

    def solve_each(self, loads: Array) -> Array:
        """Return `solve` of each row of `loads`. On one rank, small stages take all of them in one sweep."""
        is_small = all(block.is_replicated for stepper in self.steppers for block in stepper.blocks)
        if self.comm.size > 1 or not is_small or self.steppers[0].steady is not None:
            return np.array([vectors.dense(self.solve(load)) for load in loads])
        columns = np.transpose(loads).reshape(len(self.weights), self.vertices, len(loads))
        columns = columns / (self.factor * self.weights)[:, None, None]
        for stepper, of_case in zip(self.steppers, np.split(columns, len(self.steppers))):
            stepper.solve(of_case, False)
        if np.isinf(columns).any():
            raise Breakdown("the operator is singular")
        return np.ascontiguousarray(columns.reshape(self.size, len(loads)).T)

    def supg_term(self, load: Array) -> Array:
        """Return `T load`, which distributes each control interval's field over the stages of that interval."""
        rows = self.stack.rows(load)

        def stage_load(stage: int) -> Array:
            share, stencil, source = self.supg_terms[stage]
            return share * stencil.supg_term(rows[source])

        return self.stack.from_stages(self.vertices, stage_load, costly=True)

    def at_controls(self, adjoint: Array) -> Array:
        """Return `T^T adjoint`, which sums each control interval's adjoints at the stage that stores its field."""
        rows, stages_of_source = self.stack.rows(adjoint), defaultdict[int, list[int]](list)
        for stage, (_, _, source) in enumerate(self.supg_terms):
            stages_of_source[source].append(stage)

        def interval_adjoint(source: int) -> Array:
            parts = (
                self.supg_terms[s][0] * self.supg_terms[s][1].at_controls(rows[s]) for s in stages_of_source[source]
            )
            return sum(parts, np.zeros(self.vertices))

        return self.stack.from_stages(self.vertices, interval_adjoint, costly=True)

    def forget(self) -> None:
        """Do nothing. Rescaling changes only `factor`, so the factorisations of the stages stay valid."""

    def scale(self, factor: float) -> None:
        """Multiply the matrix by `factor`."""
        self.factor, self.version = self.factor * factor, self.version + 1

    @property
    def diagonal(self) -> Array:
        """The diagonal of the matrix, as a stacked vector."""
        blocks = [block for stepper in self.steppers for block in stepper.blocks]
        diagonals = {block: block.diagonal for block in dict.fromkeys(blocks)}
        factors = self.factor * self.weights
        return self.stack.from_stages(self.vertices, lambda stage: factors[stage] * diagonals[blocks[stage]])
