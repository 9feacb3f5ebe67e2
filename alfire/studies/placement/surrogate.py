"""A surrogate model for evaluating many layouts quickly.

It is the problem linearised at the relaxation's optimum, and replicated on every rank with a serial factorisation.
"""

from dataclasses import fields, replace
from functools import cached_property, lru_cache

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from mpi4py import MPI

from alfire.core.rows import ConstraintGradients, Curvature, Index, Rows
from alfire.core.terms import ON_EVERY_RANK, Squares, Term
from alfire.discretisation.model_quantity import ModelQuantity
from alfire.linalg.serial_factors import SerialFactors
from alfire.linalg.sparse import entry_rows
from alfire.mesh.root import RootMesh
from alfire.studies.placement.intervals import ControlIntervals
from alfire.studies.run import Run
from alfire.support.parallel import Array, gathered

RESPONSES_KEPT = 400  # the size of the cache of `Surrogate.response`
MAX_READINGS = 2000  # each sensor reading costs a solve, and stores a number for each vertex
INDEPENDENCE_ANGLE = 1e-5  # a balance equation within this angle of the others' span is redundant


class ReplicatedRows(Rows):
    """A term's rows from all ranks, with the values `rows @ y + direct @ load + offset`.

    `y` is the state at the free nodes, and `load` is the load vector of `Surrogate`. `direct` is None if it is 0.
    """

    def __init__(self, rows: sp.csr_matrix, offset: Array, direct: sp.csr_matrix | None) -> None:
        self.comm, self.size, self.rows, self.offset, self.direct = MPI.COMM_SELF, len(offset), rows, offset, direct

    def change(self, y: Array, amounts: Array | float, efforts: Array | float) -> Array:
        return self.rows @ y + (0.0 if self.direct is None else self.direct @ amounts)

    def add_gradients(self, constraint_gradients: ConstraintGradients, duals: Array, at: Index = slice(None)) -> None:
        duals = self.scattered(duals, at)
        constraint_gradients.state += duals @ self.rows
        constraint_gradients.control = constraint_gradients.control + (
            0.0 if self.direct is None else duals @ self.direct
        )

    def add_curvature(self, curvature: Curvature, weights: Array) -> None:
        """Do nothing, because SLSQP uses no second derivatives."""

    def matrix(self) -> sp.csr_matrix:
        return self.rows


