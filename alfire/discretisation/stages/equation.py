"""The state equation of all stages. Each stage's rows have its weight."""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import Any, cast

import numpy as np
import scipy.sparse as sp

from alfire.discretisation.controls import DeviceControls
from alfire.discretisation.stages.data import StagedData
from alfire.discretisation.stages.moments import Moment
from alfire.discretisation.stages.plan import GAMMA, Plan
from alfire.discretisation.state_equation import StateEquation
from alfire.linalg.marching import Block, March, Marching, Tilt
from alfire.linalg.sparse import Stencil, aligned, diagonal_rows, transposed
from alfire.linalg.stack import Stack
from alfire.support.memory import shortage
from alfire.support.parallel import Array, anywhere, bounding_box

# Devices under a linear equation need the matrix of all stages only if their own engine fails. It is made up to so many
# unknowns. Without it, the vectors of all stages are streams.
WITH_MATRIX = 30_000
# A stream costs milliseconds for each stage, however small. So stages of up to the first number of vertices get the
# matrix up to so many times more unknowns.
SMALL_STAGE, MORE_IF_SMALL = 300, 50
BRIEF = 4  # an operator that serves fewer stages in time than this gets no plan of its own
LASTING = 20  # one that serves so many is factorised even in 3D: its solves are then several times quicker
# Those factors' entries at a vertex, over the cube root of the vertices, by whether they are symmetric. A cube's
# Cholesky factors take 8 with their work space. MUMPS's LU is a guess.
FILL = {True: 10, False: 50}
STAGE_SPACING = 0.5  # the stages lie so many cells apart, for the cuts of a factorisation


def _floats(plan: Plan, firsts: list[Moment]) -> bool:
    return not plan.in_time and any(first.equation.floating for first in firsts)


def stack_for(plan: Plan, firsts: list[Moment], *, needs_matrix: bool) -> Stack:
    """It streams if the matrix of all stages is not made."""
    counts = firsts[0].comm.allgather(len(firsts[0].free))
    needs_matrix = needs_matrix or _floats(plan, firsts) or not all(first.forms.linear for first in firsts)
    # One stage is a steady problem. A rank without a vertex could not tell the stages of a stream apart.
    most = WITH_MATRIX * (MORE_IF_SMALL if sum(counts) <= SMALL_STAGE else 1)
    streams = not needs_matrix and plan.count > 1 and plan.count * sum(counts) > most and min(counts) > 0
    return Stack(plan.count, sum(counts), streams)


