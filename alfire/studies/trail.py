"""The iterates that an interior iteration has passed. They are a better start for a nearby problem than its optimum."""

from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

from alfire.solver.schedules.fast import LEAST_NEAR_BARRIER, NEAR_BARRIER
from alfire.studies.run import Run

T = TypeVar("T")
# The next problem starts where this one's error begins to tell, or amid its steps that were shorter than this.
SHORT_STEP = 0.5


class Trail(Generic[T]):
    """It follows a run as one of its `on_pulse`, and has `kept` what `take` gave each time the barrier fell by `fall`.

    Barriers are in the user's units.
    """

    def __init__(self, take: Callable[[Run], T], fall: float) -> None:
        self.take, self.fall, self.kept = take, fall, dict[float, T]()
        self.slow: list[float] = []  # the barriers after short steps
        self.least = 0.0  # at which a start is made

    def __call__(self, run: Run) -> None:
        if (interior := run.optimiser.interior_progress()) is None:
            return
        unit = run.discrete.scaling.objective
        barrier, last, self.least = interior.barrier, min(self.kept, default=np.inf), LEAST_NEAR_BARRIER * unit
        if interior.step_length < SHORT_STEP:
            self.slow.append(barrier)
        if barrier < last / self.fall and last * self.fall > self.least:
            self.kept[barrier] = self.take(run)

    def barrier_for(self, error: float) -> float:
        """At which to start a problem whose objective differs by about so much."""
        return max(float(np.clip(np.median(self.slow or [np.inf]), error, NEAR_BARRIER * error)), self.least)

    def below(self, barrier: float) -> T:
        """The first that was kept below it, or else the last."""
        return self.kept[max((own for own in self.kept if own <= barrier), default=min(self.kept))]
