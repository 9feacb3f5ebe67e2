"""The progress of a refinement with cases or in time, as stored in its checkpoint."""

from dataclasses import dataclass, field, replace

import numpy as np

from alfire.discretisation.formulation import FIELDS
from alfire.result.solution import Solution
from alfire.solver.optimiser import COUNTS
from alfire.solver.schedules.fast import NEAR_BARRIER
from alfire.studies.checkpointer import Restart, redistributed
from alfire.studies.run import Run
from alfire.support.parallel import Array


@dataclass(frozen=True)
class HalvingProgress:
    """The state from which a `Halving` resumes. The attribute names are keys of the checkpoint.

    Attributes:
        halvings: how often an earlier release halved all cells before it wrote the checkpoint. It is 0 in new ones.
        finds_steps: whether the time steps are still being halved to reach the default accuracy.
        barrier: the barrier parameter of a control field's interior-point iteration, if one was under way.
        arrays: that iteration's FIELDS in each stage, under the keys "<field>_<stage>".
    """

    halvings: int = 0
    finds_steps: bool = False
    barrier: float | None = None
    arrays: dict[str, Array] = field(default_factory=dict)

    def restart(self) -> Restart:
        """Return the progress as restart data for a checkpoint."""
        numbers = {"halvings": self.halvings, "finds_steps": self.finds_steps, "barrier": self.barrier}
        return Restart({"progress": numbers}, self.arrays)

    def without_iterate(self) -> "HalvingProgress":
        """Return a copy without an interior iterate."""
        return replace(self, barrier=None, arrays={})

    def at(self, run: Run) -> "HalvingProgress":
        """Return a copy with a run's current interior iterate, or with none if the run has none to store."""
        interior = run.optimiser.interior_progress()
        if interior is None or run.model.problem.devices or not np.isfinite(interior.barrier):
            return self.without_iterate()
        fields, split = run.formulation.fields(run.optimiser.latest()), run.model.stages.split
        arrays = {f"{name}_{stage}": values for name in FIELDS for stage, values in enumerate(split(fields[name]))}
        return replace(self, barrier=interior.barrier, arrays=arrays)

    def start(self, run: Run, saved: Solution) -> None:
        """Warm-start a run on the level of the `saved` result from the stored interior iterate, if there is one.

        A run that would not start cold is left as it is.
        """
        if self.barrier is None or not run.optimiser.starts_cold or run.optimiser.uses_continuation:
            return
        moved, stages = redistributed(saved, self.arrays, run.model.problem.mesh), range(run.model.grid.count)
        fields = {name: np.concatenate([moved[f"{name}_{stage}"] for stage in stages]) for name in FIELDS}
        run.start_near(fields, self.barrier / NEAR_BARRIER)
        run.continue_history(saved.history)
        run.optimiser.add_counts({name: getattr(saved, name) for name in COUNTS})