class Surrogate:
    """Maps a load vector to the state, the goals and the limits, all nondimensional. Limits on the effort are omitted.

    A load vector has the loads at the mesh's vertices for one control interval after another, followed by the state's
    constant on each pure Neumann component. Construction is collective, but evaluation is not.

    Attributes:
        shape: the numbers of control intervals and of vertices.
        size: the length of a load vector.
        neumann_count: the number of pure Neumann components.
        free: the vertices without a Dirichlet condition.
        loading: the matrix that maps a load vector to the state equation's right-hand side.
        unloaded_state: the state for a load of 0.
        convex_load: the relaxation's optimal load, with a row for each control interval.
        balances, needed: the balance equations `balances @ load = needed`. They are the compatibility conditions of the
            Neumann components, and the net totals of the intervals.
        terms: the state bounds, followed by the other goals and limits.
        sides: the terms' families of inequalities, each with the index of its term.
        scale: the state's scale, by which violations are divided.
        response: a cached version of `_response`.
    """

    def __init__(self, run: Run, root: RootMesh, control_intervals: ControlIntervals) -> None:
        model, discrete, iterate, comm = run.model, run.discrete, run.verdict().iterate, run.comm
        self.scaling, self.comm, self.root, self.grid = discrete.scaling, comm, root, model.grid
        self.shape = (self.grid.interval_count, len(root.points))
        equation, null_space = model.equation, model.equation.null_space
        discrete.linearise(iterate.y)
        numbers = (self.shape[1] * np.arange(self.grid.count)[:, None] + root.numbers).ravel()[model.data.free]
        self.order = order = np.argsort(gathered(comm, numbers))
        self.stage, vertex = np.divmod(self._replicated(numbers), self.shape[1])
        self.free = np.unique(vertex)
        rows = (equation.stencil if null_space is None else null_space.grounded).rows("K")
        self.factors = SerialFactors(sp.vstack(comm.allgather(rows), "csr")[order][:, order], self.grid.count)
        self.neumann_count = 0 if null_space is None else null_space.count
        springs = [
            self._replicated(null_space.springs * null_space.spread(component))
            for component in np.eye(self.neumann_count)
            if null_space
        ]
        entries = self.grid.interval[self.stage] * self.shape[1] + vertex
        stage_weights = (self.grid.weight / self.grid.interval_weight[self.grid.interval])[self.stage]
        spread = sp.csr_matrix(
            (stage_weights, entries, np.arange(len(entries) + 1)), (len(entries), np.prod(self.shape))
        )
        self.loading = sp.hstack([spread, np.reshape(springs, (-1, len(entries))).T], "csr")
        self.loading_transposed = self.loading.T
        self.size, load = self.loading.shape[1], self._replicated(discrete.load(iterate.u))
        amounts = self._replicated(discrete.control.weights * iterate.u)
        self.convex_load = np.bincount(entries, amounts, spread.shape[1]).reshape(self.shape)
        self.unloaded_state = self._replicated(iterate.y) - self.factors.solve(load)
        self.observed, self.target = self._replicated(discrete.observed), self._replicated(discrete.target)
        self._build_balances([self.factors.solve_transposed(spring) for spring in springs], load, control_intervals)
        self.terms = [self._replicated_term(discrete.bounds, None)]
        self.terms += [
            self._replicated_term(term, self._feedthrough(quantity))
            for quantity, term in run.formulation.owners
            if isinstance(quantity, ModelQuantity)
        ]
        self.epigraph_costs = np.array([cost for term in self.terms for cost in term.epigraph_costs], float)
        self.epigraph_indices = np.split(
            np.arange(len(self.epigraph_costs)), np.cumsum([len(t.epigraph_costs) for t in self.terms])
        )
        self.sides = [
            (number, side.in_distance_form())
            for number, term in enumerate(self.terms)
            if term.is_limit or term.epigraph_costs
            for side in term.sides()
        ]
        self.side_offsets = np.cumsum([0, *(len(side.mass) for _, side in self.sides)])
        # The relaxation's state may be 0 if its net total was dropped. A layout must meet that total, so its state is
        # not 0.
        self.scale = discrete.state_scale(iterate.y) or 1.0
        self.response = lru_cache(RESPONSES_KEPT)(self._response)

    def _replicated(self, values: Array) -> Array:
        """Gather a distributed vector onto every rank, in the surrogate's ordering."""
        return gathered(self.comm, values)[self.order]

    def _build_balances(self, modes: list[Array], load: Array, control_intervals: ControlIntervals) -> None:
        """Set `balances` and `needed` to a linearly independent set of balance equations, as SLSQP requires.

        A net total may coincide with a Neumann component's compatibility condition, and several cases may have the same
        equation. `modes` span the left null space of the state equation, and `load` is the relaxation's optimal load.
        """
        rows = np.zeros((len(modes) + len(control_intervals.nets), self.size))
        candidates = [
            *(mode @ self.loading for mode in modes),
            *np.repeat(np.eye(len(control_intervals.nets)), self.shape[1], axis=1),
        ]
        for row, values in zip(rows, candidates):
            row[: self.size - self.neumann_count] = values[: self.size - self.neumann_count]
        nets = control_intervals.nets * control_intervals.weights[: len(control_intervals.nets)] / self.scaling.effort
        # Without any rows, the other QR modes would allocate a square matrix of the load's size.
        _, triangle, order = scipy.linalg.qr(rows.T / np.linalg.norm(rows, axis=1), mode="economic", pivoting=True)
        kept = np.sort(order[: np.count_nonzero(np.abs(triangle.diagonal()) > INDEPENDENCE_ANGLE)])
        self.balances, self.needed = rows[kept], np.append([mode @ load for mode in modes], nets)[kept]

    def _feedthrough(self, quantity: ModelQuantity) -> sp.csr_matrix | None:
        """Return the matrix by which a load enters a quantity directly, as for an outflow, or None if it does not."""
        if not quantity.first.sees_control:
            return None
        order, rows = np.argsort(gathered(self.comm, self.root.numbers)), []
        for stage, part in zip(quantity.numbers, quantity.parts):
            interval, shares = self.grid.interval[stage], gathered(self.comm, part.functional.on_control)[order]
            rows.append(
                sp.kron(
                    sp.eye(1, self.grid.interval_count, interval), shares / self.grid.interval_weight[interval], "csr"
                )
            )
        rows = sp.hstack([sp.vstack(rows), sp.csr_matrix((len(rows), self.neumann_count))], "csr")
        return rows * (self.scaling.effort / (quantity.gain * self.scaling.state))

    def _replicated_term(self, term: Term, direct: sp.csr_matrix | None) -> Term:
        """Return a copy of a term with the rows of all ranks. Vector rows stay ordered by component."""
        components = gathered(self.comm, np.repeat(np.arange(term.width), term.rows.size // term.width))
        order = np.argsort(components, kind="stable")
        matrix = sp.vstack(self.comm.allgather(term.rows.matrix()), "csr")[order][:, self.order]
        offset = gathered(self.comm, np.broadcast_to(term.rows.offset, term.rows.size))[order]
        distributed = {part.name: getattr(term, part.name) for part in fields(term) if part.metadata != ON_EVERY_RANK}
        arrays = {
            name: gathered(self.comm, values) for name, values in distributed.items() if isinstance(values, np.ndarray)
        }
        arrays = {name: values[order] if len(values) == len(order) else values for name, values in arrays.items()}
        return replace(term, rows=ReplicatedRows(matrix, offset, direct), **arrays)

    def in_intervals(self, values: Array) -> Array:
        """Return the vertex entries of a load vector or a load gradient, with a row for each control interval."""
        return values[: self.size - self.neumann_count].reshape(self.shape)

    def state(self, load: Array) -> Array:
        """Solve the linearised state equation for a load vector."""
        return self.unloaded_state + self.factors.solve(self.loading @ load)

    def values(self, y: Array, load: Array) -> list[Array]:
        """Return the values of each term's rows, for a load vector and its state `y`."""
        return [term.rows.values(y, load, load) for term in self.terms]

    def cost(self, y: Array, values: list[Array]) -> tuple[float, ConstraintGradients]:
        """Return the cost of the smooth goals without its constant term, and its partial derivatives."""
        deviation = y - self.target
        value, constraint_gradients = (
            float(self.observed @ deviation**2 / 2),
            ConstraintGradients(self.observed * deviation),
        )
        for term, q in zip(self.terms, values):
            if not (term.is_limit or term.epigraph_costs):
                term.rows.add_gradients(constraint_gradients, term.project_duals(q, q))
                value += term.cost(q)
        return value, constraint_gradients

    def epigraphs(self, values: list[Array]) -> Array:
        """Return the optimal epigraph variables for these values of the terms' rows."""
        return np.concatenate([[], *(term.epigraphs(q) for term, q in zip(self.terms, values) if term.epigraph_costs)])

    def excess(self, values: list[Array], epigraphs: Array) -> Array:
        """Return each inequality's signed violation over the state's scale. For an equality both signs violate."""
        by_term = [epigraphs[numbers] if len(numbers) else 0.0 for numbers in self.epigraph_indices]
        return np.concatenate([[], *(side.excess(values[n], by_term[n]) for n, side in self.sides)]) / self.scale

    @cached_property
    def is_equality(self) -> Array:
        """A mask of the entries of `excess` that belong to equality constraints."""
        return np.repeat([np.all(side.box[0] < 0) for _, side in self.sides], np.diff(self.side_offsets)).astype(bool)

    def worst_of_each_stage(self, excess: Array) -> Array:
        """Return the index of the largest entry of `excess` in each stage. `excess` must be the latest one computed."""
        order = np.argsort(-excess, kind="stable")
        return order[np.unique(self._place_stages[order], return_index=True)[1]]

    @cached_property
    def _place_stages(self) -> Array:
        """The last stage on whose state each inequality depends."""
        stages = [np.zeros(0, int)]
        for number, side in self.sides:
            cuts, rows = side.cuts(np.arange(len(side.mass)))[0], self.terms[number].rows.matrix()
            stages.append(_row_maxima(cuts, _row_maxima(rows, self.stage)))
        return np.concatenate(stages)

    def tangents(self, watched: Array) -> tuple[list[tuple[int, int]], sp.csr_matrix, Array]:
        """Linearise the inequalities with the sorted indices `watched`, at the point of the last call of `excess`.

        Returns:
            The rows that they depend on, as pairs of a term's index and a row; their Jacobian with respect to those
                rows; and their Jacobian with respect to the epigraph variables.
        """
        term_rows, blocks, epigraph_coefficients = (
            [],
            [sp.csr_matrix((0, 0))],
            [np.zeros((0, len(self.epigraph_costs)))],
        )
        for (number, side), first, last in zip(self.sides, self.side_offsets, self.side_offsets[1:]):
            places, indices = watched[(first <= watched) & (watched < last)] - first, self.epigraph_indices[number]
            matrix = side.cuts(places)[0]
            term_rows += [(number, row) for row in matrix.indices]
            blocks.append(
                sp.csr_matrix((matrix.data, np.arange(matrix.nnz), matrix.indptr), (matrix.shape[0], matrix.nnz))
            )
            epigraph_coefficients.append(np.zeros((len(places), len(self.epigraph_costs))))
            epigraph_coefficients[-1][:, indices] = -side.epigraph_coefficients(places, len(indices))
        return term_rows, sp.block_diag(blocks, "csr") / self.scale, np.vstack(epigraph_coefficients) / self.scale

    def load_gradient(self, constraint_gradients: ConstraintGradients) -> Array:
        """Return the total derivative with respect to the load from partial derivatives, by an adjoint solve."""
        adjoint = (
            self.factors.solve_transposed(constraint_gradients.state)
            if constraint_gradients.state.any()
            else constraint_gradients.state
        )
        return self.loading_transposed @ adjoint + constraint_gradients.control

    def _response(self, number: int, row: int) -> Array:
        """Return the gradient of one row of the term `number` with respect to the load."""
        constraint_gradients = ConstraintGradients(np.zeros(len(self.unloaded_state)))
        self.terms[number].rows.add_gradients(constraint_gradients, np.ones(1), np.array([row]))
        return self.load_gradient(constraint_gradients)

    @cached_property
    def readings(self) -> list[tuple[int, Squares]]:
        """The least-squares terms with their indices, if the problem is a fit to sensors, and otherwise an empty list.

        Such a problem has one control interval, and its only goals are squares at a few points.
        """
        squares = [(number, term) for number, term in enumerate(self.terms) if isinstance(term, Squares)]
        is_small = sum(term.rows.size for _, term in squares) <= MAX_READINGS and self.grid.interval_count == 1
        return squares * (is_small and not self.observed.any() and not any(term.slope for term in self.terms))

    @cached_property
    def sensor_sensitivities(self) -> Array:
        """The sensitivities of the weighted sensor residuals: a row for each vertex, a column for each sensor."""
        rows = [self._response(n, row) * w**0.5 for n, t in self.readings for row, w in enumerate(t.weights)]
        return np.transpose(rows)[: self.shape[1]]

    def sensor_residuals(self, amounts: Array) -> Array:
        """Return the weighted sensor residuals for the loads `amounts` at the vertices."""
        load = np.pad(amounts, (0, self.neumann_count))
        values = self.values(self.state(load), load)
        return np.concatenate([(values[number] - term.target) * term.weights**0.5 for number, term in self.readings])


def _row_maxima(rows: sp.csr_matrix, values: Array) -> Array:
    """Return, for each row, the maximum of `values` over its stored columns, or 0 for an empty row."""
    maxima = np.zeros(rows.shape[0], int)
    np.maximum.at(maxima, entry_rows(rows), values[rows.indices])
    return maxima
