"""The problem whole on every rank, linearised at the convex optimum, for trying many layouts quickly."""

from dataclasses import fields, replace
from functools import cached_property, lru_cache

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from mpi4py import MPI

from alfire.core.rows import ConstraintGradients, Curvature, Index, Rows
from alfire.core.terms import ON_EVERY_RANK, Squares, Term
from alfire.discretisation.model_quantity import ModelQuantity
from alfire.linalg.sparse import entry_rows
from alfire.linalg.whole import WholeFactors
from alfire.mesh.root import RootMesh
from alfire.studies.placement.intervals import ControlIntervals
from alfire.studies.run import Run
from alfire.support.parallel import Array, gathered

RESPONSES_KEPT = 400
MOST_READINGS = 2000  # each takes a solve, and a number for each vertex
INDEPENDENT = 1e-5  # a balance that lies within this angle of the others' span follows from them


class WholeRows(Rows):
    """All ranks' rows. The amounts are the surrogate's load, on which `direct` has their rows."""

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
        """A descent takes no second derivatives."""

    def matrix(self) -> sp.csr_matrix:
        return self.rows


class Surrogate:
    """The state and the terms for a load, at the solver's unit size. Bounds on the efforts are left out.

    A load has the amounts at the mesh's vertices in one slot after the other, and then the constant of each of the
    insulated `pieces`. `balances @ load` must be `needed`, for those pieces and for the slots' nets.
    """

    def __init__(self, run: Run, root: RootMesh, control_intervals: ControlIntervals) -> None:
        model, discrete, iterate, comm = run.model, run.discrete, run.verdict().iterate, run.comm
        self.scaling, self.comm, self.root, self.grid = discrete.scaling, comm, root, model.grid
        self.shape, equation, null_space = (
            (self.grid.interval_count, len(root.points)),
            model.equation,
            model.equation.null_space,
        )
        discrete.linearise(iterate.y)
        numbers = (self.shape[1] * np.arange(self.grid.count)[:, None] + root.numbers).ravel()[model.data.free]
        self.order = order = np.argsort(gathered(comm, numbers))
        self.stage, vertex = np.divmod(self._whole(numbers), self.shape[1])
        self.free = np.unique(vertex)
        rows = (equation.stencil if null_space is None else null_space.grounded).rows("K")
        self.factors = WholeFactors(sp.vstack(comm.allgather(rows), "csr")[order][:, order], self.grid.count)
        self.pieces = 0 if null_space is None else null_space.count
        springs = [
            self._whole(null_space.springs * null_space.spread(one)) for one in np.eye(self.pieces) if null_space
        ]
        entries = self.grid.interval[self.stage] * self.shape[1] + vertex
        shares = (self.grid.weight / self.grid.interval_weight[self.grid.interval])[self.stage]
        spread = sp.csr_matrix((shares, entries, np.arange(len(entries) + 1)), (len(entries), np.prod(self.shape)))
        self.loading = sp.hstack([spread, np.reshape(springs, (-1, len(entries))).T], "csr")
        self.unloading = self.loading.T
        self.size, load = self.loading.shape[1], self._whole(discrete.load(iterate.u))
        amounts = self._whole(discrete.control.weights * iterate.u)
        self.convex_load = np.bincount(entries, amounts, spread.shape[1]).reshape(self.shape)
        self.idle = self._whole(iterate.y) - self.factors.solve(load)
        self.observed, self.target = self._whole(discrete.observed), self._whole(discrete.target)
        self._read_balances([self.factors.solve_transposed(spring) for spring in springs], load, control_intervals)
        self.terms = [self._gathered(discrete.bounds, None)]
        self.terms += [
            self._gathered(term, self._direct(quantity))
            for quantity, term in run.formulation.owners
            if isinstance(quantity, ModelQuantity)
        ]
        self.epigraph_costs = np.array([cost for term in self.terms for cost in term.epigraph_costs], float)
        self.levels_of = np.split(
            np.arange(len(self.epigraph_costs)), np.cumsum([len(t.epigraph_costs) for t in self.terms])
        )
        self.sides = [
            (number, side.measured())
            for number, term in enumerate(self.terms)
            if term.hard or term.epigraph_costs
            for side in term.sides()
        ]
        self.starts = np.cumsum([0, *(len(side.mass) for _, side in self.sides)])
        # The convex optimum's state may be 0 where its net was dropped. A layout has to meet the net, and has a state.
        self.scale = discrete.state_scale(iterate.y) or 1.0
        self.response = lru_cache(RESPONSES_KEPT)(self._response)

    def _whole(self, values: Array) -> Array:
        return gathered(self.comm, values)[self.order]

    def _read_balances(self, modes: list[Array], load: Array, control_intervals: ControlIntervals) -> None:
        """Only independent ones, as SLSQP needs: a net may be a piece's balance, and cases may have the same."""
        rows = np.zeros((len(modes) + len(control_intervals.nets), self.size))
        each = [
            *(mode @ self.loading for mode in modes),
            *np.repeat(np.eye(len(control_intervals.nets)), self.shape[1], axis=1),
        ]
        for row, values in zip(rows, each):
            row[: self.size - self.pieces] = values[: self.size - self.pieces]
        nets = control_intervals.nets * control_intervals.weights[: len(control_intervals.nets)] / self.scaling.effort
        # For no rows at all, any other mode would make a square matrix of the load's size.
        _, triangle, order = scipy.linalg.qr(rows.T / np.linalg.norm(rows, axis=1), mode="economic", pivoting=True)
        kept = np.sort(order[: np.count_nonzero(np.abs(triangle.diagonal()) > INDEPENDENT)])
        self.balances, self.needed = rows[kept], np.append([mode @ load for mode in modes], nets)[kept]

    def _direct(self, quantity: ModelQuantity) -> sp.csr_matrix | None:
        """What a load adds to its rows without moving the state, as to an outflow."""
        if not quantity.first.sees_control:
            return None
        order, rows = np.argsort(gathered(self.comm, self.root.numbers)), []
        for stage, own in zip(quantity.numbers, quantity.parts):
            slot, shares = self.grid.interval[stage], gathered(self.comm, own.functional.on_control)[order]
            rows.append(
                sp.kron(sp.eye(1, self.grid.interval_count, slot), shares / self.grid.interval_weight[slot], "csr")
            )
        rows = sp.hstack([sp.vstack(rows), sp.csr_matrix((len(rows), self.pieces))], "csr")
        return rows * (self.scaling.effort / (quantity.gain * self.scaling.state))

    def _gathered(self, term: Term, direct: sp.csr_matrix | None) -> Term:
        """A vector's rows still come one component after the other."""
        components = gathered(self.comm, np.repeat(np.arange(term.width), term.rows.size // term.width))
        order = np.argsort(components, kind="stable")
        matrix = sp.vstack(self.comm.allgather(term.rows.matrix()), "csr")[order][:, self.order]
        offset = gathered(self.comm, np.broadcast_to(term.rows.offset, term.rows.size))[order]
        own = {part.name: getattr(term, part.name) for part in fields(term) if part.metadata != ON_EVERY_RANK}
        arrays = {name: gathered(self.comm, values) for name, values in own.items() if isinstance(values, np.ndarray)}
        arrays = {name: values[order] if len(values) == len(order) else values for name, values in arrays.items()}
        return replace(term, rows=WholeRows(matrix, offset, direct), **arrays)

    def in_intervals(self, values: Array) -> Array:
        """Of a load, or of a derivative in it: a row for each slot."""
        return values[: self.size - self.pieces].reshape(self.shape)

    def state(self, load: Array) -> Array:
        return self.idle + self.factors.solve(self.loading @ load)

    def values(self, y: Array, load: Array) -> list[Array]:
        return [term.rows.values(y, load, load) for term in self.terms]

    def cost(self, y: Array, values: list[Array]) -> tuple[float, ConstraintGradients]:
        """The smooth goals without their constant, and their derivatives."""
        miss = y - self.target
        value, constraint_gradients = float(self.observed @ miss**2 / 2), ConstraintGradients(self.observed * miss)
        for term, q in zip(self.terms, values):
            if not (term.hard or term.epigraph_costs):
                term.rows.add_gradients(constraint_gradients, term.project_duals(q, q))
                value += term.cost(q)
        return value, constraint_gradients

    def epigraphs(self, values: list[Array]) -> Array:
        return np.concatenate([[], *(term.epigraphs(q) for term, q in zip(self.terms, values) if term.epigraph_costs)])

    def excess(self, values: list[Array], epigraphs: Array) -> Array:
        """Of all sides' places, over the state's scale. That of an equality has either sign."""
        own = [epigraphs[numbers] if len(numbers) else 0.0 for numbers in self.levels_of]
        return np.concatenate([[], *(side.excess(values[n], own[n]) for n, side in self.sides)]) / self.scale

    @cached_property
    def is_equality(self) -> Array:
        return np.repeat([np.all(side.box[0] < 0) for _, side in self.sides], np.diff(self.starts)).astype(bool)

    def worst_of_each_stage(self, excess: Array) -> Array:
        """The places, for the last `excess`."""
        order = np.argsort(-excess, kind="stable")
        return order[np.unique(self._place_stages[order], return_index=True)[1]]

    @cached_property
    def _place_stages(self) -> Array:
        """The last on whose state each depends."""
        found = [np.zeros(0, int)]
        for number, side in self.sides:
            cuts, rows = side.cuts(np.arange(len(side.mass)))[0], self.terms[number].rows.matrix()
            found.append(_greatest(cuts, _greatest(rows, self.stage)))
        return np.concatenate(found)

    def tangents(self, watched: Array) -> tuple[list[tuple[int, int]], sp.csr_matrix, Array]:
        """Of the last `excess` at some places: the rows that it needs, and its slopes in those and in the levels."""
        needed, blocks, epigraph_coefficients = [], [sp.csr_matrix((0, 0))], [np.zeros((0, len(self.epigraph_costs)))]
        for (number, side), first, last in zip(self.sides, self.starts, self.starts[1:]):
            places, own = watched[(first <= watched) & (watched < last)] - first, self.levels_of[number]
            matrix = side.cuts(places)[0]
            needed += [(number, row) for row in matrix.indices]
            blocks.append(
                sp.csr_matrix((matrix.data, np.arange(matrix.nnz), matrix.indptr), (matrix.shape[0], matrix.nnz))
            )
            epigraph_coefficients.append(np.zeros((len(places), len(self.epigraph_costs))))
            epigraph_coefficients[-1][:, own] = -side.epigraph_coefficients(places, len(own))
        return needed, sp.block_diag(blocks, "csr") / self.scale, np.vstack(epigraph_coefficients) / self.scale

    def on_load(self, constraint_gradients: ConstraintGradients) -> Array:
        """The derivative in the load that these amount to."""
        adjoint = (
            self.factors.solve_transposed(constraint_gradients.state)
            if constraint_gradients.state.any()
            else constraint_gradients.state
        )
        return self.unloading @ adjoint + constraint_gradients.control

    def _response(self, number: int, row: int) -> Array:
        """The derivative of a term's row in the load."""
        constraint_gradients = ConstraintGradients(np.zeros(len(self.idle)))
        self.terms[number].rows.add_gradients(constraint_gradients, np.ones(1), np.array([row]))
        return self.on_load(constraint_gradients)

    @cached_property
    def readings(self) -> list[tuple[int, Squares]]:
        """The terms of a problem with one slot, whose only goals are squares at a few points. Else it is empty."""
        found = [(number, term) for number, term in enumerate(self.terms) if isinstance(term, Squares)]
        few = sum(term.rows.size for _, term in found) <= MOST_READINGS and self.grid.interval_count == 1
        return found * (few and not self.observed.any() and not any(term.slope for term in self.terms))

    @cached_property
    def views(self) -> Array:
        """The derivatives of their weighted misses in the amounts at the vertices, a column each."""
        rows = [self._response(n, row) * w**0.5 for n, t in self.readings for row, w in enumerate(t.weights)]
        return np.transpose(rows)[: self.shape[1]]

    def misses(self, amounts: Array) -> Array:
        load = np.pad(amounts, (0, self.pieces))
        values = self.values(self.state(load), load)
        return np.concatenate([(values[number] - term.target) * term.weights**0.5 for number, term in self.readings])


def _greatest(rows: sp.csr_matrix, values: Array) -> Array:
    """Of the `values` at each row's columns, or 0."""
    found = np.zeros(rows.shape[0], int)
    np.maximum.at(found, entry_rows(rows), values[rows.indices])
    return found
