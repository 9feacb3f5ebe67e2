"""Records interior-point iterates along the central path. They warm-start a nearby problem better than the optimum."""

from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

from alfire.solver.schedules.fast import LEAST_NEAR_BARRIER, NEAR_BARRIER
from alfire.studies.run import Run

T = TypeVar("T")
# A step length below this counts as short. The next problem starts at the barrier where this problem's error begins
# to matter, or among the short steps.
SHORT_STEP = 0.5


class IterateRecorder(Generic[T]):
    """A monitor for `Run.add_monitor` that takes snapshots as the barrier parameter falls.

    All barrier parameters are in the user's units.

    Args:
        snapshot: returns the data to keep from a run.
        reduction: the factor by which the barrier parameter must fall between two snapshots.

    Attributes:
        kept: the snapshots, by barrier parameter.
        short_step_barriers: the barrier parameters after short steps.
        min_barrier: the smallest barrier parameter at which a warm start is made.
    """

    def __init__(self, snapshot: Callable[[Run], T], reduction: float) -> None:
        self.snapshot, self.reduction, self.kept = snapshot, reduction, dict[float, T]()
        self.short_step_barriers: list[float] = []
        self.min_barrier = 0.0

    def __call__(self, run: Run) -> None:
        if (interior := run.optimiser.interior_progress()) is None:
            return
        unit = run.discrete.scaling.objective
        barrier, last_kept, self.min_barrier = (
            interior.barrier,
            min(self.kept, default=np.inf),
            LEAST_NEAR_BARRIER * unit,
        )
        if interior.step_length < SHORT_STEP:
            self.short_step_barriers.append(barrier)
        if barrier < last_kept / self.reduction and last_kept * self.reduction > self.min_barrier:
            self.kept[barrier] = self.snapshot(run)

    def barrier_for(self, error: float) -> float:
        """Return the barrier parameter at which to start a problem whose optimum differs by about `error`."""
        return max(
            float(np.clip(np.median(self.short_step_barriers or [np.inf]), error, NEAR_BARRIER * error)),
            self.min_barrier,
        )

    def below(self, barrier: float) -> T:
        """Return the first snapshot taken at or below a barrier parameter, or the last snapshot if there is none."""
        return self.kept[
            max((kept_barrier for kept_barrier in self.kept if kept_barrier <= barrier), default=min(self.kept))
        ]
