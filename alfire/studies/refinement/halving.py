"""Refines a problem with cases or in time by halving all cells or all time steps, whichever has the greater error."""

import sys
from dataclasses import replace
from pathlib import Path
from time import perf_counter
from typing import cast

import numpy as np

from alfire.discretisation.model import Model
from alfire.result.amendments import ended, with_estimate
from alfire.result.solution import Solution
from alfire.statement.problem import Problem
from alfire.statement.stages import MOST_STEPS, Time
from alfire.statement.time_grid import step_count
from alfire.studies.checkpointer import Restart
from alfire.studies.execution import assemble, execute, with_balance
from alfire.studies.listener import Listener, Quiet, StudyStart
from alfire.studies.refinement import richardson
from alfire.studies.refinement.halving_progress import HalvingProgress
from alfire.studies.refinement.level import LOOSE_SHARE
from alfire.studies.refinement.meshes import Meshes
from alfire.studies.refinement.method import Keep, LevelResult, NoFiner, Refinement
from alfire.studies.refinement.richardson import HalvingChange
from alfire.studies.run import Run
from alfire.studies.shortest import Outcome, shortest
from alfire.studies.time_steps import is_affordable, step_warnings, with_halved_steps, with_time
from alfire.support.causes import Cause, Termination
from alfire.support.errors import Breakdown, InputError

# Without a given number of steps, they are halved until that changes the answer by less than this fraction.
USUAL_ACCURACY = 5e-3
MOST_HALVINGS = 4  # so many leave 1/256 of a second-order error
MOST_HALVED_STEPS = 1500  # so many steps take some seconds on any mesh


