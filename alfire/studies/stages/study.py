"""Solves a problem with cases or in time, and halves the step or the cells while the error asks for that."""

import gc
import sys
from dataclasses import replace
from pathlib import Path
from time import perf_counter
from typing import cast

import numpy as np

from alfire.discretisation.stages.staged import Staged
from alfire.result.solution import Level, Solution
from alfire.statement.problem import Problem
from alfire.statement.settings import Settings
from alfire.statement.stages import MOST_STEPS, Time
from alfire.statement.time_grid import step_count
from alfire.studies.execution import assemble, execute, keeping
from alfire.studies.level import LOOSE_SHARE
from alfire.studies.listener import Beginning, Listener, Quiet
from alfire.studies.meshes import Meshes
from alfire.studies.reporting.stage_reports import balances
from alfire.studies.run import Run
from alfire.studies.stages import errors
from alfire.studies.stages.errors import Change
from alfire.studies.stages.keeper import Keeper, Progress
from alfire.studies.stages.shortest import Outcome, shortest
from alfire.studies.stages.steps import is_affordable, step_warnings, with_halved_steps, with_steps_for_data, with_time
from alfire.support.causes import Cause, Ending
from alfire.support.errors import Breakdown, InputError
from alfire.support.memory import SMALL

# Without a given number, the steps are halved until that changes the answer by less than this share. They may be halved
# so often, which leaves 1/256 of a second-order error, and up to so many, which take some seconds on any mesh.
USUAL_ACCURACY, MOST_HALVINGS, MOST_HALVED_STEPS = 5e-3, 4, 1500


class NoFiner(Exception):
    """A finer problem was not solved."""

    def __init__(self, cause: Cause, reason: str) -> None:
        self.cause, self.reason = cause, reason


