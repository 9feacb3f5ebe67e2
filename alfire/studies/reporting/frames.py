"""The fields that a Solution holds: those that stand for all stages, and those of each case and time."""

from typing import Any

import numpy as np

from alfire.discretisation.device_controls import DeviceControls
from alfire.discretisation.model import Model
from alfire.support import vectors
from alfire.support.parallel import Array


def at_step_ends(model: Model, values: Array, starts: Array | None = None) -> Array:
    """Return a field with a row for the end of each step of each case. Any `starts` come before each case's rows."""
    grid, rows, first = model.grid, model.stages.split(values), int(starts is not None)
    found = np.empty((len(grid.case_names), first + grid.steps, model.space.local_size))
    if starts is not None:
        found[:, 0] = starts
    for stage in np.flatnonzero(grid.ends_step):
        found[grid.case[stage], first + grid.step_number[stage]] = rows[stage]
    return found.reshape(len(found) * found.shape[1], found.shape[2])


def schedules(model: Model, fields: dict[str, Array]) -> Array:
    """Return the strengths with a row for each device, and a column for each control interval."""
    return fields["strengths"].reshape(model.grid.interval_count, -1).T


def representative(model: Model, fields: dict[str, Array]) -> dict[str, Array]:
    """Return one stage's worth of fields: those of the first case at the end, and the control at its strongest."""
    last = model.grid.stages_per_case - 1
    found = {name: model.stages.split(fields[name])[last] for name in ("state", "adjoint", "multiplier")}
    if isinstance(model.controls, DeviceControls):
        strengths = _strongest(schedules(model, fields))
        return found | {"control": model.controls.density(strengths), "strengths": strengths}
    controls = model.stages.split(vectors.dense(fields["control"]))
    return found | {"control": _strongest(controls.T), "strengths": fields["strengths"]}


def _strongest(values: Array) -> Array:
    """Return each row's entry of the greatest modulus."""
    return np.take_along_axis(values, np.abs(values).argmax(axis=1)[:, None], 1)[:, 0]


def frames(model: Model, fields: dict[str, Array]) -> dict[str, Array]:
    """Return the "state", and a field's "control", in each case and at each step. A steady problem has no frames."""
    grid, found = model.grid, {}
    for name in ["state", *["control"] * (not model.problem.devices)] if model.problem.has_stages else ():
        starts = model.stages.initial if grid.in_time else None
        if grid.in_time and (name == "control" or grid.periodic):
            rows, first = model.stages.split(fields[name]), 0 if name == "control" else grid.stages_per_case - 1
            starts = np.array([rows[stage] for stage in range(first, grid.count, grid.stages_per_case)])
        found[name] = at_step_ends(model, fields[name], starts)
    return found


def cases_and_times(model: Model) -> dict[str, Any]:
    """Return the "cases" of a Solution, and in time its "end", "times" and "step_times"."""
    grid = model.grid
    times = {"end": grid.duration, "times": grid.interval_edges.tolist(), "step_times": grid.step_edges.tolist()}
    return {"cases": model.problem.case_names} | (times if grid.in_time else {})
