"""The problem whole on every rank, linearised at the convex optimum, for trying many layouts quickly."""

from dataclasses import fields, replace
from functools import cached_property, lru_cache

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from scipy.sparse.linalg import splu

from alfire.core.rows import Curvature, Forces, Index, Rows
from alfire.core.terms import Squares, Term
from alfire.inputs.meshes.root import Root
from alfire.studies.run import Run
from alfire.support.parallel import Array, gathered

RESPONSES_KEPT = 400
MOST_READINGS = 2000  # each takes a solve, and a number for each vertex


class WholeRows(Rows):
    """All ranks' rows. The amounts are the loads on the mesh's vertices."""

    def __init__(self, rows: sp.csr_matrix, offset: Array, on_loads: Array | float) -> None:
        self.comm, self.size, self.rows, self.offset, self.on_control = (
            MPI.COMM_SELF,
            len(offset),
            rows,
            offset,
            on_loads,
        )

    def change(self, y: Array, amounts: Array | float, efforts: Array | float) -> Array:
        return self.rows @ y + (self.on_control @ amounts if isinstance(self.on_control, np.ndarray) else 0.0)

    def add_forces(self, forces: Forces, masses: Array, at: Index = slice(None)) -> None:
        forces.state += self.scattered(masses, at) @ self.rows
        forces.control = forces.control + masses.sum() * self.on_control

    def add_curvature(self, curvature: Curvature, weights: Array) -> None:
        """A descent takes no second derivatives."""

    def matrix(self) -> sp.csr_matrix:
        return self.rows