class StagedEquation(StateEquation):
    """`initial` has each case's state at the time 0, at all own vertices. `states` has that of each stage.

    So many bytes are `reserved` for the stages, beside any factors.
    """

    data: StagedData

    def __init__(self, data: StagedData, firsts: list[Moment], prefix: str, reserved: float) -> None:
        self.reserved = reserved
        self.data, self.forms, self.comm, self.free = data, data.forms, data.comm, data.free
        self.plan, self.moments, self.prefix, self.own = data.plan, data.moments, prefix, data.first.free
        self.linear, self.imposed = all(first.forms.linear for first in firsts), data.imposed[self.free]
        self.initial = np.array([first.initial_state() for first in firsts]) if self.plan.in_time else np.zeros((0, 0))
        self.origin, self.state_unit, self.row_unit = np.zeros_like(self.free, float), 1.0, 1.0
        self.floating, self.added, self.diffuse, self.linearised, self.balanced = (
            None,
            None,
            None,
            np.nan,
            (-1, np.zeros(0)),
        )
        self.place(self.first_guess())
        self.blocks = self._blocks()
        self.solver: Any = Marching(self._marches(), self.plan.weight, data.stack, self._tilts())
        self.stencil: Any = self.solver
        if not data.stack.streams:
            curved = any(first.equation.stencil.curved for first in firsts)
            self.stencil = Stencil(
                self.comm, self._points(), *self._rows(), constant=self.linear, curved=curved, tilt=self._tilt_rows()
            )
        if _floats(self.plan, firsts):
            self._ground(prefix, iterative=False)
        if self.linear:
            self.at_origin = self.assembled(self.origin)

    def first_guess(self) -> Array:
        if not self.plan.in_time:
            return np.zeros_like(self.free, float)
        initial, cases = self.initial[:, self.own], self.plan.case
        return self.data.stack.of(len(self.own), lambda stage: initial[cases[stage]])

    def place(self, y: Array) -> None:
        states = self.data.fixed_state.copy()
        states[self.free] = self.origin + self.state_unit * y
        self.states = self.data.by_stage(states)

    def entered(self) -> Iterator[tuple[int, Moment]]:
        """Each stage, while its forms have its time and its state."""
        for stage, moment in enumerate(self.moments):
            moment.enter()
            moment.forms.state.dat.data_wo[:] = self.states[stage]
            yield stage, moment

    def before(self, states: Array, stage: int) -> Array:
        """The state at the beginning of a stage's step."""
        plan = self.plan
        first = stage - plan.within[stage]
        if plan.number[stage] or plan.periodic:
            return states[first + (2 * plan.number[stage] - 1) % plan.each]
        return self.initial[plan.case[stage]]

    def rate(self, states: Array, stage: int) -> Array:
        """From differences, so that a large offset such as 293 K rounds nothing."""
        plan, before = self.plan, self.before(states, stage)
        change = states[stage] - before
        if plan.ends[stage]:
            change -= (1 - GAMMA) / GAMMA * (states[stage - 1] - before)
        return plan.lead[stage] * change

    def storage(self, states: Array, stage: int) -> Array:
        """Return what each own vertex stores in a unit of time, at a stage."""
        return self.moments[stage].capacity.times(self.rate(states, stage))

    def strength_shifts(self, stage: int) -> Array:
        """Return by how much the given strengths at a stage differ from their means over its interval."""
        return self.moments[stage].stage_data.strength_shifts[self.plan.within[stage]]

    def _assemble_residual(self) -> Array:
        """Stages with the same linear operator differ by their loads, and by `K` times their states' difference."""
        states, own, factors, bases = self.states, self.own, self.plan.weight / self.row_unit, [0]
        for stage, moment in enumerate(self.moments[1:], 1):
            bases.append(bases[-1] if self.plan.within[stage] and moment.only_loads_vary else stage)

        @lru_cache(1)
        def base(stage: int) -> tuple[Array, Array]:
            self.moments[stage].enter()
            return states[stage][own], self.moments[stage].equation.assembled(states[stage][own])

        def rows(stage: int) -> Array:
            moment, (state, residual) = self.moments[stage], base(bases[stage])
            found = residual + moment.equation.stencil.times["K"](states[stage][own] - state)
            if (first := self.moments[bases[stage]]) is not moment:
                found -= (moment.equation.load - first.equation.load)[own] * ~moment.equation.imposed
            if self.plan.in_time:
                found += self.storage(states, stage)[own] * ~moment.equation.imposed
            if moment.stage_data.mean_strengths:
                devices = cast(DeviceControls, moment.controls)
                found -= devices.responses.load(np.bincount(devices.groups, self.strength_shifts(stage)))
            return factors[stage] * found

        del self.states
        return self.data.stack.of(len(own), rows, costly=True)

    def _blocks(self) -> list[sp.csr_matrix]:
        """The derivative of each stage's steady rows, in the user's units. Equal ones are one object."""
        found: list[sp.csr_matrix] = []
        for stage, moment in enumerate(self.moments) if self.linear else self.entered():
            rows = moment.jacobian if moment.forms.linear else moment.equation.jacobian()
            if self.linear and stage % self.plan.each == 0:
                rows = next((other for other in found[:: self.plan.each] if self._equal(rows, other)), rows)
            found.append(
                found[-1] if self.linear and stage and moment.jacobian is self.moments[stage - 1].jacobian else rows
            )
        return found

    def _equal(self, mine: sp.csr_matrix, theirs: sp.csr_matrix) -> bool:
        return not anywhere(self.comm, (mine != theirs).nnz)

    def _marches(self) -> list[March]:
        """Stages and cases with the same matrices share their factors."""
        plan, points, first = self.plan, self.data.first.points[self.own], self.moments[0]
        masses = [moment.capacity.rows for moment in self.moments] if plan.in_time else []
        for stage in range(0, len(masses), plan.each):
            same = next(other for other in masses[:: plan.each] if self._equal(masses[stage], other))
            masses = [same if rows is masses[stage] else rows for rows in masses]
        keys = [(id(rows), id(masses[s]) if masses else 0, plan.lead[s]) for s, rows in enumerate(self.blocks)]
        uses, made = Counter(keys), dict[object, Block]()

        factorised = {key for key, count in uses.items() if count >= LASTING}
        if first.linear_solver == "multigrid" or (first.iterative and self._lacks_room(len(factorised))):
            factorised = set()

        def block(key: object, rows: Callable[[], sp.csr_matrix], brief: bool = False) -> Block:
            if key not in made:
                iterative = first.iterative and key not in factorised
                made[key] = Block(self.comm, rows(), points, self.prefix, brief=brief, iterative=iterative)
            return made[key]

        def whole(stage: int) -> sp.csr_matrix:
            return self.blocks[stage] + plan.lead[stage] * masses[stage] if masses else self.blocks[stage]

        found = []
        for stages in np.arange(plan.count).reshape(-1, plan.each):
            blocks = [block(keys[s], partial(whole, s), plan.in_time and uses[keys[s]] < BRIEF) for s in stages]
            capacities = [block(keys[s][1], masses[s].copy) for s in stages] if masses else []
            steady = block(keys[stages[-1]][0], self.blocks[stages[-1]].copy) if plan.periodic else None
            found.append(March(blocks, capacities, plan.lags, steady, plan.duration))
        return found

    def _lacks_room(self, count: int) -> bool:
        """For so many factorisations in 3D."""
        each = FILL[self.forms.is_self_adjoint] * self.forms.space.dim() ** (1 / 3)
        return shortage(self.comm, 8.0 * len(self.own) * count * each + self.reserved) is not None

    @property
    def is_invariant(self) -> bool:
        """Whether a later pulse has an earlier one's response."""
        marches = self.solver.marches if self.plan.in_time and self.linear else []
        return bool(marches) and all(len(set(march.blocks)) == 1 for march in marches)

    def _rows(self) -> tuple[sp.csr_matrix, sp.csr_matrix]:
        plan, size, parts = self.plan, len(self.own), []
        for stage, (rows, moment) in enumerate(zip(self.blocks, self.moments)):
            parts.append((stage * size, stage, plan.weight[stage], rows))
            for other, share in plan.rate_shares(stage):
                parts.append((stage * size, other, plan.weight[stage] * share, moment.capacity.rows))
        return self._with_transpose(self.data.matrix(len(self.free), parts))

    def _with_transpose(self, rows: sp.csr_matrix) -> tuple[sp.csr_matrix, sp.csr_matrix]:
        return rows, transposed(self.comm, rows)

    def _tilts(self) -> list[Tilt]:
        """A slot's control field lies at its first stage, and loads all its stages."""
        plan, stencils = self.plan, [moment.equation.stencil for moment in self.moments]
        return list(zip(plan.weight / plan.slot_weight[plan.slot], stencils, plan.leads[plan.slot].tolist()))

    def _tilt_rows(self) -> tuple[sp.csr_matrix, ...]:
        plan, size, tilts = self.plan, len(self.own), self._tilts()
        if self.forms.problem.devices or (plan.slots == plan.count and not any(own.tilted for _, own, _ in tilts)):
            return ()
        identity = diagonal_rows(self.comm, np.ones(size))
        parts = [
            (stage * size, source, share, own.rows("T") if own.tilted else identity)
            for stage, (share, own, source) in enumerate(tilts)
        ]
        return self._with_transpose(self.data.matrix(len(self.free), parts))

    def _points(self) -> Array:
        """With the stage as one more coordinate."""
        points = self.data.first.points
        cell = np.ptp(bounding_box(self.comm, points), axis=1).max() / self.forms.space.dim() ** (1 / points.shape[1])
        stages = np.repeat(np.arange(self.plan.count), len(self.own))
        return np.column_stack([np.tile(points[self.own], (self.plan.count, 1)), STAGE_SPACING * cell * stages])

    def jacobians(self) -> tuple[sp.csr_matrix, sp.csr_matrix]:
        """At the state that was placed. The marches follow."""
        self.blocks = self._blocks()
        if isinstance(self.solver, Marching):
            self.solver.marches = self._marches()
        return self._rows()

    def rescale(self, origin: Array, state_unit: float, row_unit: float) -> None:
        if isinstance(self.solver, Marching) and self.solver is not self.stencil:
            self.solver.factor = state_unit / row_unit
        super().rescale(origin, state_unit, row_unit)

    def _correct_sums(self) -> None:
        """That is for a million cells along a line."""

    def impossibility(self, y: Array) -> str:
        self.place(y)
        for stage, moment in self.entered():
            if text := moment.equation.impossibility(self.states[stage, self.own]):
                return text + self.plan.words(stage)
        return ""

    def curve(self, y: Array, p: Array) -> Array | float:
        if self.linear:
            return 0.0
        self.place(y)
        parts, size = [], len(self.own)
        for (stage, moment), adjoint in zip(self.entered(), self.data.by_stage(p)):
            pattern, values = (
                moment.equation.stencil.pattern,
                moment.equation.curve(self.states[stage, self.own], adjoint),
            )
            rows = sp.csr_matrix((values + np.zeros(pattern.nnz), pattern.indices, pattern.indptr), pattern.shape)
            parts.append((stage * size, stage, self.plan.weight[stage] * self.state_unit**2 / self.row_unit, rows))
        return aligned(self.data.matrix(len(self.free), parts), self.stencil.pattern)
