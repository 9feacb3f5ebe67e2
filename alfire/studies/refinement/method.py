"""The interface between the refinement loop and a strategy for refining meshes and time steps."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from alfire.result.solution import Solution
from alfire.studies.checkpointer import Restart
from alfire.support.causes import Cause

# A checkpoint hook. Its argument returns the best result so far with the restart data, and is called only if a
# checkpoint is due.
CheckpointHook = Callable[[Callable[[], tuple[Solution, Restart]]], None]


class CannotRefine(Exception):
    """Raised when no finer mesh or time step is available, or when the finer problem was not solved."""

    def __init__(self, cause: Cause, reason: str) -> None:
        self.cause, self.reason = cause, reason


@dataclass(frozen=True)
class LevelResult:
    """The outcome on one *level*: one mesh with one sequence of time steps.

    Attributes:
        solution: the result, with the `seconds` and the `levels` of this level alone.
        restart: the data that a later study needs to resume from this level.
        is_final: whether no finer level is needed.
        interrupted: whether a signal has stopped the work on this level.
    """

    solution: Solution
    restart: Restart
    is_final: bool
    interrupted: bool


class Refinement(ABC):
    """A strategy that solves a problem on the current level, estimates the error there, and moves to a finer level."""

    @abstractmethod
    def resume(self, saved: Solution, restart: Restart, path: Path) -> None:
        """Restore the state of the checkpoint at `path`. Raise an InputError if it was written with other settings."""

    @abstractmethod
    def solve(self, checkpoint: CheckpointHook | None) -> LevelResult:
        """Solve on the current level, and return the result. It may offer intermediate ones to `checkpoint`."""

    def refine(self) -> None:
        """Move to a finer level, after a result that was not final. Raise CannotRefine if there is none."""
        raise NotImplementedError
