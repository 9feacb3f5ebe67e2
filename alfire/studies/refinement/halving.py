"""Refinement for problems with cases or time: refines the mesh or halves the step, whichever errs more."""

import sys
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from time import perf_counter
from typing import cast

import numpy as np

from alfire.discretisation.model import Model
from alfire.discretisation.model_quantity import Margins
from alfire.result.amendments import with_estimate, with_termination
from alfire.result.solution import Solution
from alfire.statement.problem import Problem
from alfire.statement.settings import Settings
from alfire.statement.stages import MAX_TIME_STEPS, Time
from alfire.statement.time_grid import step_count
from alfire.studies import signals
from alfire.studies.checkpointer import Restart
from alfire.studies.estimates import THIN, with_unknown_error
from alfire.studies.execution import assemble, execute, with_balance
from alfire.studies.listener import AuxiliaryListener, Listener, StudyStart
from alfire.studies.refinement import richardson
from alfire.studies.refinement.halving_progress import HalvingProgress
from alfire.studies.refinement.indicators import cell_indicators
from alfire.studies.refinement.level import TOL_FRACTION
from alfire.studies.refinement.marking import growth_for
from alfire.studies.refinement.meshes import Meshes
from alfire.studies.refinement.method import CannotRefine, CheckpointHook, LevelResult, Refinement
from alfire.studies.refinement.richardson import HalvingChange
from alfire.studies.refinement.tightening import KEPT_FRACTION, MAX_TIGHTENINGS, MAX_VIOLATION_FOR_MARGINS
from alfire.studies.run import Run
from alfire.studies.shortest import Outcome, shortest
from alfire.studies.time_steps import is_affordable, step_warnings, with_halved_steps, with_time
from alfire.support.causes import Cause, Termination
from alfire.support.errors import Breakdown, InputError, Interrupted

# If the user gives no number of steps, the steps are halved until the result changes by less than this fraction.
DEFAULT_STEP_ACCURACY = 5e-3
MAX_AUTOMATIC_HALVINGS = 4  # this many halvings leave 1/256 of a second-order error
# A mesh whose violations cannot be removed by margins is refined as if its error were this multiple of the allowed one.
MIN_RATIO_FOR_VIOLATIONS = 2.0
MAX_AUTOMATIC_STEPS = 1500  # this many steps take some seconds on any mesh


