"""What the refinement loop asks of a way to choose meshes and time steps."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from alfire.result.solution import Solution
from alfire.studies.checkpointer import Restart
from alfire.support.causes import Cause

# It takes a function that returns the best result so far with its restart, and calls that if a checkpoint is due.
Keep = Callable[[Callable[[], tuple[Solution, Restart]]], None]


class NoFiner(Exception):
    """There is no finer mesh or time step to go on to, or its problem was not solved."""

    def __init__(self, cause: Cause, reason: str) -> None:
        self.cause, self.reason = cause, reason


@dataclass(frozen=True)
class LevelResult:
    """The outcome on one *level*: one mesh with one sequence of time steps.

    Attributes:
        solution: the result, with the `seconds` and the `levels` of this level alone.
        restart: what a later study needs to continue from here.
        is_final: whether no finer level is needed.
        interrupted: whether a signal has stopped the work on it.
    """

    solution: Solution
    restart: Restart
    is_final: bool
    interrupted: bool


class Refinement(ABC):
    """Solves a problem on its present level, estimates the error there, and goes on to a finer level."""

    @abstractmethod
    def resume(self, saved: Solution, restart: Restart, path: Path) -> None:
        """Go to where the checkpoint at `path` stood. Raise an InputError if it was written with other settings."""

    @abstractmethod
    def solve(self, keep: Keep | None) -> LevelResult:
        """Solve on the present level. While that takes long, offer results to `keep`."""

    def refine(self) -> None:
        """Go on to a finer level, after a result that was not final. Raise NoFiner if there is none."""
        raise NotImplementedError