class StagedStudy:
    """`problem` is that on the present mesh and with the present steps."""

    def __init__(self, problem: Problem, settings: Settings, listener: Listener, folder: Path | None) -> None:
        self.chooses_steps = problem.time is not None and problem.time.steps is None
        problem = with_steps_for_data(problem)
        self.problem, self.listener, self.folder, self.comm = problem, listener, folder, problem.mesh.comm
        self.accuracy, self.wants_estimate = settings.accuracy, settings.estimate or settings.accuracy is not None
        tol = settings.tol if self.accuracy is None else min(settings.tol, LOOSE_SHARE * self.accuracy)
        self.settings, self.interrupted = replace(settings, tol=tol, estimate=False), False
        self.assembled: Staged | None = cast(Staged, assemble(problem, self.settings))
        self.keeper = None if folder is None else Keeper(folder, self.assembled, perf_counter() - listener.started)
        self.progress = Progress(finds_steps=self.chooses_steps)
        # After a restart: the result whose iterate the first solve goes on from, and its end.
        self.saved: Solution | None = None
        self.near: float | None = None
        self.last: Run | None = None  # that of the present mesh and steps
        self.levels, self.vertices = list[Level](), self.assembled.forms.space.dim()

    def run(self, *, resume: bool) -> Solution:
        with keeping(self.comm, self.folder):
            if resume and self.keeper is not None:
                self._resume(self.keeper)
            began = perf_counter()
            solution = self._solution()
            if self.problem._balanced and self.last is not None:
                solution = replace(solution, balance=balances(cast(Staged, self.last.assembled), self.last.fields()))
            self.last = None
            setup = began - self.listener.started
            seconds = {"setup": setup, "solve": self.solved - began, "estimate": perf_counter() - self.solved}
            solution = replace(self._with_levels(self._with_warnings(solution)), seconds=seconds)
            if sum(frames.nbytes for frames in solution._frames.values()) > SMALL:
                gc.collect()  # a run refers to itself, and the results need its room
            if self.keeper is not None:
                self.keeper.write(solution, self.progress)
        return solution

    def _resume(self, keeper: Keeper) -> None:
        """On the mesh and with the steps that had been reached."""
        if (found := keeper.read(self.listener)) is None:
            return
        saved, self.progress = found
        if len(saved.levels) > 1 and self.accuracy is None:
            raise InputError(f"{keeper.path} holds a refined result; resume it with an accuracy")
        for _ in range(self.progress.halvings):
            meshes = Meshes(self.problem, (self.assembled or assemble(self.problem, self.settings)).forms)
            meshes.halve(sys.maxsize)
            self.problem, self.assembled = meshes.problem, None
        steps = len(saved.step_times) - 1
        while saved.end is not None and _steps(self.problem, saved.end) < steps:
            self.problem, self.assembled = with_halved_steps(self.problem), None
        same_steps = saved.end is None or _steps(self.problem, saved.end) == steps  # an earlier release chose others
        self.saved, self.near = saved if same_steps and self.progress.barrier is not None else None, saved.end
        self.levels, self.vertices = saved.levels[:-1], saved.levels[-1].vertices

    def _reached(self, problem: Problem, outcome: Outcome) -> Outcome:
        """The first grid or a finer one, from which a restart would go on."""
        self.problem, self.last = problem, outcome[0]
        if self.keeper is not None and not (problem.time and problem.time.shortest):  # whose next solve has another end
            self.progress = self.progress.at(outcome[0])
        return outcome

    def _keep(self, solution: Solution) -> None:
        """Before finer solves, which take longer and need more memory."""
        if self.keeper is not None:
            self.keeper.write_if_due(lambda: (self._with_levels(solution), self.progress))

    def _with_levels(self, solution: Solution) -> Solution:
        return replace(solution, levels=[*self.levels, *solution.levels[-1:]])

    def _with_warnings(self, solution: Solution) -> Solution:
        """Return the solution with a WARNING for data that its steps or its intervals are too long for."""
        if solution.end is None:
            return solution
        texts = step_warnings(with_time(self.problem, end=solution.end), automatic=self.chooses_steps)
        for text in texts:
            self.listener.doubt(text)
        return replace(solution, warnings=[*solution.warnings, *texts])

    def _once(self, problem: Problem, listener: Listener) -> Outcome:
        first, self.assembled = self.assembled if self.assembled and self.assembled.problem is problem else None, None
        run = Run(first or assemble(problem, self.settings), self.settings, problem.beta, listener)
        if (keeper := self.keeper) is not None and problem is self.problem and not problem.devices:
            if self.saved is not None:
                self.progress.start(run, self.saved)
            run.on_pulse.append(
                lambda run: keeper.write_if_due(lambda: (self._with_levels(run.solution()), self.progress.at(run)))
            )
        run, solution = execute(run, None)
        self.interrupted |= run.interrupted
        return run, solution

    def _solve(self, problem: Problem, listener: Listener, near: float | None = None) -> Outcome:
        if problem.time is not None and problem.time.shortest and not problem._simulated:
            return shortest(problem, lambda own: self._once(own, Quiet(self.listener)), near)
        return self._once(problem, listener)

    def _solution(self) -> Solution:
        time, quiet = self.problem.time, Quiet(self.listener)
        adaptive = self.accuracy is not None or self.progress.finds_steps or (time is not None and time.shortest)
        if adaptive:
            self.listener.began(
                Beginning(self.vertices, self.problem.beta, self.settings.schedule, self.accuracy is not None)
            )
        outcome = self._solve(self.problem, quiet if adaptive else self.listener, self.near)
        outcome, self.saved = self._reached(self.problem, outcome), None
        if self.progress.finds_steps:
            outcome = self._with_usual_steps(outcome)
        self.solved = perf_counter()
        if not self.wants_estimate or outcome[1].status == "not_converged":
            return outcome[1]
        return self._appraised(outcome)

    def _with_usual_steps(self, outcome: Outcome) -> Outcome:
        """Halve the steps until that hardly changes the answer."""
        while outcome[1].status != "not_converged" and self._may_halve_unasked():
            self._keep(outcome[1])
            try:
                problem, own = self._finer("step", outcome)
            except NoFiner as error:
                if error.cause in (Cause.INTERRUPTED, Cause.INTERNAL_ERROR):
                    return outcome[0], outcome[1]._ended(Ending(error.cause, error.reason))
                break
            enough = outcome[1].status == own.solution.status and (
                own.solution.status == "infeasible" or errors.doubt(*outcome, own, USUAL_ACCURACY) <= 1
            )
            outcome = self._reached(problem, (own.run, own.solution))
            if enough:
                break
        self.progress = replace(self.progress, finds_steps=outcome[1].status == "not_converged")
        steps, unequal = len(outcome[1].step_times) - 1, bool(cast(Time, self.problem.time)._knots)
        self.listener.notice(f"the time is taken in {steps} steps{' of unequal length' * unequal}")
        return outcome

    def _may_halve_unasked(self) -> bool:
        halved = with_halved_steps(self.problem)
        few = cast(Time, halved.time)._halvings <= MOST_HALVINGS and _steps(halved) <= MOST_HALVED_STEPS
        return few and is_affordable(halved)

    def _finer(self, kind: str, outcome: Outcome) -> tuple[Problem, Change]:
        """With half the "step", or half the cells' size in the "mesh". A verdict of infeasible counts as an answer."""
        problem, quiet = self.problem, Quiet(self.listener)
        carry: errors.Carry = errors.same
        try:
            if kind == "mesh":
                meshes = Meshes(problem, cast(Staged, outcome[0].assembled).forms)
                if (refined := meshes.halve(self.settings.max_vertices)) is None:
                    raise NoFiner(Cause.VERTEX_LIMIT, f"the limit of {self.settings.max_vertices} vertices was reached")
                problem, carry = meshes.problem, refined.carry
            elif _steps(problem) > MOST_STEPS:  # so that the most that can be given still get an estimate
                raise NoFiner(Cause.STEP_LIMIT, f"the steps in time are above the limit of {MOST_STEPS}")
            else:
                problem = with_halved_steps(problem)
            finer = self._solve(problem, quiet, outcome[1].end)
            if finer[1].status == "not_converged":
                raise NoFiner(finer[1]._ending.cause, f"with a finer {kind}, {finer[1]._ending.reason}")
            if outcome[1].status != "converged":
                return problem, Change(*finer, 0.0, 0.0, np.zeros(0), np.zeros(0), 0.0)
            tried = finer[0]
            if finer[1].end != outcome[1].end:
                same_end = with_time(problem, end=outcome[1].end)
                tried = Run(assemble(same_end, self.settings), self.settings, problem.beta, quiet)
            return problem, errors.change(outcome, finer, tried, carry)
        except (InputError, Breakdown) as error:
            raise NoFiner(Cause.NO_ESTIMATE, f"with a finer {kind}, {error}") from None

    def _appraised(self, outcome: Outcome) -> Solution:
        kinds = ["mesh", *["step"] * (self.problem.time is not None)]
        while True:
            run, solution = outcome
            if solution.status == "infeasible" and run.assembled.conflict:
                return solution
            self._keep(solution)
            try:
                finer = {kind: self._finer(kind, outcome) for kind in kinds}
            except NoFiner as error:
                return self._unfinished(errors.unknown(solution, error.reason), error)
            changes = {kind: own for kind, (_, own) in finer.items()}
            solution, worst = self._judged(run, solution, changes)
            if self.accuracy is not None:
                self.listener.refined(solution.levels[-1], solution)
            if self.accuracy is None or worst is None:
                return solution
            self.levels.append(solution.levels[-1])
            self.progress = replace(self.progress, halvings=self.progress.halvings + (worst == "mesh"))
            outcome = self._reached(finer[worst][0], (changes[worst].run, changes[worst].solution))
            self.solved = perf_counter()

    def _judged(self, run: Run, solution: Solution, changes: dict[str, Change]) -> tuple[Solution, str | None]:
        """With its estimate; and what has to be finer for the accuracy, if anything."""
        other = next((kind for kind, own in changes.items() if own.solution.status != solution.status), None)
        if solution.status == "infeasible":
            text = f"a finer {other} overturns this verdict" if other else f"a finer {' or '.join(changes)} confirms it"
            return solution._estimated(text, ""), other
        if other is not None:
            return errors.unknown(solution, f"with a finer {other}, the problem is infeasible"), other
        solution, accuracy = errors.estimated(run, solution, changes), self.accuracy or 1.0
        doubts = {kind: errors.doubt(run, solution, own, accuracy) for kind, own in changes.items()}
        if sum(doubts.values()) > 1 or solution.estimate is None:
            return solution, max(doubts, key=doubts.__getitem__)
        breaches = errors.breaches(run, changes)
        if breaches.max() <= accuracy or run.assembled.problem._simulated:
            return solution, None
        return solution, min(changes, key=lambda kind: changes[kind].margins[breaches.argmax()])

    def _unfinished(self, solution: Solution, error: NoFiner) -> Solution:
        """An accuracy that was asked for has not been shown."""
        if self.accuracy is None and error.cause != Cause.INTERNAL_ERROR:
            return solution
        grid = f"{solution.levels[-1].vertices} vertices" + f" and {len(solution.step_times) - 1} steps" * bool(
            solution.end
        )
        return solution._ended(
            Ending(error.cause, f"{error.reason}. The result is that on {grid}, whose accuracy is not known")
        )


def _steps(problem: Problem, end: float | None = None) -> int:
    """Return the number of steps up to the problem's own end, or up to another."""
    time = cast(Time, problem.time)
    return step_count(replace(time, end=end or time.end))
