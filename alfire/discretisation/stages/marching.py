"""Solves a nonlinear equation of several stages one stage after the other, each by Newton's method."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp

from alfire.discretisation.stages.stages import Stages
from alfire.linalg.nonlinear import Linearisation, NonlinearSolver, NoSolution
from alfire.linalg.sparse import diagonal_rows
from alfire.linalg.time_stepping import StageSystem
from alfire.support.errors import NoState
from alfire.support.parallel import Array


class Marching:
    """The solver, and the `NonlinearSystem` of the stage that it has reached. All arrays are in the user's units."""

    offset = 0.0

    def __init__(self, stages: Stages, prefix: str) -> None:
        self.stages, self.grid, self.prefix, data = stages, stages.grid, prefix, stages.first.data
        self.free, self.mass, self.points = data.free, data.mass[data.free], data.points[data.free]
        self.solver = NonlinearSolver(stages.comm, len(self.free), prefix)

    def solve(self, loads: Array, states: Array, nearby: list[StageSystem] | None, *, settles: bool) -> None:
        """Overwrite the guess `states`, a row for each stage at all local nodes, with the solution. Collective.

        A periodic problem is taken through one period, from the guess of its last stage.

        Args:
            loads: the control's load at the free nodes, in a row for each stage.
            nearby: each stage's matrix at a similar state, if those are at hand.
            settles: whether to take only continuation, which ends in a stable state, where Newton's method may not.

        Raises:
            NoState: if a stage has no solution that can be found.
        """
        self.states, correction = states, np.zeros(len(self.free))
        for number, stage in enumerate(self.stages):
            self.number, self.stage = number, stage
            stage.enter()
            guess, self.load = states[self.number, self.free], loads[self.number]
            follows = bool(self.grid.index_in_case[self.number])
            known = _linearisation(nearby[self.number]) if nearby else self.solver.linearisation if follows else None
            try:
                start = guess + correction * follows
                solution = self.solver.follow(self, start) if settles else self.solver.solve(self, start, known)
            except NoSolution as error:
                raise NoState(partial(self._explain, self.number, error)) from None
            states[self.number, self.free], correction = solution, solution - guess

    def _explain(self, number: int, error: NoSolution) -> str:
        stage = self.stages[number]
        stage.enter()
        return (stage.capacity_violation(error.last) or stage.equation.explain(error)) + self.grid.where(number)

    def residual(self, y: Array) -> Array:
        self.states[self.number, self.free] = y
        return self.stage.equation.assembled(y) + self.stages.beyond_steady(self.states, self.number) - self.load

    def linearise(self, y: Array, shift: Array | float) -> Linearisation:
        stage, comm = self.stage, self.stages.comm
        self.states[self.number, self.free] = y
        stage.equation.set_state(y)
        rows: sp.csr_matrix = stage.present_jacobian()
        if self.grid.in_time:
            rows = rows + self.grid.rate_diagonal[self.number] * stage.capacity.rows(self.states[self.number])
        if np.ndim(shift):
            rows = rows + diagonal_rows(comm, shift + 0 * y)
        system = StageSystem(comm, rows, self.points, self.prefix, brief=self.grid.in_time, iterative=stage.iterative)
        return _linearisation(system)


def _linearisation(system: StageSystem) -> Linearisation:
    solve: Callable[[Array], Array] = partial(system.solve, transpose=False)
    return Linearisation(solve, lambda: system.diagonal)