class Surrogate:
    """The state and the terms for a load on the vertices, at the solver's unit size. The totals are left out.

    An insulated piece's constant is the weight of one of the `springs`, and `balances @ load` must be `needed`.
    """

    def __init__(self, run: Run, root: Root) -> None:
        assembled, discrete, iterate, comm = run.assembled, run.discrete, run.loop.verdict().iterate, run.comm
        self.units, self.size, self.comm, equation = discrete.units, len(root.points), comm, assembled.equation
        discrete.linearise(iterate.y)
        numbers = gathered(comm, root.numbers[assembled.free])
        self.order = order = np.argsort(numbers)
        self.free, floating = numbers[order], equation.floating
        rows = (equation.stencil if floating is None else floating.grounded).rows("K")
        matrix = sp.vstack(comm.allgather(rows), "csr")[order][:, order].tocsc()
        self.factors = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.1)
        self.load, load = self._whole(discrete.control.weights * iterate.u), self._whole(discrete.load(iterate.u))
        self.idle = self._whole(iterate.y) - self.factors.solve(load)
        self.observed, self.target = self._whole(discrete.observed), self._whole(discrete.target)
        self.springs, self.balances = np.zeros((2, 0 if floating is None else floating.count, self.size))
        for piece, unit in enumerate(np.eye(len(self.springs))) if floating else ():
            assert floating is not None
            self.springs[piece, self.free] = self._whole(floating.springs * floating.spread(unit))
            self.balances[piece] = self.adjoint(self.springs[piece, self.free])
        self.needed = self.balances[:, self.free] @ load
        self.terms = [self._gathered(discrete.bounds, 0.0)]
        for aim, term in ((aim, term) for aim, term in assembled.owners if aim in assembled.others):
            on_loads = aim.measure.on_control
            if isinstance(on_loads, np.ndarray):
                on_loads = gathered(comm, on_loads)[np.argsort(gathered(comm, root.numbers))]
            self.terms.append(self._gathered(term, on_loads * self.units.effort / (aim.gain * self.units.state)))
        self.levelled = [number for number, term in enumerate(self.terms) if term.level_cost is not None]
        self.level_costs = np.array([self.terms[number].level_cost for number in self.levelled], float)
        self.sides = [
            (n, side.measured())
            for n, term in enumerate(self.terms)
            if term.hard or n in self.levelled
            for side in term.sides()
        ]
        self.starts = np.cumsum([0, *(len(side.mass) for _, side in self.sides)])
        self.beta, self.scale = float(discrete.control.beta), discrete.state_scale(iterate.y)
        self.response = lru_cache(RESPONSES_KEPT)(self._response)

    def _whole(self, values: Array) -> Array:
        return gathered(self.comm, values)[self.order]

    def _gathered(self, term: Term, on_loads: Array | float) -> Term:
        """A vector's rows still come one component after the other."""
        components = gathered(self.comm, np.repeat(np.arange(term.width), term.rows.size // term.width))
        order = np.argsort(components, kind="stable")
        matrix = sp.vstack(self.comm.allgather(term.rows.matrix()), "csr")[order][:, self.order]
        offset = gathered(self.comm, np.broadcast_to(term.rows.offset, term.rows.size))[order]
        arrays = {
            f.name: gathered(self.comm, v) for f in fields(term) if isinstance(v := getattr(term, f.name), np.ndarray)
        }
        arrays = {name: values[order] if len(values) == len(order) else values for name, values in arrays.items()}
        return replace(term, rows=WholeRows(matrix, offset, on_loads), **arrays)

    def state(self, load: Array) -> Array:
        return self.idle + self.factors.solve(load[self.free])

    def values(self, y: Array, load: Array) -> list[Array]:
        return [term.rows.values(y, load, load) for term in self.terms]

    def cost(self, y: Array, values: list[Array]) -> tuple[float, Array]:
        """The smooth goals without their constant, and their derivative in the load."""
        miss = y - self.target
        value, forces = float(self.observed @ miss**2 / 2), Forces(self.observed * miss)
        for term, q in zip(self.terms, values):
            if not term.hard and term.level_cost is None:
                term.rows.add_forces(forces, term.admitted(q, q))
                value += term.cost(q)
        return value, (self.adjoint(forces.state) if forces.state.any() else np.zeros(self.size)) + forces.control

    def levels(self, values: list[Array]) -> Array:
        return np.array([self.terms[number].level(values[number]) for number in self.levelled], float)

    def excess(self, values: list[Array], levels: Array) -> Array:
        """Of all sides' places, over the state's scale. That of an equality has either sign."""
        own = dict(zip(self.levelled, levels))
        return np.concatenate([[], *(side.excess(values[n], own.get(n, 0.0)) for n, side in self.sides)]) / self.scale

    @cached_property
    def is_equality(self) -> Array:
        return np.repeat([np.all(side.box[0] < 0) for _, side in self.sides], np.diff(self.starts)).astype(bool)

    def tangents(self, watched: Array) -> tuple[list[tuple[int, int]], sp.csr_matrix, Array]:
        """Of the last `excess` at some places: the rows that it needs, and its slopes in those and in the levels."""
        needed, blocks, lifts = [], [sp.csr_matrix((0, 0))], [np.zeros((0, len(self.levelled)))]
        for (number, side), first, last in zip(self.sides, self.starts, self.starts[1:]):
            matrix = side.cuts(watched[(first <= watched) & (watched < last)] - first)[0]
            needed += [(number, row) for row in matrix.indices]
            blocks.append(
                sp.csr_matrix((matrix.data, np.arange(matrix.nnz), matrix.indptr), (matrix.shape[0], matrix.nnz))
            )
            lifts.append(np.tile(-side.lift * (np.array(self.levelled) == number), (matrix.shape[0], 1)))
        return needed, sp.block_diag(blocks, "csr") / self.scale, np.vstack(lifts) / self.scale

    def adjoint(self, force: Array) -> Array:
        """At all the mesh's vertices."""
        result = np.zeros(self.size)
        result[self.free] = self.factors.solve(force, trans="T")
        return result

    def _response(self, number: int, row: int) -> Array:
        """The derivative of a term's row in the load."""
        rows = self.terms[number].rows
        return self.adjoint(rows.matrix()[[row]].toarray()[0]) + rows.on_control

    @cached_property
    def readings(self) -> list[tuple[int, Squares]]:
        """The terms of a problem whose only goals are squares at a few points. For any other it is empty."""
        found = [(number, term) for number, term in enumerate(self.terms) if isinstance(term, Squares)]
        few = sum(term.rows.size for _, term in found) <= MOST_READINGS
        return found * (few and not self.observed.any() and not any(term.slope for term in self.terms))

    @cached_property
    def views(self) -> Array:
        """The derivatives of their weighted misses in the load, a column each."""
        return np.transpose(
            [self._response(n, row) * w**0.5 for n, t in self.readings for row, w in enumerate(t.weights)]
        )

    def misses(self, load: Array) -> Array:
        values = self.values(self.state(load), load)
        return np.concatenate([(values[number] - term.target) * term.weights**0.5 for number, term in self.readings])
