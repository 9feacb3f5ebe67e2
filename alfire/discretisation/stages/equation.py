"""The state equation of several stages. Each stage's rows are multiplied by its weight."""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache, partial
from itertools import repeat

import numpy as np
import scipy.sparse as sp

from alfire.discretisation.first_guesses import first_guesses
from alfire.discretisation.stages.data import StackedData
from alfire.discretisation.stages.marching import Marching
from alfire.discretisation.stages.stage import Stage
from alfire.discretisation.state_equation import LoadedEquation, StateEquation
from alfire.linalg.sparse import Stencil, aligned, diagonal_rows, transposed
from alfire.linalg.time_stepping import StackedSolver, StageSystem, SupgTerm, TimeStepper
from alfire.linalg.trajectories import compressed
from alfire.statement.settings import Settings
from alfire.support import vectors
from alfire.support.errors import NoState
from alfire.support.memory import shortage
from alfire.support.monitoring import call_monitor
from alfire.support.parallel import Array, anywhere, largest

# In time, a matrix that fewer stages than this use is not worth a distributed symbolic analysis.
MIN_USES_FOR_PLAN = 4
# A matrix that at least this many stages use is factorised even in 3D: its solves are then several times quicker.
MIN_USES_FOR_FACTORS = 20
# In 3D, the factors have about `FILL[is_symmetric] n^(1/3)` entries for each of the `n` vertices. The Cholesky factors
# on a cube take 8, including work space. The value for MUMPS's LU is a guess.
FILL = {True: 10, False: 50}
MANY_CASES = 5  # so many steady cases with one matrix share the devices' responses; fewer store them for each
MAX_PERIODS = 30  # a periodic state is sought from the end of each of so many periods
STAGE_SPACING = 0.5  # the distance between stages, in cell widths, that the cuts of nested dissection assume