class Halving(Refinement):
    """Estimates the error from solves with half the cell size and with half the step.

    The second may become the next level. The first only shows where the mesh is to be refined.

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
        self._vertices, self._interrupted = model.space.vertex_count, False
        self._progress, self._checkpoint = HalvingProgress(finds_steps=chooses_steps), cast(CheckpointHook | None, None)
        self._saved: Solution | None = None  # a resumed result, whose iterate warm-starts the first solve
        self._end_guess: float | None = None
        self._outcome: Outcome | None = None  # the solve on the current level
        self._meshes = None if self.accuracy is None else Meshes(model)
        # What `refine` is to reduce: the change that a halving made, with its error over the allowed one. Or the reason
        # why nothing can be refined. None if the current level is final.
        self._next: tuple[HalvingChange, float] | CannotRefine | None = None

    def resume(self, saved: Solution, restart: Restart, path: Path) -> None:
        if (len(saved.levels) > 1 or restart.record.get("fitted")) and self.accuracy is None:
            raise InputError(f"{path} holds a refined result; resume it with an accuracy")
        if "progress" not in restart.record:
            self.listener.notice(f"{path} holds a result alone, so the solve starts from the beginning")
            return
        self._progress = HalvingProgress(**restart.record["progress"], arrays=restart.arrays)
        for _ in range(self._progress.halvings):
            meshes = Meshes(self._assemble(replace(self.settings, max_vertices=sys.maxsize)))
            meshes.halve(fit=False)
            self.problem = meshes.problem
        if self._meshes is not None:
            self._meshes = Meshes(self._assemble(self.settings)) if self._progress.halvings else self._meshes
            if self._meshes.restore(restart):
                self._adopt_mesh()
        steps = len(saved.step_times) - 1
        while saved.end is not None and _count_steps(self.problem, saved.end) < steps:
            self.problem, self._first_model = with_halved_steps(self.problem), None
        # A checkpoint of an earlier release may have different time steps.
        same_steps = saved.end is None or _count_steps(self.problem, saved.end) == steps
        self._saved = saved if same_steps and self._progress.barrier is not None else None
        self._end_guess, self._vertices = saved.end, saved.levels[-1].vertices

    def _assemble(self, settings: Settings | None = None) -> Model:
        """Return the model of the current level, which is not yet solved."""
        return assemble(self.problem, settings or self.settings)

    def _adopt_mesh(self) -> None:
        """Move the current level to the present mesh of `_meshes`, with the same time steps."""
        problem, time = cast(Meshes, self._meshes).problem, self.problem.time
        self.problem = problem if time is None else with_time(problem, halvings=time.halvings)
        self._first_model = self._outcome = None

    def _resolve_thin_features(self) -> None:
        """Under an accuracy, fit the current mesh to the problem's edges, and refine it where features are thin."""

        def on_new_mesh() -> Model:
            self._adopt_mesh()
            self._saved = None
            return self._assemble()

        if self._meshes is not None:
            self._first_model = self._meshes.resolve(self._first_model or self._assemble(), on_new_mesh)

    def _restart(self, progress: HalvingProgress) -> Restart:
        """Return the restart data of the current mesh, with some progress on it."""
        restart, of_mesh = progress.restart(), Restart({}) if self._meshes is None else self._meshes.restart()
        return replace(restart, record=restart.record | of_mesh.record, tables=of_mesh.tables)

    def solve(self, checkpoint: CheckpointHook | None) -> LevelResult:
        self._checkpoint, self._next, began = checkpoint, None, perf_counter()
        run, solution = outcome = self._outcome or self._solve_level()
        solved = perf_counter()
        if self.wants_estimate and solution.status != "not_converged" and not run.model.conflict:
            run, solution = self._estimate_error(outcome)
        solution = self._with_warnings(with_balance(run, solution), notify=self._next is None)
        seconds = {"solve": solved - began, "estimate": perf_counter() - solved}
        # A finished study keeps no iterate, which would make the file several times as large.
        is_done = self._next is None and solution.status != "not_converged"
        restart = self._restart(self._progress.without_iterate() if is_done else self._progress)
        return LevelResult(replace(solution, seconds=seconds), restart, self._next is None, self._interrupted)

    def refine(self) -> None:
        assert self._next is not None
        if isinstance(self._next, CannotRefine):
            raise self._next
        (change, ratio), meshes, (run, solution) = self._next, cast(Meshes, self._meshes), cast(Outcome, self._outcome)
        self._next = None
        if change.halved is None:
            self._set_level(change.problem, (change.run, change.solution))
            return
        indicators = None if change.design is None else cell_indicators(run, change.run, change.halved)
        growth = (
            growth_for(ratio, (self.problem.degree + 1) / meshes.dimension) if change.design else 2.0**meshes.dimension
        )
        del change, run
        if meshes.refine(indicators, growth) is None:
            raise CannotRefine(Cause.VERTEX_LIMIT, f"the limit of {self.settings.max_vertices} vertices was reached")
        self._progress, self._end_guess = self._progress.without_iterate(), solution.end
        self._adopt_mesh()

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
            self._checkpoint(lambda: (solution, self._restart(self._progress)))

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

    def _solve_once(
        self, problem: Problem, listener: Listener, margins: dict[str, Margins] | None, near: Run | None = None
    ) -> Outcome:
        """Assemble and solve a problem with a fixed end time, and with its limits tightened by any `margins`.

        Only the current level is resumed and checkpointed. The solve may start from the design of a run `near` it.

        Raises:
            Interrupted: if a signal arrives during the assembly, unless the study has no result yet.
        """
        model, self._first_model = self._first_model, None
        if model is None or model.problem is not problem:
            del model  # free the old model before assembling the next
            with signals.stopping(problem.mesh.comm) if near or self._outcome else nullcontext():
                model = assemble(problem, self.settings)
        if margins:
            model.tighten_limits(margins)
        run = Run(model, self.settings, listener)
        if near is not None and not model.equation.linear:
            run.start_from_design(near.fields())
        if (
            (checkpoint := self._checkpoint) is not None
            and problem is self.problem
            and not (problem.devices or margins)
        ):
            if self._saved is not None:
                self._progress.start(run, self._saved)
            run.add_monitor(lambda run: checkpoint(lambda: (run.solution(), self._restart(self._progress.at(run)))))
        run, solution = execute(run)
        self._interrupted |= run.interrupted
        return run, solution

    def _solve(
        self, problem: Problem, listener: Listener, end_guess: float | None, margins: dict[str, Margins] | None = None
    ) -> Outcome:
        """Solve a problem, or search for its shortest end time starting from `end_guess`."""
        if problem.time is not None and problem.time.shortest and not problem.is_simulation:

            def solve(trial: Problem, near: Run | None) -> Outcome:
                return self._solve_once(trial, AuxiliaryListener(self.listener), margins, near)

            outcome = shortest(problem, solve, self.listener, end_guess)
            self.listener.trying("")
            self._interrupted |= outcome[0].interrupted
            return outcome
        return self._solve_once(problem, listener, margins)

    def _solve_level(self) -> Outcome:
        """Solve on a new mesh. On the first, also choose the number of time steps if the user has left it open."""
        self._resolve_thin_features()
        time, has_accuracy = self.problem.time, self.accuracy is not None
        solves_often = has_accuracy or self._progress.finds_steps or (time is not None and time.shortest)
        if solves_often:
            self.listener.began(StudyStart(self._vertices, self.problem.beta, self.settings.schedule, has_accuracy))
        outcome = self._solve(
            self.problem, AuxiliaryListener(self.listener) if solves_often else self.listener, self._end_guess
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
                change = self._solve_finer("step", outcome)
            except CannotRefine as error:
                if error.cause in (Cause.INTERRUPTED, Cause.INTERNAL_ERROR):
                    return outcome[0], with_termination(outcome[1], Termination(error.cause, error.reason))
                break
            is_enough = outcome[1].status == change.solution.status and (
                change.solution.status == "infeasible"
                or richardson.error_indicator(*outcome, change, DEFAULT_STEP_ACCURACY) <= 1
            )
            outcome = self._set_level(change.problem, (change.run, change.solution))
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

    def _solve_finer(self, kind: str, outcome: Outcome) -> HalvingChange:
        """Solve with half the cell size or time step, for `kind` "mesh" or "step", and return the change.

        Nothing is compared unless the coarse `outcome` has converged.

        Raises:
            CannotRefine: if the finer problem exceeds a size limit, cannot be set up, or does not converge.
        """
        (run, solution), problem, halved = outcome, self.problem, None
        try:
            if kind == "mesh":
                if (halved := (meshes := Meshes(run.model)).halve()) is None:
                    reason = f"the limit of {self.settings.max_vertices} vertices was reached"
                    raise CannotRefine(Cause.VERTEX_LIMIT, reason)
                problem = meshes.problem if problem.time is None else with_time(meshes.problem, end=problem.time.end)
            elif _count_steps(problem) > MAX_TIME_STEPS:  # tested before halving, so that the maximum gets an estimate
                raise CannotRefine(Cause.STEP_LIMIT, f"the steps in time are above the limit of {MAX_TIME_STEPS}")
            else:
                problem = with_halved_steps(problem)
            finer_run, finer = self._solve(problem, AuxiliaryListener(self.listener), solution.end)
            if finer.status == "not_converged":
                termination = finer.internal.termination
                raise CannotRefine(termination.cause, f"with a finer {kind}, {termination.reason}")
            change = HalvingChange(problem, halved, finer_run, finer)
            if solution.status != "converged":
                return change
            end = (finer.end or 0.0) - (solution.end or 0.0)
            with signals.stopping(run.comm):
                return self._for_design(
                    replace(change, objective=finer.objective - solution.objective, end=end), outcome
                )
        except Interrupted as error:
            self._interrupted = True
            raise CannotRefine(error.cause, str(error)) from None
        except (InputError, Breakdown) as error:
            raise CannotRefine(Cause.NO_ESTIMATE, f"with a finer {kind}, {error}") from None

    def _for_design(self, change: HalvingChange, outcome: Outcome) -> HalvingChange:
        """Return a change with its effect on the design of a coarse `outcome`."""
        (run, solution), same_end = outcome, change.run
        if change.solution.end != solution.end:
            model = assemble(with_time(change.problem, end=solution.end), self.settings)
            same_end = Run(model, self.settings, AuxiliaryListener(self.listener))
        return replace(change, design=richardson.design_change(run, same_end, change.halved))

    def _estimate_error(self, outcome: Outcome) -> Outcome:
        """Return the outcome with its error estimate, and record the next level if the accuracy requires one.

        If the accuracy is reached, the design is one that keeps its limits by the estimate.
        """
        run, solution = outcome
        if run.model.thin_features:
            reason = "a part of the problem is thinner than the cells, and they could not be refined further"
            self._next = None if self.accuracy is None else CannotRefine(Cause.VERTEX_LIMIT, reason)
            return run, with_estimate(solution, THIN, "")
        self._offer_checkpoint(solution)
        try:
            kinds = ["mesh"] if self.problem.time is None else ["mesh", "step"]
            changes = {kind: self._solve_finer(kind, outcome) for kind in kinds}
        except CannotRefine as error:
            if self.accuracy is not None or error.cause == Cause.INTERNAL_ERROR:
                self._next = CannotRefine(error.cause, error.reason)  # a copy, whose traceback keeps no solve alive
            return run, with_unknown_error(solution, error.reason)
        if disagreeing := next((kind for kind in kinds if changes[kind].solution.status != solution.status), None):
            self._next = None if self.accuracy is None else (changes[disagreeing], np.inf)
        if solution.status == "infeasible":
            text = (
                f"a finer {disagreeing} overturns this verdict"
                if disagreeing
                else f"a finer {' or '.join(kinds)} confirms it"
            )
            return run, with_estimate(solution, text, "")
        if disagreeing:
            return run, with_unknown_error(solution, f"with a finer {disagreeing}, the problem is infeasible")
        if self.accuracy is not None:
            (run, solution), changes = self._judge_accuracy(outcome, changes, self.accuracy)
        return run, richardson.with_richardson_estimate(run, solution, changes)

    def _judge_accuracy(
        self, outcome: Outcome, changes: dict[str, HalvingChange], accuracy: float
    ) -> tuple[Outcome, dict[str, HalvingChange]]:
        """Record the next level if the accuracy is not reached, and else tighten the limits until they hold.

        Returns:
            The best outcome, and the `changes` for its design.
        """
        errors = {kind: richardson.error_indicator(*outcome, change, accuracy) for kind, change in changes.items()}
        if sum(errors.values()) > 1:
            worst = max(errors, key=errors.__getitem__)
            self._next = changes[worst], errors[worst] * len(errors)  # each kind may have an equal share
            return outcome, changes
        if self.problem.is_simulation:
            return outcome, changes
        violation, worst = richardson.worst_violation(outcome[0], changes)
        for _ in range(MAX_TIGHTENINGS):
            if not KEPT_FRACTION < violation / accuracy <= MAX_VIOLATION_FOR_MARGINS or self._interrupted:
                break
            margins = richardson.margins_for(outcome[0], changes)
            try:
                trial = self._solve(self.problem, AuxiliaryListener(self.listener), outcome[1].end, margins)
            except Interrupted:
                self._interrupted = True
                break
            if trial[1].status != "converged":
                break
            trial_changes = {kind: self._for_design(change, trial) for kind, change in changes.items()}
            if (remaining := richardson.worst_violation(trial[0], trial_changes)[0]) >= violation:
                break
            outcome, changes, violation = trial, trial_changes, remaining
        if violation > accuracy:
            self._next = changes[worst], max(violation / accuracy / MAX_VIOLATION_FOR_MARGINS, MIN_RATIO_FOR_VIOLATIONS)
        return outcome, changes


def _count_steps(problem: Problem, end: float | None = None) -> int:
    """Return the number of time steps up to `end`, by default the problem's end time."""
    time = cast(Time, problem.time)
    return step_count(replace(time, end=end or time.end))
