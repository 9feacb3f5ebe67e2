"""Extracts the fields that a Solution stores: one representative set, and a frame for each case and time step."""

from typing import Any

import numpy as np

from alfire.discretisation.device_controls import DeviceControls
from alfire.discretisation.model import Model
from alfire.support import vectors
from alfire.support.parallel import Array


def at_step_ends(model: Model, values: Array, starts: Array | None = None) -> Array:
    """Return a field of all stages as an array with one row for the end of each step, case after case.

    If given, `starts` has each case's values at t = 0, which are inserted before that case's rows.
    """
    grid, rows, first = model.grid, model.stages.split(values), int(starts is not None)
    by_case = np.empty((len(grid.case_names), first + grid.steps, model.space.local_size))
    if starts is not None:
        by_case[:, 0] = starts
    for stage in np.flatnonzero(grid.ends_step):
        by_case[grid.case[stage], first + grid.step_number[stage]] = rows[stage]
    return by_case.reshape(len(by_case) * by_case.shape[1], by_case.shape[2])


def schedules(model: Model, fields: dict[str, Array]) -> Array:
    """Return the strengths with a row for each device, and a column for each control interval."""
    return fields["strengths"].reshape(model.grid.interval_count, -1).T


def representative(model: Model, fields: dict[str, Array]) -> dict[str, Array]:
    """Return one field of each kind to represent all stages.

    The state, adjoint and multiplier are the first case's at the end time. Each entry of the control has its value
    of largest modulus over all stages. A device with a pattern has the one strength that multiplies it.
    """
    last = model.grid.stages_per_case - 1
    final_fields = {name: model.stages.split(fields[name])[last] for name in ("state", "adjoint", "multiplier")}
    if isinstance(model.controls, DeviceControls):
        strengths = _strongest(schedules(model, fields))
        density, devices = model.controls.density(strengths), model.problem.devices
        patterns = _strongest(model.controls.patterns.T)[model.controls.groups.of_device]
        has_pattern = np.array([device.pattern is not None for device in devices]) & (patterns != 0)
        strengths = strengths / np.where(has_pattern, patterns, 1.0)
        return final_fields | {"control": density, "strengths": strengths}
    controls = model.stages.split(vectors.dense(fields["control"]))
    return final_fields | {"control": _strongest(controls.T), "strengths": fields["strengths"]}


def _strongest(values: Array) -> Array:
    """Return each row's entry of largest modulus."""
    return np.take_along_axis(values, np.abs(values).argmax(axis=1)[:, None], 1)[:, 0]


def frames(model: Model, fields: dict[str, Array]) -> dict[str, Array]:
    """Return the "state", and a control field's "control", in each case and at each step, in the order of time.

    The result is empty for a steady problem without cases.
    """
    grid, by_name = model.grid, {}
    for name in ["state", *["control"] * (not model.problem.devices)] if model.problem.has_stages else ():
        starts = model.stages.initial if grid.in_time else None
        if grid.in_time and (name == "control" or grid.periodic):
            rows, first = model.stages.split(fields[name]), 0 if name == "control" else grid.stages_per_case - 1
            starts = np.array([rows[stage] for stage in range(first, grid.count, grid.stages_per_case)])
        by_name[name] = at_step_ends(model, fields[name], starts)
    return by_name


def cases_and_times(model: Model) -> dict[str, Any]:
    """Return a Solution's "cases", and for a time-dependent problem its "end", "times" and "step_times"."""
    grid = model.grid
    times = {"end": grid.duration, "times": grid.interval_edges.tolist(), "step_times": grid.step_edges.tolist()}
    return {"cases": model.problem.case_names} | (times if grid.in_time else {})
