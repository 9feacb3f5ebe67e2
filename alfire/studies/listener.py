"""What a study tells whoever follows it."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter

from alfire.result.solution import Level, Solution, Step


@dataclass(frozen=True)
class StudyStart:
    """A solve that is assembled, and about to take its first step."""

    vertices: int
    beta: float
    schedule: str
    adaptive: bool


@dataclass(frozen=True)
class SearchProgress:
    """Of a search, after `count` of its `steps`. `best` is infinite while it has no design, and `bound` may be too."""

    best: float
    bound: float
    count: int
    steps: str


class Listener:
    """A `callback` that hears more than the outer steps. Every rank calls each method.

    The set-up's time counts from `started`, so a listener that is made before the mesh includes that.
    """

    def __init__(self, callback: Callable[[Step], object] | None = None) -> None:
        self.callback, self.started = callback, perf_counter()
        self.cautioned: set[str] = set()

    @staticmethod
    def of(callback: Callable[[Step], object] | None) -> "Listener":
        return callback if isinstance(callback, Listener) else Listener(callback)

    def __call__(self, step: Step) -> None:
        if self.callback is not None:
            self.callback(step)

    def restart_clock(self) -> None:
        """Count the next set-up's time from now."""
        self.started = perf_counter()

    def began(self, beginning: StudyStart) -> None:
        pass

    def notice(self, text: str) -> None:
        pass

    def caution(self, text: str) -> None:
        """A doubt about the problem as it is stated. Each is told once, however many solves share it."""
        if text not in self.cautioned:
            self.cautioned.add(text)
            self.warn(text)

    def warn(self, text: str) -> None:
        warnings.warn(text, stacklevel=2)

    def warn_of_estimate(self, text: str) -> None:
        """Hear a WARNING on the time steps, which the Solution will have among its `warnings`."""
        self.caution(text)

    def report_progress(self, counts: dict[str, int]) -> None:
        """Called between inner steps."""

    def searching(self, standing: SearchProgress) -> None:
        """Called often during a search among devices or layouts. The ranks do not call it in step."""

    def refined(self, level: Level, solution: Solution) -> None:
        """Called with each mesh of an adaptive run."""

    def finished(self, solution: Solution) -> None:
        """Called with each Solution of a sweep, as soon as it exists."""


class Quiet(Listener):
    """For a solve that only serves another. It keeps that one's listener informed that work goes on."""

    def __init__(self, other: Listener, counts: Callable[[], dict[str, int]] | None = None) -> None:
        super().__init__()
        self.other, self.counts = other, counts

    def warn(self, text: str) -> None:
        self.other.caution(text)

    def report_progress(self, counts: dict[str, int]) -> None:
        self.other.report_progress(self.counts() if self.counts else counts)

    def searching(self, standing: SearchProgress) -> None:
        self.other.searching(standing)
