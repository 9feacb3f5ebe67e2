"""How far a study with cases or in time has come, as its checkpoint holds that."""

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
    """The names of its fields are keys of the checkpoint.

    Attributes:
        halvings: how often the mesh has been halved.
        finds_steps: whether the steps are still being halved to the usual accuracy.
        barrier: where a control field's interior iteration stood, if one was under way.
        arrays: that iteration's FIELDS at each stage.
    """

    halvings: int = 0
    finds_steps: bool = False
    barrier: float | None = None
    arrays: dict[str, Array] = field(default_factory=dict)

    def restart(self) -> Restart:
        """Return it as a checkpoint holds it."""
        numbers = {"halvings": self.halvings, "finds_steps": self.finds_steps, "barrier": self.barrier}
        return Restart({"progress": numbers}, self.arrays)

    def without_iterate(self) -> "HalvingProgress":
        """Return it without an interior iterate."""
        return replace(self, barrier=None, arrays={})

    def at(self, run: Run) -> "HalvingProgress":
        """Return it with a run's present interior iterate."""
        interior = run.optimiser.interior_progress()
        if interior is None or run.model.problem.devices or not np.isfinite(interior.barrier):
            return self.without_iterate()
        fields, split = run.formulation.fields(run.optimiser.latest()), run.model.stages.split
        arrays = {f"{name}_{stage}": values for name in FIELDS for stage, values in enumerate(split(fields[name]))}
        return replace(self, barrier=interior.barrier, arrays=arrays)

    def start(self, run: Run, saved: Solution) -> None:
        """Let a run on the level of the `saved` result go on from the interior iterate, if there is one."""
        if self.barrier is None or not run.optimiser.starts_cold:
            return
        moved, stages = redistributed(saved, self.arrays, run.model.problem.mesh), range(run.model.grid.count)
        fields = {name: np.concatenate([moved[f"{name}_{stage}"] for stage in stages]) for name in FIELDS}
        run.start_near(fields, self.barrier / NEAR_BARRIER)
        run.continue_history(saved.history)
        run.optimiser.add_counts({name: getattr(saved, name) for name in COUNTS})
