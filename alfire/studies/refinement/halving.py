"""Uniform refinement for problems with cases or time: halves the cell size or the step, whichever errs more."""

import sys
from dataclasses import replace
from pathlib import Path
from time import perf_counter
from typing import cast

import numpy as np

from alfire.discretisation.model import Model
from alfire.result.amendments import with_estimate, with_termination
from alfire.result.solution import Solution
from alfire.statement.problem import Problem
from alfire.statement.stages import MAX_TIME_STEPS, Time
from alfire.statement.time_grid import step_count
from alfire.studies.checkpointer import Restart
from alfire.studies.execution import assemble, execute, with_balance
from alfire.studies.listener import AuxiliaryListener, Listener, StudyStart
from alfire.studies.refinement import richardson
from alfire.studies.refinement.halving_progress import HalvingProgress
from alfire.studies.refinement.level import TOL_FRACTION
from alfire.studies.refinement.meshes import Meshes
from alfire.studies.refinement.method import CannotRefine, CheckpointHook, LevelResult, Refinement
from alfire.studies.refinement.richardson import HalvingChange
from alfire.studies.run import Run
from alfire.studies.shortest import Outcome, shortest
from alfire.studies.time_steps import is_affordable, step_warnings, with_halved_steps, with_time
from alfire.support.causes import Cause, Termination
from alfire.support.errors import Breakdown, InputError

# If the user gives no number of steps, the steps are halved until the result changes by less than this fraction.
DEFAULT_STEP_ACCURACY = 5e-3
MAX_AUTOMATIC_HALVINGS = 4  # this many halvings leave 1/256 of a second-order error
MAX_AUTOMATIC_STEPS = 1500  # this many steps take some seconds on any mesh


