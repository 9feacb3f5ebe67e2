"""Keeps the checkpoint of a study with cases or in time, and reads back how far that had come."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import cast

import numpy as np

from alfire.discretisation.discretisation import FIELDS
from alfire.discretisation.stages.resolution import DataInTime
from alfire.discretisation.stages.staged import Staged
from alfire.outputs import checkpoint
from alfire.result.solution import Solution
from alfire.solver.schedules.fast import NEAR_BARRIER
from alfire.studies.listener import Listener
from alfire.studies.restarts import DATA_IN_TIME, Cadence, brought, can_resume, fingerprint, require_same
from alfire.studies.run import COUNTS, Run
from alfire.support.causes import Cause, Ending
from alfire.support.parallel import Array, total


@dataclass(frozen=True)
class Progress:
    """The mesh has been halved so often, and the study `finds_steps` while it still doubles them to a usual accuracy.

    If a control field's interior iteration stood at a `barrier`, the `arrays` are its FIELDS at each stage.
    """

    halvings: int = 0
    finds_steps: bool = False
    barrier: float | None = None
    arrays: dict[str, Array] = field(default_factory=dict)

    def at(self, run: Run) -> "Progress":
        """With this run's interior iterate."""
        assembled, interior = cast(Staged, run.assembled), run.loop.inner.interior
        if interior is None or assembled.problem.devices or not np.isfinite(interior.barrier):
            return replace(self, barrier=None, arrays={})
        fields = assembled.fields(run.discrete, run.loop.latest())
        arrays = {f"{name}_{n}": own for name in FIELDS for n, own in enumerate(assembled.data.by_stage(fields[name]))}
        return replace(self, barrier=interior.barrier * run.discrete.units.objective, arrays=arrays)

    def start(self, run: Run, saved: Solution) -> None:
        """Let a run of the `saved` grid go on from the interior iterate, if there is one."""
        if self.barrier is None or not run.starts_cold:
            return
        moved, stages = brought(saved, self.arrays, run.assembled.problem.mesh), range(run.assembled.stage_count)
        fields = {name: np.concatenate([moved[f"{name}_{n}"] for n in stages]) for name in FIELDS}
        run.start_near(fields, self.barrier / NEAR_BARRIER)
        run.history, run.earlier = list(saved.history), {name: getattr(saved, name) for name in COUNTS}


class Keeper:
    """`assembled` is the problem as the user states it, whose set-up took so many `seconds`."""

    def __init__(self, folder: Path, assembled: Staged, seconds: float) -> None:
        self.folder, self.path, self.comm = folder, folder / checkpoint.NAME, assembled.comm
        self.fingerprint, self.cadence = staged_fingerprint(assembled), Cadence(assembled.comm, seconds)

    def read(self, listener: Listener) -> tuple[Solution, Progress] | None:
        """None if there is nothing to go on from."""
        if not can_resume(self.comm, self.folder, listener):
            return None
        saved, extra, arrays = checkpoint.read(self.path, self.comm)
        require_same(self.path, self.fingerprint, {"stages": []} | extra.get("fingerprint", {}))
        if "progress" not in extra:
            listener.notice(f"{self.path} holds a result alone; starting from the beginning")
            return None
        listener.notice(f"resuming from {self.path}")
        return saved, Progress(**extra["progress"], arrays=arrays)

    def write(self, solution: Solution, progress: Progress) -> None:
        """A finished study keeps no iterate, which would make the file several times as large."""
        if solution.status != "not_converged":
            progress = replace(progress, barrier=None, arrays={})
        numbers = {name: value for name, value in vars(progress).items() if name != "arrays"}
        checkpoint.write(self.folder, solution, {"fingerprint": self.fingerprint, "progress": numbers}, progress.arrays)

    def write_if_due(self, standing: Callable[[], tuple[Solution, Progress]]) -> None:
        """Of a study that goes on, whatever its last solve has found."""

        def write() -> None:
            solution, progress = standing()
            self.write(solution._ended(Ending(Cause.UNFINISHED, "the run had not finished")), progress)

        self.cadence(write)


def staged_fingerprint(assembled: Staged) -> dict[str, list[float]]:
    """Each case's own at the time 0, and what the stages add."""
    found: dict[str, list[float]] = {}
    for first in assembled.firsts:
        first.enter()
        for name, moments in fingerprint(first, assembled.problem.beta).items():
            found.setdefault(name, []).extend(moments)
    plan, problem, data = assembled.plan, assembled.problem, assembled.data
    probe = data.weighted(data.first.probe(3.0), 1 + np.sin(np.arange(plan.count)) ** 2)
    parts = [data.observed * data.target, *data.state_bounds, *data.control_bounds, data.mass]
    numbers = [plan.count, plan.slots, plan.duration, problem.sizing, problem.energy or 0.0]
    numbers += [total(data.comm, probe @ np.abs(np.where(np.isfinite(part), part, 0.0))) for part in parts]
    numbers.append(total(data.comm, probe[data.free] @ np.abs(assembled.resting)))
    found |= {DATA_IN_TIME: []} if plan.in_time and DataInTime(problem).varies else {}
    return found | {"stages": [x for number in numbers for x in (float(number), abs(number))]}
