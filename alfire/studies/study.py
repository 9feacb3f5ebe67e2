"""The one refinement loop: solve, estimate, keep a checkpoint, and refine until the accuracy is reached."""

import gc
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from time import perf_counter

from alfire.discretisation.model import Model
from alfire.result.amendments import ended
from alfire.result.solution import Level, Solution
from alfire.statement.problem import Problem
from alfire.statement.settings import Settings
from alfire.studies import signals
from alfire.studies.checkpointer import Checkpointer, Restart, keeping
from alfire.studies.execution import assemble
from alfire.studies.listener import Listener
from alfire.studies.refinement.adaptive import AdaptiveMeshes
from alfire.studies.refinement.halving import UniformHalving
from alfire.studies.refinement.method import LevelResult, NoFiner, Refinement
from alfire.studies.refinement.one_mesh import OneMesh
from alfire.studies.time_steps import with_steps_for_data
from alfire.support.causes import Cause, Termination
from alfire.support.memory import SMALL


class Study:
    """Carries a `Refinement` through its levels. Without an accuracy there is only one.

    Args:
        model: the problem on its first level.
        folder: where to keep the checkpoint, if anywhere.
    """

    def __init__(self, model: Model, refinement: Refinement, listener: Listener, folder: Path | None) -> None:
        self.refinement, self.listener, self.folder, self.comm = refinement, listener, folder, model.comm
        self.has_accuracy, self.interrupted = model.settings.accuracy is not None, False
        self._first_model: Model | None = model
        self._checkpointer: Checkpointer | None = None
        self._levels: list[Level] = []
        self._seconds: dict[str, float] = {}

    @classmethod
    def of(cls, problem: Problem, settings: Settings, listener: Listener, folder: Path | None) -> "Study":
        """Assemble a problem, and return its study with the refinement that suits it."""
        model = assemble(with_steps_for_data(problem), settings)
        refinement: Refinement
        if problem.has_stages:
            chooses_steps = problem.time is not None and problem.time.steps is None
            refinement = UniformHalving(model, listener, chooses_steps=chooses_steps)
        else:
            refinement = (OneMesh if settings.accuracy is None else AdaptiveMeshes)(model, listener)
        return cls(model, refinement, listener, folder)

    def run(self, *, resume: bool) -> Solution:
        """Return the result, whatever its status. With `resume`, continue from the folder's checkpoint if it has one."""
        with keeping(self.comm, self.folder):
            if self.folder is not None and self._first_model is not None:
                self._checkpointer = Checkpointer(self.folder, self._first_model, self.listener)
            self._first_model = None  # finer levels need its memory
            if resume and self._checkpointer is not None and (found := self._checkpointer.read()):
                self.refinement.resume(*found, self._checkpointer.path)
                self.listener.notice(f"resuming from {self._checkpointer.path}")
                self._levels = found[0].levels[:-1]
                del found
            solution, restart = self._loop()
            if sum(frames.nbytes for frames in solution.internal.frames.values()) > SMALL:
                del self.refinement
                gc.collect()  # a run refers to itself, and writing the results needs its memory
            self._write(solution, restart)
        return solution

    def _loop(self) -> tuple[Solution, Restart]:
        last: LevelResult | None = None
        while True:
            level = self._solve_level()
            if level.solution.status == "not_converged":
                if last is None:
                    return level.solution, level.restart
                termination, name = level.solution.internal.termination, signals.received(self.comm)
                reason = f"interrupted by {name}" if level.interrupted else termination.text
                return _unfinished(last.solution, termination.cause, reason), last.restart
            if self.has_accuracy:
                self.listener.refined(self._levels[-1], level.solution)
            if level.is_final:
                return level.solution, level.restart
            last = level
            try:
                if name := signals.received(self.comm):
                    raise NoFiner(Cause.INTERRUPTED, f"interrupted by {name}")
                self._write(
                    _unfinished(last.solution, Cause.UNFINISHED, "the refinement had not finished"), last.restart
                )
                self.refinement.refine()
            except NoFiner as error:
                self.interrupted |= error.cause == Cause.INTERRUPTED
                return _unfinished(last.solution, error.cause, error.reason), last.restart

    def _solve_level(self) -> LevelResult:
        """Solve on the present level, and return its result with the levels and the seconds of the whole study."""
        level = self.refinement.solve(None if self._checkpointer is None else self._keep)
        self.interrupted |= level.interrupted
        self._levels += level.solution.levels[-1:]
        self._seconds = {name: self._seconds.get(name, 0.0) + spent for name, spent in level.solution.seconds.items()}
        seconds = {"setup": perf_counter() - self.listener.started - sum(self._seconds.values())} | self._seconds
        return replace(level, solution=replace(level.solution, levels=list(self._levels), seconds=seconds))

    def _keep(self, snapshot: Callable[[], tuple[Solution, Restart]]) -> None:
        """Write a checkpoint of a level that is still being worked on, if one is due."""

        def unfinished() -> tuple[Solution, Restart]:
            solution, restart = snapshot()
            if solution.status != "not_converged":
                solution = ended(solution, Termination(Cause.UNFINISHED, "the run had not finished"))
            return replace(solution, levels=[*self._levels, *solution.levels[-1:]]), restart

        assert self._checkpointer is not None
        self._checkpointer.write_if_due(unfinished)

    def _write(self, solution: Solution, restart: Restart) -> None:
        if self._checkpointer is not None:
            self._checkpointer.write(solution, restart)


def _unfinished(solution: Solution, cause: Cause, reason: str) -> Solution:
    """Return the result of a level that was solved, as that of a study which has not reached its accuracy."""
    estimate = solution.estimate
    if solution.status == "infeasible":
        reached = f"A finer mesh may overturn that it is {solution.message}"
    elif estimate is None:
        reached = "No accuracy was reached"
    else:
        share = estimate.uncertainty / (abs(estimate.objective) or 1.0)
        reached = f"The accuracy reached is {share:.2g}, with a state violation of {estimate.state_violation:.2g}"
    level = f"{solution.levels[-1].vertices} vertices" + f" and {len(solution.step_times) - 1} steps" * bool(
        solution.end
    )
    return ended(solution, Termination(cause, f"{reason}. The result is that on {level}. {reached}"))