class UniformHalving(Refinement):
    """Estimates the error from solves with half the cell size and half the step. One of these becomes the next level.

    Args:
        model: the problem on its first mesh and with its first time steps.
        listener: receives the progress reports.
        chooses_steps: whether the user has left the number of steps open.

    Attributes:
        problem: the problem on the current level.
    """

    def __init__(self, model: Model, listener: Listener, *, chooses_steps: bool) -> None:
        settings = model.settings
        self.problem, self.listener, self.chooses_steps = model.problem, listener, chooses_steps
        self.accuracy, self.wants_estimate = settings.accuracy, settings.estimate or settings.accuracy is not None
        tol = settings.tol if self.accuracy is None else min(settings.tol, TOL_FRACTION * self.accuracy)
        self.settings = replace(settings, tol=tol, estimate=False)
        self._first_model: Model | None = model
        self._vertices, self._interrupted = model.space.size, False
        self._progress, self._checkpoint = HalvingProgress(finds_steps=chooses_steps), cast(CheckpointHook | None, None)
        self._saved: Solution | None = None  # a resumed result, whose iterate warm-starts the first solve
        self._saved_end: float | None = None
        self._outcome: Outcome | None = None  # the solve on the current level
        # The level that `refine` moves to, or the reason why there is none. None if the current level is final.
        self._next: tuple[str, Problem, HalvingChange] | CannotRefine | None = None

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
        while saved.end is not None and _count_steps(self.problem, saved.end) < steps:
            self.problem, self._first_model = with_halved_steps(self.problem), None
        # A checkpoint of an earlier release may have different time steps.
        same_steps = saved.end is None or _count_steps(self.problem, saved.end) == steps
        self._saved = saved if same_steps and self._progress.barrier is not None else None
        self._saved_end, self._vertices = saved.end, saved.levels[-1].vertices

    def solve(self, checkpoint: CheckpointHook | None) -> LevelResult:
        self._checkpoint, self._next, began = checkpoint, None, perf_counter()
        run, solution = outcome = self._outcome or self._first_outcome()
        solved = perf_counter()
        if self.wants_estimate and solution.status != "not_converged" and not run.model.conflict:
            solution = self._estimate_error(outcome)
        solution = self._with_warnings(with_balance(run, solution), notify=self._next is None)
        seconds = {"solve": solved - began, "estimate": perf_counter() - solved}
        # A finished study keeps no iterate, which would make the file several times as large.
        is_done = self._next is None and solution.status != "not_converged"
        restart = (self._progress.without_iterate() if is_done else self._progress).restart()
        return LevelResult(replace(solution, seconds=seconds), restart, self._next is None, self._interrupted)

    def refine(self) -> None:
        assert self._next is not None
        if isinstance(self._next, CannotRefine):
            raise self._next
        kind, problem, change = self._next
        self._progress = replace(self._progress, halvings=self._progress.halvings + (kind == "mesh"))
        self._set_level(problem, (change.run, change.solution))

    def _set_level(self, problem: Problem, outcome: Outcome) -> Outcome:
        """Make a solved problem the current level, from which a resumed study would continue. Return `outcome`."""
        self.problem, self._outcome = problem, outcome
        # A shortest-time search stores no iterate, since its next solve has a different end time.
        if self._checkpoint is not None and not (problem.time and problem.time.shortest):
            self._progress = self._progress.at(outcome[0])
        return outcome

    def _offer_checkpoint(self, solution: Solution) -> None:
        """Offer a result to the checkpoint hook before the finer solves, which take longer and need more memory."""
        if self._checkpoint is not None:
            self._checkpoint(lambda: (solution, self._progress.restart()))

    def _with_warnings(self, solution: Solution, *, notify: bool) -> Solution:
        """Return the solution with warnings about data that its steps or control intervals do not resolve.

        With `notify`, the warnings also go to the listener.
        """
        if solution.end is None:
            return solution
        texts = step_warnings(with_time(self.problem, end=solution.end), automatic=self.chooses_steps)
        for text in texts if notify else ():
            self.listener.warn_of_estimate(text)
        return replace(solution, warnings=[*solution.warnings, *texts])

    def _solve_once(self, problem: Problem, listener: Listener) -> Outcome:
        """Assemble and solve a problem with a fixed end time. Only the current level is resumed and checkpointed."""
        model, self._first_model = self._first_model, None
        if model is None or model.problem is not problem:
            del model  # free the old model before assembling the next
            model = assemble(problem, self.settings)
        run = Run(model, self.settings, listener)
        if (checkpoint := self._checkpoint) is not None and problem is self.problem and not problem.devices:
            if self._saved is not None:
                self._progress.start(run, self._saved)
            run.add_monitor(lambda run: checkpoint(lambda: (run.solution(), self._progress.at(run).restart())))
        run, solution = execute(run)
        self._interrupted |= run.interrupted
        return run, solution

    def _solve(self, problem: Problem, listener: Listener, end_guess: float | None) -> Outcome:
        """Solve a problem, or search for its shortest end time starting from `end_guess`."""
        if problem.time is not None and problem.time.shortest and not problem.is_simulation:
            return shortest(problem, lambda trial: self._solve_once(trial, AuxiliaryListener(self.listener)), end_guess)
        return self._solve_once(problem, listener)

    def _first_outcome(self) -> Outcome:
        """Solve the first level, and choose the number of time steps if the user has left it open."""
        time, has_accuracy = self.problem.time, self.accuracy is not None
        solves_often = has_accuracy or self._progress.finds_steps or (time is not None and time.shortest)
        if solves_often:
            self.listener.began(StudyStart(self._vertices, self.problem.beta, self.settings.schedule, has_accuracy))
        outcome = self._solve(
            self.problem, AuxiliaryListener(self.listener) if solves_often else self.listener, self._saved_end
        )
        outcome, self._saved = self._set_level(self.problem, outcome), None
        return self._refine_automatic_steps(outcome) if self._progress.finds_steps else outcome

    def _refine_automatic_steps(self, outcome: Outcome) -> Outcome:
        """Halve the time steps until the result changes by less than DEFAULT_STEP_ACCURACY, or more cost too much.

        Halving also ends if a solve fails, or if the problem is infeasible both before and after a halving.
        """
        while outcome[1].status != "not_converged" and self._may_halve_steps():
            self._offer_checkpoint(outcome[1])
            try:
                problem, change = self._solve_finer("step", outcome)
            except CannotRefine as error:
                if error.cause in (Cause.INTERRUPTED, Cause.INTERNAL_ERROR):
                    return outcome[0], with_termination(outcome[1], Termination(error.cause, error.reason))
                break
            is_enough = outcome[1].status == change.solution.status and (
                change.solution.status == "infeasible"
                or richardson.error_indicator(*outcome, change, DEFAULT_STEP_ACCURACY) <= 1
            )
            outcome = self._set_level(problem, (change.run, change.solution))
            if is_enough:
                break
        self._progress = replace(self._progress, finds_steps=outcome[1].status == "not_converged")
        steps, unequal = len(outcome[1].step_times) - 1, bool(cast(Time, self.problem.time).knots)
        self.listener.notice(f"the time is taken in {steps} steps{' of unequal length' * unequal}")
        return outcome

    def _may_halve_steps(self) -> bool:
        """Return whether the time steps may be halved once more without a requested accuracy."""
        halved = with_halved_steps(self.problem)
        within_limits = (
            cast(Time, halved.time).halvings <= MAX_AUTOMATIC_HALVINGS and _count_steps(halved) <= MAX_AUTOMATIC_STEPS
        )
        return within_limits and is_affordable(halved)

    def _solve_finer(self, kind: str, outcome: Outcome) -> tuple[Problem, HalvingChange]:
        """Solve with half the cell size or time step, for `kind` "mesh" or "step". Return that problem and the change.

        If the coarse `outcome` has not converged, nothing is compared: the change's differences are 0 or empty.

        Raises:
            CannotRefine: if the finer problem exceeds a size limit, cannot be set up, or does not converge.
        """
        (run, solution), problem, quiet = outcome, self.problem, AuxiliaryListener(self.listener)
        transfer: richardson.Transfer = richardson.identity_transfer
        try:
            if kind == "mesh":
                meshes = Meshes(problem, run.model.first.forms)
                if (refined := meshes.halve(self.settings.max_vertices)) is None:
                    raise CannotRefine(
                        Cause.VERTEX_LIMIT, f"the limit of {self.settings.max_vertices} vertices was reached"
                    )
                problem, transfer = meshes.problem, refined.interpolate_from_root
            elif (
                _count_steps(problem) > MAX_TIME_STEPS
            ):  # tested before halving, so that the maximum still gets an estimate
                raise CannotRefine(Cause.STEP_LIMIT, f"the steps in time are above the limit of {MAX_TIME_STEPS}")
            else:
                problem = with_halved_steps(problem)
            finer_run, finer = self._solve(problem, quiet, solution.end)
            if finer.status == "not_converged":
                raise CannotRefine(
                    finer.internal.termination.cause, f"with a finer {kind}, {finer.internal.termination.reason}"
                )
            if solution.status != "converged":
                return problem, HalvingChange(finer_run, finer, 0.0, 0.0, np.zeros(0), np.zeros(0), 0.0)
            same_end = finer_run
            if finer.end != solution.end:
                same_end = Run(assemble(with_time(problem, end=solution.end), self.settings), self.settings, quiet)
            return problem, richardson.compare_levels(outcome, (finer_run, finer), same_end, transfer)
        except (InputError, Breakdown) as error:
            raise CannotRefine(Cause.NO_ESTIMATE, f"with a finer {kind}, {error}") from None

    def _estimate_error(self, outcome: Outcome) -> Solution:
        """Return the solution with its error estimate, and record the next level if the accuracy requires one."""
        self._offer_checkpoint(outcome[1])
        try:
            finer = {
                kind: self._solve_finer(kind, outcome) for kind in ["mesh", *["step"] * (self.problem.time is not None)]
            }
        except CannotRefine as error:
            if self.accuracy is not None or error.cause == Cause.INTERNAL_ERROR:
                self._next = CannotRefine(error.cause, error.reason)  # a copy, whose traceback keeps no solve alive
            return richardson.with_unknown_error(outcome[1], error.reason)
        solution, worst = self._assess_changes(*outcome, {kind: change for kind, (_, change) in finer.items()})
        if self.accuracy is not None and worst is not None:
            self._next = (worst, *finer[worst])
        return solution

    def _assess_changes(
        self, run: Run, solution: Solution, changes: dict[str, HalvingChange]
    ) -> tuple[Solution, str | None]:
        """Return the solution with its error estimate, and what to refine next: "mesh", "step" or None."""
        disagreeing = next(
            (kind for kind, change in changes.items() if change.solution.status != solution.status), None
        )
        if solution.status == "infeasible":
            text = (
                f"a finer {disagreeing} overturns this verdict"
                if disagreeing
                else f"a finer {' or '.join(changes)} confirms it"
            )
            return with_estimate(solution, text, ""), disagreeing
        if disagreeing is not None:
            return richardson.with_unknown_error(
                solution, f"with a finer {disagreeing}, the problem is infeasible"
            ), disagreeing
        solution, accuracy = richardson.with_richardson_estimate(run, solution, changes), self.accuracy or 1.0
        errors = {kind: richardson.error_indicator(run, solution, change, accuracy) for kind, change in changes.items()}
        if sum(errors.values()) > 1 or solution.estimate is None:
            return solution, max(errors, key=errors.__getitem__)
        violations = richardson.true_violations(run, changes)
        if violations.max() <= accuracy or self.problem.is_simulation:
            return solution, None
        return solution, min(changes, key=lambda kind: changes[kind].margins[violations.argmax()])


def _count_steps(problem: Problem, end: float | None = None) -> int:
    """Return the number of time steps up to `end`, by default the problem's end time."""
    time = cast(Time, problem.time)
    return step_count(replace(time, end=end or time.end))
