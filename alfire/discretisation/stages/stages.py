"""All stages of a problem, and the vectors that hold one stage after the other."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from alfire.discretisation.reuse import Reuse
from alfire.discretisation.space import Space
from alfire.discretisation.stages import sizes
from alfire.discretisation.stages.averages import TimeAverages
from alfire.discretisation.stages.grid import GAMMA, StageGrid
from alfire.discretisation.stages.stage import Stage
from alfire.linalg.sparse import entry_rows
from alfire.mesh.geometry import curved_mesh
from alfire.statement import refusals
from alfire.statement.clock import set_time
from alfire.statement.problem import Problem
from alfire.statement.rewriting import ProblemTransfer
from alfire.statement.settings import Settings
from alfire.support.errors import ErrorCollector
from alfire.support.memory import require_room
from alfire.support.parallel import Array, anywhere


def assemble_cases(problem: Problem, grid: StageGrid, settings: Settings, reuse: Reuse | None = None) -> list[Stage]:
    """Assemble each case at the time 0, for elements of degree 2 on the curved cells.

    Raises:
        InputError: with the errors of all cases, or if the cases differ in where their Dirichlet conditions or their
            control lie.
    """
    if problem.degree > 1:
        problem = ProblemTransfer.to_curved(curved_mesh(problem.mesh), problem.degree).problem(problem)
    space = reuse.space_on(problem.mesh, problem.degree) if reuse else None
    space = space or Space(problem.mesh, problem.degree, axisymmetric=problem.axisymmetric)
    if problem.has_stages:
        sizes.require_small_enough(problem, grid, space)
    cases, errors = list[Stage](), ErrorCollector()
    for number, name in enumerate(grid.case_names):
        with errors.at(f"case {name!r}" * bool(name)):
            if not grid.is_failure[number]:
                case = problem.of_case(number) if name else problem
                working = Stage(TimeAverages(case, grid), space, settings, next(iter(cases), None), reuse)
                cases.append(working)
            elif not errors.messages:
                cases.append(working.with_failure(problem.cases[number].changes["devices"]))
    errors.raise_any()
    first = cases[0].data
    for stage, name in zip(cases[1:], grid.case_names[1:]):
        data = stage.data
        differ = (data.fixed != first.fixed) | (data.imposed != first.imposed) | (data.coupling != first.coupling)
        if anywhere(space.comm, differ):
            refusals.refuse(refusals.CASES, refusals.OTHER_PLACES, f"case {name!r}")
    return cases


class Stages:
    """The sequence of a problem's stages, in the order of its `grid`.

    Attributes:
        cases: each case at the time 0. `first` is the first of them.
        stack: the layout of the vectors of all stages.
        initial: for a time-dependent problem, each case's state at the time 0, at all local nodes.
        reserved: the bytes that this rank will need for the stages.
    """

    def __init__(self, problem: Problem, grid: StageGrid, cases: list[Stage], settings: Settings) -> None:
        self.problem, self.grid, self.cases, self.first = problem, grid, cases, cases[0]
        self.space, self.comm = self.first.forms.space, self.first.comm
        self.stack = sizes.choose_stack(grid, cases, needs_matrix=settings.schedule != "fast")
        self.reserved = sizes.bytes_needed(self.first, self.stack) * (grid.count > 1)
        require_room(self.comm, self.reserved, f"a problem of {grid.count} stages")
        self._stages, errors = list[Stage](), ErrorCollector()
        for name, case in zip(grid.case_names, cases):
            with errors.at(f"case {name!r}" * bool(name)):
                self._stages += case.in_time()
        errors.raise_any()
        self.initial = np.array([case.initial_state() for case in cases]) if grid.in_time else np.zeros((0, 0))

    def __getitem__(self, number: int) -> Stage:
        return self._stages[number]

    def __iter__(self) -> Iterator[Stage]:
        return iter(self._stages)

    @property
    def working_cases(self) -> list[Stage]:
        """The `cases` in which no device has failed."""
        return [case for case, has_failure in zip(self.cases, self.grid.is_failure) if not has_failure]

    def in_intervals(self) -> Iterator[tuple[int, Stage]]:
        """Yield each control interval's number with one stage of each of its cases, at the interval's middle time."""
        grid = self.grid
        for number in np.flatnonzero(np.diff(grid.interval_in_case + grid.intervals_per_case * grid.case, prepend=-1)):
            set_time(grid.middle(grid.interval[number]))
            yield grid.interval[number], self[number]

    def split(self, values: Array) -> Array:
        """Reshape a vector of all stages to have a row for each stage."""
        return self.stack.rows(values)

    def fields_at(self, fields: dict[str, Array], number: int, *, storage: bool = False) -> dict[str, Array]:
        """Return one stage's state and control from the fields of all stages, and enter that stage.

        With `storage`, the result of a time-dependent problem includes the storage term: see `Stages.storage`.
        """
        states, strengths = self.split(fields["state"]), fields["strengths"].reshape(self.grid.interval_count, -1)
        stage_fields = {
            "state": states[number],
            "strengths": strengths[self.grid.interval[number]] + self.strength_shifts(number),
        }
        if "control" in fields:
            stage_fields["control"] = self.split(fields["control"])[number]
        if storage and self.grid.in_time:
            stage_fields["storage"] = self.storage(states, number)
        self[number].enter()
        return stage_fields

    def strength_shifts(self, number: int) -> Array:
        """Return the prescribed strengths at a stage minus their means over its control interval."""
        return self[number].averages.strength_shifts[self.grid.index_in_case[number]]

    def _step_start(self, states: Array, number: int) -> Array:
        """Return the state at the beginning of a stage's time step. `states` has a row for each stage."""
        start = self.grid.step_start(number)
        return self.initial[self.grid.case[number]] if start is None else states[start]

    def mean_rate(self, states: Array, number: int) -> Array:
        """Return the change of the state over the time step that a stage ends, divided by the step's length."""
        return (states[number] - self._step_start(states, number)) / self.grid.step_length[number]

    def storage(self, states: Array, number: int) -> Array:
        """Return the scheme's time derivative of the heat that each local node holds, at a stage."""
        rate = self.grid.rate_diagonal[number]
        changes = [(rate, states[number])]
        if self.grid.ends_step[number]:
            changes.append((-rate * (1 - GAMMA) / GAMMA, states[number - 1]))
        return self[number].capacity.stored(self._step_start(states, number), changes)

    def beyond_steady(self, states: Array, number: int) -> Array | float:
        """Return what a stage's rows add to the steady equation: the storage, and the shifts of given strengths."""
        stage, rows = self[number], 0.0
        if self.grid.in_time:
            rows = self.storage(states, number)[stage.data.free] * ~stage.equation.imposed
        if stage.averages.mean_strengths:
            rows -= stage.device_loads @ np.bincount(stage.groups.of_device, self.strength_shifts(number))
        return rows

    def matrix(self, height: int, blocks: Iterable[tuple[int, int, float, sp.csr_matrix]]) -> sp.csr_matrix:
        """Assemble `height` local rows whose columns are the free nodes of all stages. Zeros stay in the pattern.

        Each of `blocks` is a tuple of its first row, the stage of its columns, a factor, and a matrix whose columns are
        the free nodes of one stage.
        """
        columns, strides = self._numbering
        entries = [
            (factor * rows.data, first + entry_rows(rows), columns[rows.indices] + stage * strides[rows.indices])
            for first, stage, factor, rows in blocks
        ]
        values, *positions = (np.concatenate(part) for part in zip(*entries))
        return sp.csr_matrix((values, positions), (height, self.grid.count * len(columns)))

    @cached_property
    def _numbering(self) -> tuple[Array, Array]:
        """Each free node's global index in the first stage, and the stride of that index from stage to stage."""
        counts = np.array(self.comm.allgather(len(self.first.data.free)))
        starts = np.repeat(np.cumsum(counts) - counts, counts)
        return np.arange(counts.sum()) + (self.grid.count - 1) * starts, np.repeat(counts, counts)
