"""The refinement loop: solve, estimate the error, write a checkpoint, and refine until the accuracy is reached."""

import gc
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from time import perf_counter

from alfire.discretisation.model import Model
from alfire.discretisation.reuse import Reuse
from alfire.result.amendments import with_termination
from alfire.result.solution import Level, Solution
from alfire.statement.dimensions import STATE
from alfire.statement.problem import Problem
from alfire.statement.settings import Settings
from alfire.studies import signals
from alfire.studies.checkpointer import Checkpointer, Restart, checkpoint_context
from alfire.studies.estimates import without_advice_to_refine
from alfire.studies.execution import assemble
from alfire.studies.listener import Listener
from alfire.studies.refinement.adaptive import AdaptiveMeshes
from alfire.studies.refinement.halving import Halving
from alfire.studies.refinement.method import CannotRefine, LevelResult, Refinement
from alfire.studies.refinement.one_mesh import OneMesh
from alfire.studies.time_steps import with_steps_for_data
from alfire.support.causes import Cause, Termination
from alfire.support.memory import SMALL


class Study:
    """Drives a `Refinement` through its levels. Without a requested accuracy there is only one level.

    Args:
        model: the assembled problem on the first level.
        refinement: the strategy that solves each level and chooses the next.
        listener: receives the progress reports.
        folder: the checkpoint folder, or None for no checkpoints.

    Attributes:
        interrupted: whether a signal has stopped the study.
    """

    def __init__(self, model: Model, refinement: Refinement, listener: Listener, folder: Path | None) -> None:
        self.refinement, self.listener, self.folder, self.comm = refinement, listener, folder, model.comm
        self.has_accuracy, self.interrupted = model.settings.accuracy is not None, False
        self._first_model: Model | None = model
        self._notices = model.problem.notices
        self._checkpointer: Checkpointer | None = None
        self._levels: list[Level] = []
        self._seconds: dict[str, float] = {}

    @classmethod
    def of(
        cls, problem: Problem, settings: Settings, listener: Listener, folder: Path | None, reuse: Reuse | None = None
    ) -> "Study":
        """Assemble a problem, and return its study with the refinement strategy that suits the problem and settings."""
        model = assemble(with_steps_for_data(problem), settings, reuse)
        refinement: Refinement
        if problem.has_stages:
            chooses_steps = problem.time is not None and problem.time.steps is None
            refinement = Halving(model, listener, chooses_steps=chooses_steps)
        else:
            refinement = (OneMesh if settings.accuracy is None else AdaptiveMeshes)(model, listener)
        return cls(model, refinement, listener, folder)

    def run(self, *, resume: bool) -> Solution:
        """Run the study and return its result, whatever the status. With `resume`, continue from any checkpoint."""
        with checkpoint_context(self.comm, self.folder):
            if self.folder is not None and self._first_model is not None:
                self._checkpointer = Checkpointer(self.folder, self._first_model, self.listener)
            self._first_model = None  # free the memory for finer levels
            if resume and self._checkpointer is not None and (saved := self._checkpointer.read()):
                self.refinement.resume(*saved, self._checkpointer.path)
                self.listener.notice(f"resuming from {self._checkpointer.path}")
                self._levels = saved[0].levels[:-1]
                del saved
            solution, restart = self._refinement_loop()
            solution = without_advice_to_refine(solution) if self.has_accuracy else solution
            for text in (text for text in solution.notices if text not in self.listener.said):
                self.listener.warn_once(text)
            said = dict.fromkeys([*self._notices, *self.listener.said])
            solution = replace(solution, notices=[text for text in said if text not in solution.warnings])
            if sum(frames.nbytes for frames in solution.internal.frames.values()) > SMALL:
                del self.refinement
                gc.collect()  # a Run has reference cycles, and writing the results needs the memory
            self._write_checkpoint(solution, restart)
        return solution

    def _refinement_loop(self) -> tuple[Solution, Restart]:
        """Solve and refine until a level is final. If a level fails, return the previous one, marked as unfinished.

        A level that cannot be refined is marked likewise. If the first level fails, it is returned as it is.
        """
        previous: LevelResult | None = None
        while True:
            level = self._solve_level()
            if level.solution.status == "not_converged":
                if previous is None:
                    return level.solution, level.restart
                termination, signal_name = level.solution.internal.termination, signals.received(self.comm)
                reason = f"interrupted by {signal_name}" if level.interrupted else termination.text
                return _unfinished(previous.solution, termination.cause, reason), previous.restart
            if self.has_accuracy:
                self.listener.refined(self._levels[-1], level.solution)
            if level.is_final:
                return level.solution, level.restart
            previous = level
            try:
                if signal_name := signals.received(self.comm):
                    raise CannotRefine(Cause.INTERRUPTED, f"interrupted by {signal_name}")
                self._write_checkpoint(
                    _unfinished(previous.solution, Cause.UNFINISHED, "the refinement had not finished"),
                    previous.restart,
                )
                self.refinement.refine()
            except CannotRefine as error:
                self.interrupted |= error.cause == Cause.INTERRUPTED
                return _unfinished(previous.solution, error.cause, error.reason), previous.restart

    def _solve_level(self) -> LevelResult:
        """Solve the current level, and return its result with the `levels` and `seconds` of the whole study so far."""
        level = self.refinement.solve(None if self._checkpointer is None else self._checkpoint_if_due)
        self.interrupted |= level.interrupted
        self._levels += level.solution.levels[-1:]
        self._seconds = {name: self._seconds.get(name, 0.0) + spent for name, spent in level.solution.seconds.items()}
        seconds = {"setup": perf_counter() - self.listener.started - sum(self._seconds.values())} | self._seconds
        return replace(level, solution=replace(level.solution, levels=list(self._levels), seconds=seconds))

    def _checkpoint_if_due(self, snapshot: Callable[[], tuple[Solution, Restart]]) -> None:
        """Write a checkpoint of a level that is still being solved, if one is due."""

        def unfinished() -> tuple[Solution, Restart]:
            solution, restart = snapshot()
            if solution.status != "not_converged":
                solution = with_termination(solution, Termination(Cause.UNFINISHED, "the run had not finished"))
            return replace(solution, levels=[*self._levels, *solution.levels[-1:]]), restart

        assert self._checkpointer is not None
        self._checkpointer.write_if_due(unfinished)

    def _write_checkpoint(self, solution: Solution, restart: Restart) -> None:
        if self._checkpointer is not None:
            self._checkpointer.write(solution, restart)


def _unfinished(solution: Solution, cause: Cause, reason: str) -> Solution:
    """Mark a solved level as the result of a study that stopped, for `reason`, before it reached its accuracy."""
    estimate = solution.estimate
    if solution.status == "infeasible":
        reached = f"A finer mesh may overturn that it is {solution.message}"
    elif estimate is None:
        reached = "No accuracy was reached"
    else:
        relative_error = estimate.uncertainty / (abs(estimate.objective) or 1.0)
        reached = (
            f"The accuracy reached is {relative_error:.2g}, "
            f"with a state violation of {solution.units.text(estimate.state_violation, STATE, 2)}"
        )
    level_text = f"{solution.levels[-1].vertices} vertices" + f" and {len(solution.step_times) - 1} steps" * bool(
        solution.end
    )
    return with_termination(solution, Termination(cause, f"{reason}. The result is that on {level_text}. {reached}"))