class UniformHalving(Refinement):
    """The error is estimated from solves with half the cell size and with half the step. One of those is the next level.

    Args:
        model: the problem on its first mesh and with its first steps.
        chooses_steps: whether the user has left the number of steps open.

    Attributes:
        problem: the problem on the present level.
    """

    def __init__(self, model: Model, listener: Listener, *, chooses_steps: bool) -> None:
        settings = model.settings
        self.problem, self.listener, self.chooses_steps = model.problem, listener, chooses_steps
        self.accuracy, self.wants_estimate = settings.accuracy, settings.estimate or settings.accuracy is not None
        tol = settings.tol if self.accuracy is None else min(settings.tol, LOOSE_SHARE * self.accuracy)
        self.settings = replace(settings, tol=tol, estimate=False)
        self._first_model: Model | None = model
        self._vertices, self._interrupted = model.space.size, False
        self._progress, self._keep = HalvingProgress(finds_steps=chooses_steps), cast(Keep | None, None)
        self._saved: Solution | None = None  # after a restart, the result from whose iterate the first solve goes on
        self._saved_end: float | None = None
        self._outcome: Outcome | None = None  # on the present level
        self._next: tuple[str, Problem, HalvingChange] | NoFiner | None = (
            None  # what `refine` goes on to, or why it cannot
        )

    def resume(self, saved: Solution, restart: Restart, path: Path) -> None:
        if len(saved.levels) > 1 and self.accuracy is None:
            raise InputError(f"{path} holds a refined result; resume it with an accuracy")
        if "progress" not in restart.record:
            self.listener.notice(f"{path} holds a result alone, so the solve starts from the beginning")
            return
        self._progress = HalvingProgress(**restart.record["progress"], arrays=restart.arrays)
        for _ in range(self._progress.halvings):
            meshes = Meshes(self.problem, (self._first_model or assemble(self.problem, self.settings)).first.forms)
            meshes.halve(sys.maxsize)
            self.problem, self._first_model = meshes.problem, None
        steps = len(saved.step_times) - 1
        while saved.end is not None and _steps(self.problem, saved.end) < steps:
            self.problem, self._first_model = with_halved_steps(self.problem), None
        same_steps = saved.end is None or _steps(self.problem, saved.end) == steps  # an earlier release chose others
        self._saved = saved if same_steps and self._progress.barrier is not None else None
        self._saved_end, self._vertices = saved.end, saved.levels[-1].vertices

    def solve(self, keep: Keep | None) -> LevelResult:
        self._keep, self._next, began = keep, None, perf_counter()
        run, solution = outcome = self._outcome or self._first_outcome()
        solved = perf_counter()
        if self.wants_estimate and solution.status != "not_converged" and not run.model.conflict:
            solution = self._estimated(outcome)
        solution = self._with_warnings(with_balance(run, solution), are_heard=self._next is None)
        seconds = {"solve": solved - began, "estimate": perf_counter() - solved}
        # A finished study keeps no iterate, which would make the file several times as large.
        is_done = self._next is None and solution.status != "not_converged"
        restart = (self._progress.without_iterate() if is_done else self._progress).restart()
        return LevelResult(replace(solution, seconds=seconds), restart, self._next is None, self._interrupted)

    def refine(self) -> None:
        assert self._next is not None
        if isinstance(self._next, NoFiner):
            raise self._next
        kind, problem, change = self._next
        self._progress = replace(self._progress, halvings=self._progress.halvings + (kind == "mesh"))
        self._reach(problem, (change.run, change.solution))

    def _reach(self, problem: Problem, outcome: Outcome) -> Outcome:
        """Make a solved problem the present level, from which a restart would go on."""
        self.problem, self._outcome = problem, outcome
        if self._keep is not None and not (problem.time and problem.time.shortest):  # whose next solve has another end
            self._progress = self._progress.at(outcome[0])
        return outcome

    def _offer(self, solution: Solution) -> None:
        """Offer a result for the checkpoint before finer solves, which take longer and need more memory."""
        if self._keep is not None:
            self._keep(lambda: (solution, self._progress.restart()))

    def _with_warnings(self, solution: Solution, *, are_heard: bool) -> Solution:
        """Return the solution with a WARNING for data that its steps or its intervals are too long for."""
        if solution.end is None:
            return solution
        texts = step_warnings(with_time(self.problem, end=solution.end), automatic=self.chooses_steps)
        for text in texts if are_heard else ():
            self.listener.warn_of_estimate(text)
        return replace(solution, warnings=[*solution.warnings, *texts])

    def _solve_once(self, problem: Problem, listener: Listener) -> Outcome:
        model, self._first_model = self._first_model, None
        if model is None or model.problem is not problem:
            del model  # before the next one is assembled
            model = assemble(problem, self.settings)
        run = Run(model, self.settings, listener)
        if (keep := self._keep) is not None and problem is self.problem and not problem.devices:
            if self._saved is not None:
                self._progress.start(run, self._saved)
            run.add_monitor(lambda run: keep(lambda: (run.solution(), self._progress.at(run).restart())))
        run, solution = execute(run)
        self._interrupted |= run.interrupted
        return run, solution

    def _solve(self, problem: Problem, listener: Listener, near: float | None) -> Outcome:
        """Solve a problem, or search for its shortest time, which may lie `near` a known one."""
        if problem.time is not None and problem.time.shortest and not problem.is_simulation:
            return shortest(problem, lambda tried: self._solve_once(tried, Quiet(self.listener)), near)
        return self._solve_once(problem, listener)

    def _first_outcome(self) -> Outcome:
        time, has_accuracy = self.problem.time, self.accuracy is not None
        solves_often = has_accuracy or self._progress.finds_steps or (time is not None and time.shortest)
        if solves_often:
            self.listener.began(StudyStart(self._vertices, self.problem.beta, self.settings.schedule, has_accuracy))
        outcome = self._solve(self.problem, Quiet(self.listener) if solves_often else self.listener, self._saved_end)
        outcome, self._saved = self._reach(self.problem, outcome), None
        return self._with_usual_steps(outcome) if self._progress.finds_steps else outcome

    def _with_usual_steps(self, outcome: Outcome) -> Outcome:
        """Halve the steps until that hardly changes the answer."""
        while outcome[1].status != "not_converged" and self._may_halve_unasked():
            self._offer(outcome[1])
            try:
                problem, change = self._finer("step", outcome)
            except NoFiner as error:
                if error.cause in (Cause.INTERRUPTED, Cause.INTERNAL_ERROR):
                    return outcome[0], ended(outcome[1], Termination(error.cause, error.reason))
                break
            is_enough = outcome[1].status == change.solution.status and (
                change.solution.status == "infeasible"
                or richardson.error_indicator(*outcome, change, USUAL_ACCURACY) <= 1
            )
            outcome = self._reach(problem, (change.run, change.solution))
            if is_enough:
                break
        self._progress = replace(self._progress, finds_steps=outcome[1].status == "not_converged")
        steps, unequal = len(outcome[1].step_times) - 1, bool(cast(Time, self.problem.time).knots)
        self.listener.notice(f"the time is taken in {steps} steps{' of unequal length' * unequal}")
        return outcome

    def _may_halve_unasked(self) -> bool:
        halved = with_halved_steps(self.problem)
        few = cast(Time, halved.time).halvings <= MOST_HALVINGS and _steps(halved) <= MOST_HALVED_STEPS
        return few and is_affordable(halved)

    def _finer(self, kind: str, outcome: Outcome) -> tuple[Problem, HalvingChange]:
        """Solve with half the "step", or on the "mesh" with half the cell size. Raise NoFiner if that has no verdict."""
        (run, solution), problem, quiet = outcome, self.problem, Quiet(self.listener)
        carry: richardson.Carry = richardson.same
        try:
            if kind == "mesh":
                meshes = Meshes(problem, run.model.first.forms)
                if (refined := meshes.halve(self.settings.max_vertices)) is None:
                    raise NoFiner(Cause.VERTEX_LIMIT, f"the limit of {self.settings.max_vertices} vertices was reached")
                problem, carry = meshes.problem, refined.carry
            elif _steps(problem) > MOST_STEPS:  # so that the most that can be given still get an estimate
                raise NoFiner(Cause.STEP_LIMIT, f"the steps in time are above the limit of {MOST_STEPS}")
            else:
                problem = with_halved_steps(problem)
            finer_run, finer = self._solve(problem, quiet, solution.end)
            if finer.status == "not_converged":
                raise NoFiner(
                    finer.internal.termination.cause, f"with a finer {kind}, {finer.internal.termination.reason}"
                )
            if solution.status != "converged":
                return problem, HalvingChange(finer_run, finer, 0.0, 0.0, np.zeros(0), np.zeros(0), 0.0)
            same_end = finer_run
            if finer.end != solution.end:
                same_end = Run(assemble(with_time(problem, end=solution.end), self.settings), self.settings, quiet)
            return problem, richardson.change(outcome, (finer_run, finer), same_end, carry)
        except (InputError, Breakdown) as error:
            raise NoFiner(Cause.NO_ESTIMATE, f"with a finer {kind}, {error}") from None

    def _estimated(self, outcome: Outcome) -> Solution:
        """Return the solution with its estimate, and note the next level if the accuracy needs one."""
        self._offer(outcome[1])
        try:
            finer = {kind: self._finer(kind, outcome) for kind in ["mesh", *["step"] * (self.problem.time is not None)]}
        except NoFiner as error:
            if self.accuracy is not None or error.cause == Cause.INTERNAL_ERROR:
                self._next = NoFiner(error.cause, error.reason)  # a new one, whose traceback holds no solve
            return richardson.unknown(outcome[1], error.reason)
        solution, worst = self._judged(*outcome, {kind: change for kind, (_, change) in finer.items()})
        if self.accuracy is not None and worst is not None:
            self._next = (worst, *finer[worst])
        return solution

    def _judged(self, run: Run, solution: Solution, changes: dict[str, HalvingChange]) -> tuple[Solution, str | None]:
        """Return the solution with its estimate, and which of the "mesh" and the "step" has to be finer, if either."""
        other = next((kind for kind, change in changes.items() if change.solution.status != solution.status), None)
        if solution.status == "infeasible":
            text = f"a finer {other} overturns this verdict" if other else f"a finer {' or '.join(changes)} confirms it"
            return with_estimate(solution, text, ""), other
        if other is not None:
            return richardson.unknown(solution, f"with a finer {other}, the problem is infeasible"), other
        solution, accuracy = richardson.estimated(run, solution, changes), self.accuracy or 1.0
        errors = {kind: richardson.error_indicator(run, solution, change, accuracy) for kind, change in changes.items()}
        if sum(errors.values()) > 1 or solution.estimate is None:
            return solution, max(errors, key=errors.__getitem__)
        violations = richardson.true_violations(run, changes)
        if violations.max() <= accuracy or self.problem.is_simulation:
            return solution, None
        return solution, min(changes, key=lambda kind: changes[kind].margins[violations.argmax()])


def _steps(problem: Problem, end: float | None = None) -> int:
    """Return the number of steps up to the problem's own end, or up to another."""
    time = cast(Time, problem.time)
    return step_count(replace(time, end=end or time.end))
