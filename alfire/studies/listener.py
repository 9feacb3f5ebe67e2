"""The callbacks through which a study reports its progress, notices and warnings."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter

from alfire.result.solution import Level, Solution, Step


@dataclass(frozen=True)
class StudyStart:
    """Describes a solve that is assembled, and about to take its first step.

    Attributes:
        vertices: the number of mesh vertices.
        beta: the weight of the L1 cost.
        schedule: the name of the outer loop's schedule.
        adaptive: whether the solve refines to a requested accuracy.
    """

    vertices: int
    beta: float
    schedule: str
    adaptive: bool


@dataclass(frozen=True)
class SearchProgress:
    """The progress of a search among devices or layouts.

    Attributes:
        best: the best objective found, or infinity while there is no design.
        bound: a lower bound on the optimum, which may be infinite.
        count: the number of search steps taken.
        steps: the plural noun for these steps, such as "nodes".
    """

    best: float
    bound: float
    count: int
    steps: str


class Listener:
    """A `callback` that receives other events besides the outer steps. Every rank calls each method.

    Attributes:
        started: the clock reading from which the set-up time counts. If the listener is created before the mesh,
            the set-up time includes the mesh's construction.
        said: the notices and the warnings on the problem's statement so far.
    """

    def __init__(self, callback: Callable[[Step], object] | None = None) -> None:
        self.callback, self.started = callback, perf_counter()
        self.issued_warnings: set[str] = set()
        self.said: list[str] = []

    @staticmethod
    def of(callback: Callable[[Step], object] | None) -> "Listener":
        """Return `callback` if it is a Listener, and otherwise wrap it in one."""
        return callback if isinstance(callback, Listener) else Listener(callback)

    def __call__(self, step: Step) -> None:
        if self.callback is not None:
            self.callback(step)

    def restart_clock(self) -> None:
        """Count the next set-up's time from now."""
        self.started = perf_counter()

    def began(self, start: StudyStart) -> None:
        """Receive the description of a solve that is about to take its first step."""

    def notice(self, text: str) -> None:
        """Receive an informational message."""
        self.said.append(text)

    def warn_once(self, text: str) -> None:
        """Warn about the problem as stated. Each text is issued only once, however many solves repeat it."""
        if text not in self.issued_warnings:
            self.issued_warnings.add(text)
            self.warn(text)
        elif text not in self.said:  # a later solve of a sweep lists it too
            self.said.append(text)

    def warn(self, text: str) -> None:
        """Issue a warning, by default through Python's `warnings`."""
        self.said.append(text)
        warnings.warn(text, stacklevel=2)

    def warn_of_estimate(self, text: str) -> None:
        """Receive a warning about the time steps or a thin feature, which the Solution's `warnings` will list too."""
        self.warn_once(text)

    def report_progress(self, counts: dict[str, int]) -> None:
        """Receive the solver's step counts, between inner steps."""

    def searching(self, progress: SearchProgress) -> None:
        """Receive the progress of a search among devices or layouts. The calls are frequent, and not collective."""

    def trying(self, text: str) -> None:
        """Receive what the solves from now on are for, such as the end time that a search tries. It may be ""."""

    def refined(self, level: Level, solution: Solution) -> None:
        """Receive the result of each level of an adaptive run."""

    def finished(self, solution: Solution) -> None:
        """Receive each Solution of a sweep, as soon as it exists."""


class AuxiliaryListener(Listener):
    """The listener of an auxiliary solve. It forwards only warnings and progress to the main solve's listener.

    Args:
        parent: the main solve's listener.
        counts: returns the step counts to report in place of the auxiliary solve's.
    """

    def __init__(self, parent: Listener, counts: Callable[[], dict[str, int]] | None = None) -> None:
        super().__init__()
        self.parent, self.counts = parent, counts

    def warn(self, text: str) -> None:
        self.parent.warn_once(text)

    def warn_of_estimate(self, text: str) -> None:
        self.parent.warn_of_estimate(text)

    def report_progress(self, counts: dict[str, int]) -> None:
        self.parent.report_progress(self.counts() if self.counts else counts)

    def searching(self, progress: SearchProgress) -> None:
        self.parent.searching(progress)

    def trying(self, text: str) -> None:
        self.parent.trying(text)