class StackedEquation(StateEquation):
    """The stages' steady equations, coupled by the time derivative, and solved by time stepping in each case.

    With block vectors, no matrix of all stages is assembled, and `solver` also serves as `stencil`.

    Attributes:
        blocks: the local rows of each stage's steady Jacobian, in the user's units.
        masses: those of each stage's capacity matrix, or none for steady cases. A capacity that depends on the state
            has at each stage the matrix that multiplies that stage's state, in whichever row.
        stage_free: the free local nodes of one stage.
    """

    data: StackedData

    def __init__(self, data: StackedData, settings: Settings) -> None:
        self.stages, self.grid, self.settings, self.stage_free = data.stages, data.grid, settings, data.first.free
        cases = self.stages.cases
        linear, has_laws = all(case.is_linear for case in cases), any(case.forms.has_laws for case in cases)
        super().__init__(data, settings.prefix, linear=linear, has_laws=has_laws)
        self.is_steady = not self.grid.in_time
        self._has_enthalpy = self.grid.in_time and not all(case.capacity.linear for case in cases)
        self._assemble_blocks(self._initial_guess())
        self.stencil = self.solver = StackedSolver(
            self._time_steppers(), self.grid.weight, data.stack, self._supg_terms()
        )
        if not data.stack.uses_blocks:
            curved = any(case.equation.stencil.curved for case in cases)
            self.stencil = Stencil(
                self.comm,
                self._points(),
                *self._rows(),
                constant=linear,
                curved=curved,
                supg_term=self._control_load_rows(),
            )
        if not self.grid.in_time and any(case.equation.null_space for case in cases):
            self._make_solver(iterative=False)
        if linear:
            self.at_origin = self.assembled(self.origin)

    def take_factors(self, earlier: StateEquation) -> bool:
        if not isinstance(earlier, StackedEquation) or any(not e.linear or e.null_space for e in (self, earlier)):
            return False
        names = ("weight", "rate_diagonal", "interval", "periodic")
        if not all(np.array_equal(getattr(self.grid, name), getattr(earlier.grid, name)) for name in names):
            return False
        pairs = {(id(a), id(b)): (a, b) for a, b in zip(self.blocks + self.masses, earlier.blocks + earlier.masses)}
        if anywhere(self.comm, [a.shape != b.shape or (a != b).nnz > 0 for a, b in pairs.values()]):
            return False
        self.solver.replace_steppers(earlier.solver.steppers)
        return True

    def _initial_guess(self) -> Array:
        """Return each case's initial state in all its stages, or 0 for steady cases."""
        if not self.grid.in_time:
            return vectors.zeros_like(self.free, float)
        initial, cases = self.stages.initial[:, self.stage_free], self.grid.case
        return self.data.stack.from_stages(len(self.stage_free), lambda stage: initial[cases[stage]])

    def find_state(self, load: Array) -> Array:
        """Return the state for a load. A nonlinear problem in time starts from its initial state."""
        if self.linear:
            return compressed(self.comm, self.data.stack, super().find_state(load))
        if self.is_steady:
            return super().find_state(load)
        self._linearised_at = np.nan
        return self.solve_state(load, (self._initial_guess() - self.origin) / self.state_unit)

    def _solutions(self, load: Array, failures: list[NoState]) -> Iterator[Array]:
        """Yield solutions of steady cases, each case by itself: from each guess, and then by continuation alone."""
        if self.null_space is not None:
            yield from super()._solutions(load, failures)
            return
        guesses = first_guesses(self, load)
        for guess, settles in [*((guess, False) for guess in guesses), (guesses[0], True)]:
            self._linearised_at = np.nan
            try:
                yield self._march(load, guess, settles=settles)
            except NoState as error:
                failures.append(error)

    def solve_state(self, load: Array, guess: Array) -> Array:
        """Solve `A(y) = load`, a nonlinear equation stage by stage. A periodic one needs all its stages at once too."""
        if self.linear or self.null_space is not None:
            return super().solve_state(load, guess)
        if not self.grid.periodic:
            return self._march(load, guess)
        system = LoadedEquation(self, load)
        for _ in range(MAX_PERIODS):
            if (state := self.nonlinear_solver.newton(system, guess)) is not None:
                return state
            before, guess = guess, self._march(load, guess)
        raise NoState(lambda: f"no periodic state is reached, under {self.laws_at_peak(np.abs(guess - before))}")

    @cached_property
    def _marching(self) -> Marching:
        return Marching(self.stages, self.prefix)

    def _march(self, load: Array, guess: Array, *, settles: bool = False) -> Array:
        states = self.stages.split(self.user_state(guess))
        loads = self.stages.split(load) * (self.row_unit / self.grid.weight[:, None])
        nearby = [block for stepper in self.solver.steppers for block in stepper.blocks]
        self._marching.solve(loads, states, nearby if self.is_linearised else None, settles=settles)
        return (states[:, self.stage_free].ravel() - self.origin) / self.state_unit

    def _enter_each_stage(self, y: Array) -> Iterator[tuple[int, Stage, Array]]:
        """Enter each stage, with its part of `y` in its forms. Yield its number, the stage, and its free state."""
        for number, (stage, state) in enumerate(zip(self.stages, self.stages.split(self.user_state(y)))):
            call_monitor()
            stage.enter()
            stage.forms.state.dat.data_wo[:] = state
            yield number, stage, state[self.stage_free]

    def assembled(self, y: Array) -> Array:
        """Return `A(y)`, assembling only the first of each run of stages that share a linear operator.

        The other stages' residuals differ from the first's by their loads, and by the matrix times the difference
        of the states.
        """
        stages, states, free = self.stages, self.stages.split(self.user_state(y)), self.stage_free
        factors, bases = self.grid.weight / self.row_unit, list[int]()
        for number, stage in enumerate(stages):
            is_alike = (
                number and stage.only_loads_vary and stage.equation.stencil is stages[number - 1].equation.stencil
            )
            bases.append(
                bases[-1]
                if is_alike and (self.grid.index_in_case[number] or stage.forms is stages[number - 1].forms)
                else number
            )

        @lru_cache(1)
        def state_and_residual(number: int) -> tuple[Array, Array]:
            stages[number].enter()
            return states[number][free], stages[number].equation.assembled(states[number][free])

        def rows(number: int) -> Array:
            stage, base, (state, residual) = stages[number], stages[bases[number]], state_and_residual(bases[number])
            result = residual.copy()
            if number != bases[number]:
                result += stage.equation.stencil.times["K"](states[number][free] - state)
            if base is not stage:
                result -= (stage.equation.load - base.equation.load)[free] * ~stage.equation.imposed
            if stage.data.fixed_state is not base.data.fixed_state:
                result += base.equation.effect_of_fixed(stage.data.fixed_state - base.data.fixed_state)
            return factors[number] * (result + stages.beyond_steady(states, number))

        return self.data.stack.from_stages(len(free), rows, costly=True)

    def _assemble_blocks(self, y: Array) -> None:
        """Set `blocks` and `masses` for the state `y`."""
        self.blocks = self._blocks(y)
        states = self.stages.split(self.user_state(y)) if self._has_enthalpy else repeat(np.zeros(0))
        self.masses = [stage.capacity.rows(s) for stage, s in zip(self.stages, states)] if self.grid.in_time else []

    def _blocks(self, y: Array) -> list[sp.csr_matrix]:
        """Return the Jacobian of each stage's steady rows, in the user's units. Equal matrices are one object."""
        if not self.linear:
            return [stage.present_jacobian() for _, stage, _ in self._enter_each_stage(y)]
        jacobians: list[sp.csr_matrix] = []
        for number, stage in enumerate(self.stages):
            rows = stage.jacobian
            if self.grid.index_in_case[number] == 0:
                earlier_cases = {id(other): other for other in jacobians[:: self.grid.stages_per_case]}.values()
                rows = next((other for other in earlier_cases if self._equal(rows, other)), rows)
            jacobians.append(jacobians[-1] if number and stage.jacobian is self.stages[number - 1].jacobian else rows)
        return jacobians

    def _equal(self, first: sp.csr_matrix, second: sp.csr_matrix) -> bool:
        """Return whether two distributed matrices are equal on all ranks. Collective."""
        return first is second or not anywhere(self.comm, (first != second).nnz)

    def _time_steppers(self) -> list[TimeStepper]:
        """Return a time stepper for each case. Stages and cases with equal matrices share their factorisations.

        A stage's matrix is `K + grid.rate_diagonal M`, with the steady Jacobian `K` and the capacity matrix `M`.
        """
        grid, points, first = self.grid, self.data.first.points[self.stage_free], self.stages[0]
        masses = self.masses
        for stage in range(0, len(masses), grid.stages_per_case):
            same = next(other for other in masses[:: grid.stages_per_case] if self._equal(masses[stage], other))
            masses = [same if rows is masses[stage] else rows for rows in masses]
        keys = [(id(rows), id(masses[s]) if masses else 0, grid.rate_diagonal[s]) for s, rows in enumerate(self.blocks)]
        uses, systems = Counter(keys), dict[object, StageSystem]()

        factorised = {key for key, count in uses.items() if count >= MIN_USES_FOR_FACTORS}
        if self.settings.linear_solver == "multigrid" or (
            first.iterative and self._factors_exceed_memory(len(factorised))
        ):
            factorised = set()

        def system(key: object, rows: Callable[[], sp.csr_matrix], brief: bool = False) -> StageSystem:
            if key not in systems:
                iterative = first.iterative and key not in factorised
                systems[key] = StageSystem(
                    self.comm, rows(), points, self.settings.prefix, brief=brief, iterative=iterative
                )
            return systems[key]

        def stage_matrix(stage: int) -> sp.csr_matrix:
            return self.blocks[stage] + grid.rate_diagonal[stage] * masses[stage] if masses else self.blocks[stage]

        steppers = []
        for stages in np.arange(grid.count).reshape(-1, grid.stages_per_case):
            blocks = [
                system(keys[s], partial(stage_matrix, s), grid.in_time and uses[keys[s]] < MIN_USES_FOR_PLAN)
                for s in stages
            ]
            capacities = [system(keys[s][1], masses[s].copy) for s in stages] if masses else []
            steady = system(keys[stages[-1]][0], self.blocks[stages[-1]].copy) if grid.periodic else None
            steppers.append(TimeStepper(blocks, capacities, grid.rate_lags, steady, grid.duration, self._has_enthalpy))
        return steppers

    def _factors_exceed_memory(self, count: int) -> bool:
        """Return whether `count` factorisations of a stage's matrix in 3D would not fit into memory."""
        entries_per_vertex = FILL[
            all(case.forms.is_self_adjoint for case in self.stages.cases)
        ] * self.stages.space.size ** (1 / 3)
        return (
            shortage(self.comm, 8.0 * len(self.stage_free) * count * entries_per_vertex + self.stages.reserved)
            is not None
        )

    @property
    def is_invariant(self) -> bool:
        """Whether the equation is linear and time-invariant, so that delaying an impulse only delays its response.

        For steady cases it is whether they are many, and all have one matrix.
        """
        if self.is_steady and self.linear and self.null_space is None:
            return self.grid.count >= MANY_CASES and len({stepper.blocks[0] for stepper in self.solver.steppers}) == 1
        steppers = self.solver.steppers if self.grid.in_time and self.linear else []
        return bool(steppers) and all(len(set(stepper.blocks)) == 1 for stepper in steppers)

    def _rows(self) -> tuple[sp.csr_matrix, sp.csr_matrix]:
        """Return the local rows of the Jacobian of all stages, and of its transpose."""
        grid, size, parts = self.grid, len(self.stage_free), []
        for number, rows in enumerate(self.blocks):
            parts.append((number * size, number, grid.weight[number], rows))
            for other, coefficient in grid.rate_stencil(number):
                mass = self.masses[other if self._has_enthalpy else number]
                parts.append((number * size, other, grid.weight[number] * coefficient, mass))
        return self._with_transpose(self.stages.matrix(len(self.free), parts))

    def _with_transpose(self, rows: sp.csr_matrix) -> tuple[sp.csr_matrix, sp.csr_matrix]:
        return rows, transposed(self.comm, rows)

    def _supg_terms(self) -> list[SupgTerm]:
        """Return for each stage its share of the control field's load, its stencil, and the control's stage.

        The control field of a control interval is stored at the interval's first stage, and loads all its stages.
        """
        grid, stencils = self.grid, [stage.equation.stencil for stage in self.stages]
        return list(
            zip(grid.weight / grid.interval_weight[grid.interval], stencils, grid.first_stages[grid.interval].tolist())
        )

    def _control_load_rows(self) -> tuple[sp.csr_matrix, ...]:
        """Return the local rows of `T`, which maps a control field to the stages' loads, and of its transpose.

        The result is empty for devices, and if `T` is the identity.
        """
        grid, size, supg_terms = self.grid, len(self.stage_free), self._supg_terms()
        if self.stages.problem.devices or (
            grid.interval_count == grid.count and not any(stencil.has_supg for _, stencil, _ in supg_terms)
        ):
            return ()
        identity = diagonal_rows(self.comm, np.ones(size))
        parts = [
            (stage * size, source, share, stencil.rows("T") if stencil.has_supg else identity)
            for stage, (share, stencil, source) in enumerate(supg_terms)
        ]
        return self._with_transpose(self.stages.matrix(len(self.free), parts))

    def _points(self) -> Array:
        """Return the coordinates of all stages' free nodes, with the stage as one more coordinate."""
        points = self.data.first.points
        cell_width = self.stages.space.extent / self.stages.space.size ** (1 / points.shape[1])
        stages = np.repeat(np.arange(self.grid.count), len(self.stage_free))
        return np.column_stack(
            [np.tile(points[self.stage_free], (self.grid.count, 1)), STAGE_SPACING * cell_width * stages]
        )

    def jacobians(self, y: Array) -> tuple[sp.csr_matrix, sp.csr_matrix]:
        """Return the local rows of `K` and of its transpose at `y`, and update the time steppers to that state."""
        self._assemble_blocks(y)
        if isinstance(self.solver, StackedSolver):
            self.solver.replace_steppers(self._time_steppers())
        return self._rows()

    def rescale(self, origin: Array, state_unit: float, row_unit: float) -> None:
        if isinstance(self.solver, StackedSolver) and self.solver is not self.stencil:
            self.solver.set_factor(state_unit / row_unit)
        super().rescale(origin, state_unit, row_unit)

    def law_violation(self, y: Array) -> str:
        for number, stage, state in self._enter_each_stage(y):
            if text := stage.equation.law_violation(state) or stage.capacity_violation(state):
                return text + self.grid.where(number)
        return ""

    def laws_at_peak(self, values: Array) -> str:
        rows = self.stages.split(values)
        number = int(np.argmax([largest(self.comm, row) for row in rows]))
        self.stages[number].enter()
        return self.stages[number].equation.laws_at_peak(rows[number]) + self.grid.where(number)

    def hessian_values(self, y: Array, p: Array) -> Array | float:
        if self.linear:
            return 0.0
        blocks, factors = [], self.grid.weight * self.state_unit**2 / self.row_unit
        for (number, stage, state), adjoint in zip(self._enter_each_stage(y), self.stages.split(p)):
            pattern = stage.equation.stencil.pattern
            values = stage.equation.hessian_values(state, adjoint) + np.zeros(pattern.nnz)
            rows = sp.csr_matrix((values, pattern.indices, pattern.indptr), pattern.shape)
            blocks.append((number * len(state), number, factors[number], rows))
        values = aligned(self.stages.matrix(len(self.free), blocks), self.stencil.pattern)
        if self._has_enthalpy:
            values[self.stencil.on_diagonal] -= self._storage_curvature(y, p) * (self.state_unit**2 / self.row_unit)
        return values

    def _storage_curvature(self, y: Array, p: Array) -> Array:
        """Return the second derivative of the storage terms, weighted by `p`, in the user's units. It is diagonal."""
        grid, states = self.grid, self.stages.split(self.user_state(y))
        adjoints, weights = self.stages.split(p * ~self.imposed) * grid.weight[:, None], np.zeros(states.shape)
        for number in range(grid.count):
            for other, coefficient in grid.rate_stencil(number):
                weights[other, self.stage_free] += coefficient * adjoints[number]
        by_stage = zip(self.stages, states, weights)
        return np.concatenate([stage.capacity.derivative(s, w, 2)[self.stage_free] for stage, s, w in by_stage])
