"""The state equation of several stages. Each stage's rows are multiplied by its weight."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import lru_cache, partial

import numpy as np
import scipy.sparse as sp

from alfire.discretisation.stages.data import StackedData
from alfire.discretisation.stages.stage import Stage
from alfire.discretisation.state_equation import StateEquation
from alfire.linalg.sparse import Stencil, aligned, diagonal_rows, transposed
from alfire.linalg.time_stepping import StackedSolver, StageSystem, SupgTerm, TimeStepper
from alfire.linalg.trajectories import compressed
from alfire.statement.settings import Settings
from alfire.support import vectors
from alfire.support.errors import Breakdown
from alfire.support.memory import shortage
from alfire.support.parallel import Array, anywhere

BRIEF = 4  # an operator that serves fewer stages in time than this gets no plan of its own
LASTING = 20  # one that serves so many is factorised even in 3D: its solves are then several times quicker
# Those factors' entries at a vertex, over the cube root of the vertices, by whether they are symmetric. A cube's
# Cholesky factors take 8 with their work space. MUMPS's LU is a guess.
FILL = {True: 10, False: 50}
STAGE_SPACING = 0.5  # the stages lie so many cells apart, for the cuts of a factorisation


class StackedEquation(StateEquation):
    """Couples the stages' steady equations through the time derivative. It is solved by time stepping in each case.

    With block vectors there is no matrix of all stages, and the `solver` serves as the `stencil` too.
    """

    data: StackedData

    def __init__(self, data: StackedData, settings: Settings) -> None:
        self.stages, self.grid, self.settings, self.stage_free = data.stages, data.grid, settings, data.first.free
        cases = self.stages.cases
        linear, has_laws = all(case.forms.linear for case in cases), any(case.forms.has_laws for case in cases)
        super().__init__(data, linear=linear, has_laws=has_laws)
        self.blocks = self._blocks(self._initial_guess())
        self.stencil = self.solver = StackedSolver(self._marches(), self.grid.weight, data.stack, self._tilts())
        if not data.stack.uses_blocks:
            curved = any(case.equation.stencil.curved for case in cases)
            self.stencil = Stencil(
                self.comm, self._points(), *self._rows(), constant=linear, curved=curved, supg_term=self._tilt_rows()
            )
        if not self.grid.in_time and any(case.equation.null_space for case in cases):
            self._make_solver(settings.prefix, iterative=False)
        if linear:
            self.at_origin = self.assembled(self.origin)

    def _initial_guess(self) -> Array:
        """Return each case's initial state in all its stages, or 0 for steady cases."""
        if not self.grid.in_time:
            return vectors.zeros_like(self.free, float)
        initial, cases = self.stages.initial[:, self.stage_free], self.grid.case
        return self.data.stack.of(len(self.stage_free), lambda stage: initial[cases[stage]])

    def first_state(self, load: Array) -> Array | None:
        if self.grid.in_time and not self.linear:
            with suppress(Breakdown):
                return self.state_of(load, self._initial_guess())
        state = super().first_state(load)
        return None if state is None else compressed(self.comm, state)

    def _entered(self, y: Array) -> Iterator[tuple[int, Stage, Array]]:
        """Yield each stage's number, the stage, and its state at the free nodes. Meanwhile its forms have that state."""
        for number, (stage, state) in enumerate(zip(self.stages, self.stages.split(self.user_state(y)))):
            stage.enter()
            stage.forms.state.dat.data_wo[:] = state
            yield number, stage, state[self.stage_free]

    def assembled(self, y: Array) -> Array:
        """Assemble only the first of each run of stages that share a linear operator.

        The others differ from it by their loads, and by `K` times the difference of their states.
        """
        stages, states, free = self.stages, self.stages.split(self.user_state(y)), self.stage_free
        factors, bases = self.grid.weight / self.row_unit, list[int]()
        for number, stage in enumerate(stages):
            bases.append(bases[-1] if self.grid.index_in_case[number] and stage.only_loads_vary else number)

        @lru_cache(1)
        def state_and_residual(number: int) -> tuple[Array, Array]:
            stages[number].enter()
            return states[number][free], stages[number].equation.assembled(states[number][free])

        def rows(number: int) -> Array:
            stage, base, (state, residual) = stages[number], stages[bases[number]], state_and_residual(bases[number])
            found = residual + stage.equation.stencil.times["K"](states[number][free] - state)
            if base is not stage:
                found -= (stage.equation.load - base.equation.load)[free] * ~stage.equation.imposed
            if self.grid.in_time:
                found += stages.storage(states, number)[free] * ~stage.equation.imposed
            if stage.averages.mean_strengths:
                found -= stage.device_loads @ np.bincount(stage.groups.of_device, stages.strength_shifts(number))
            return factors[number] * found

        return self.data.stack.of(len(free), rows, costly=True)

    def _blocks(self, y: Array) -> list[sp.csr_matrix]:
        """Return the Jacobian of each stage's steady rows, in the user's units. Equal matrices are one object."""
        if not self.linear:
            return [s.jacobian if s.forms.linear else s.equation.jacobian() for _, s, _ in self._entered(y)]
        found: list[sp.csr_matrix] = []
        for number, stage in enumerate(self.stages):
            rows = stage.jacobian
            if self.grid.index_in_case[number] == 0:
                earlier_cases = found[:: self.grid.stages_per_case]
                rows = next((other for other in earlier_cases if self._equal(rows, other)), rows)
            found.append(found[-1] if number and stage.jacobian is self.stages[number - 1].jacobian else rows)
        return found

    def _equal(self, mine: sp.csr_matrix, theirs: sp.csr_matrix) -> bool:
        return not anywhere(self.comm, (mine != theirs).nnz)

    def _marches(self) -> list[TimeStepper]:
        """Stages and cases with the same matrices share their factors."""
        grid, points, first = self.grid, self.data.first.points[self.stage_free], self.stages[0]
        masses = [moment.capacity.rows for moment in self.stages] if grid.in_time else []
        for stage in range(0, len(masses), grid.stages_per_case):
            same = next(other for other in masses[:: grid.stages_per_case] if self._equal(masses[stage], other))
            masses = [same if rows is masses[stage] else rows for rows in masses]
        keys = [(id(rows), id(masses[s]) if masses else 0, grid.rate_diagonal[s]) for s, rows in enumerate(self.blocks)]
        uses, made = Counter(keys), dict[object, StageSystem]()

        factorised = {key for key, count in uses.items() if count >= LASTING}
        if self.settings.linear_solver == "multigrid" or (first.iterative and self._lacks_room(len(factorised))):
            factorised = set()

        def block(key: object, rows: Callable[[], sp.csr_matrix], brief: bool = False) -> StageSystem:
            if key not in made:
                iterative = first.iterative and key not in factorised
                made[key] = StageSystem(
                    self.comm, rows(), points, self.settings.prefix, brief=brief, iterative=iterative
                )
            return made[key]

        def whole(stage: int) -> sp.csr_matrix:
            return self.blocks[stage] + grid.rate_diagonal[stage] * masses[stage] if masses else self.blocks[stage]

        found = []
        for stages in np.arange(grid.count).reshape(-1, grid.stages_per_case):
            blocks = [block(keys[s], partial(whole, s), grid.in_time and uses[keys[s]] < BRIEF) for s in stages]
            capacities = [block(keys[s][1], masses[s].copy) for s in stages] if masses else []
            steady = block(keys[stages[-1]][0], self.blocks[stages[-1]].copy) if grid.periodic else None
            found.append(TimeStepper(blocks, capacities, grid.rate_lags, steady, grid.duration))
        return found

    def _lacks_room(self, count: int) -> bool:
        """For so many factorisations in 3D."""
        each = FILL[all(case.forms.is_self_adjoint for case in self.stages.cases)] * self.stages.space.size ** (1 / 3)
        return shortage(self.comm, 8.0 * len(self.stage_free) * count * each + self.stages.reserved) is not None

    @property
    def is_invariant(self) -> bool:
        """Whether a later pulse has an earlier one's response."""
        steppers = self.solver.steppers if self.grid.in_time and self.linear else []
        return bool(steppers) and all(len(set(march.blocks)) == 1 for march in steppers)

    def _rows(self) -> tuple[sp.csr_matrix, sp.csr_matrix]:
        grid, size, parts = self.grid, len(self.stage_free), []
        for stage, (rows, moment) in enumerate(zip(self.blocks, self.stages)):
            parts.append((stage * size, stage, grid.weight[stage], rows))
            for other, share in grid.rate_stencil(stage):
                parts.append((stage * size, other, grid.weight[stage] * share, moment.capacity.rows))
        return self._with_transpose(self.stages.matrix(len(self.free), parts))

    def _with_transpose(self, rows: sp.csr_matrix) -> tuple[sp.csr_matrix, sp.csr_matrix]:
        return rows, transposed(self.comm, rows)

    def _tilts(self) -> list[SupgTerm]:
        """A slot's control field lies at its first stage, and loads all its stages."""
        grid, stencils = self.grid, [moment.equation.stencil for moment in self.stages]
        return list(
            zip(grid.weight / grid.interval_weight[grid.interval], stencils, grid.first_stages[grid.interval].tolist())
        )

    def _tilt_rows(self) -> tuple[sp.csr_matrix, ...]:
        grid, size, supg_terms = self.grid, len(self.stage_free), self._tilts()
        if self.stages.problem.devices or (
            grid.interval_count == grid.count and not any(own.has_supg for _, own, _ in supg_terms)
        ):
            return ()
        identity = diagonal_rows(self.comm, np.ones(size))
        parts = [
            (stage * size, source, share, own.rows("T") if own.has_supg else identity)
            for stage, (share, own, source) in enumerate(supg_terms)
        ]
        return self._with_transpose(self.stages.matrix(len(self.free), parts))

    def _points(self) -> Array:
        """With the stage as one more coordinate."""
        points = self.data.first.points
        cell = self.stages.space.extent / self.stages.space.size ** (1 / points.shape[1])
        stages = np.repeat(np.arange(self.grid.count), len(self.stage_free))
        return np.column_stack([np.tile(points[self.stage_free], (self.grid.count, 1)), STAGE_SPACING * cell * stages])

    def jacobians(self, y: Array) -> tuple[sp.csr_matrix, sp.csr_matrix]:
        """Also bring the time stepping to that state."""
        self.blocks = self._blocks(y)
        if isinstance(self.solver, StackedSolver):
            self.solver.replace_steppers(self._marches())
        return self._rows()

    def rescale(self, origin: Array, state_unit: float, row_unit: float) -> None:
        if isinstance(self.solver, StackedSolver) and self.solver is not self.stencil:
            self.solver.set_factor(state_unit / row_unit)
        super().rescale(origin, state_unit, row_unit)

    def impossibility(self, y: Array) -> str:
        for number, stage, state in self._entered(y):
            if text := stage.equation.impossibility(state):
                return text + self.grid.where(number)
        return ""

    def curve(self, y: Array, p: Array) -> Array | float:
        if self.linear:
            return 0.0
        blocks, factors = [], self.grid.weight * self.state_unit**2 / self.row_unit
        for (number, stage, state), adjoint in zip(self._entered(y), self.stages.split(p)):
            pattern = stage.equation.stencil.pattern
            values = stage.equation.curve(state, adjoint) + np.zeros(pattern.nnz)
            rows = sp.csr_matrix((values, pattern.indices, pattern.indptr), pattern.shape)
            blocks.append((number * len(state), number, factors[number], rows))
        return aligned(self.stages.matrix(len(self.free), blocks), self.stencil.pattern)
