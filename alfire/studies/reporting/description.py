"""Builds the parts of a Solution that describe a design: its fields, devices, limits, goals and probes."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from alfire.discretisation.formulation import FIELDS
from alfire.discretisation.model import Model
from alfire.linalg.sparse import Map, from_rows
from alfire.mesh.simplices import search_tree
from alfire.result.actuators import SolvedDevice
from alfire.result.solution import LIMITED, Internal
from alfire.statement.devices import as_points
from alfire.statement.equation import Boundary
from alfire.statement.problem import YIELD
from alfire.studies.reporting.frames import cases_and_times, frames, representative, schedules
from alfire.studies.reporting.goals import effort_of, goal_value
from alfire.studies.reporting.readings import state_range
from alfire.studies.reporting.reports import reports
from alfire.studies.reporting.wording import wording
from alfire.support.causes import Termination
from alfire.support.parallel import Array, total

PRICED_TOTALS = ("budget", "net", "energy")  # the totals whose prices a Solution reports


def solution_arguments(model: Model, fields: dict[str, Array], termination: Termination) -> dict[str, Any]:
    """Return the keyword arguments of a Solution that follow from a design's fields and the run's `termination`."""
    problem, shown = model.problem, representative(model, fields)
    arguments = ({} if model.failure else reports(model, fields)) | cases_and_times(model)  # no state, so no readings
    arguments["effort"] = effort_of(model, fields)
    if problem.has_values:
        arguments["total_yield"] = 0.0 - goal_value(model.quantities[YIELD], fields)
    limited = _limited_quantities(model, fields)
    model.first.enter()
    shown["multiplier"] = shown["multiplier"] + _multiplier_between_nodes(model, fields)
    by_frame = frames(model, fields)
    if model.space.degree > 1:
        arguments["state_range"] = list(state_range(model.space, by_frame.get("state", shown["state"][None])))
    control_data = {
        name: model.space.function(values, name) for name, values in (_control_data(model, shown) | limited).items()
    }
    return arguments | {
        **{name: model.space.function(shown[name], name) for name in FIELDS},
        "prices": {
            entry.key: total(model.comm, fields[entry.key]) for entry in model.totals if entry.key in PRICED_TOTALS
        },
        "sensors": [] if problem.sensors is None else problem.sensors.arrays(problem.mesh)[0].tolist(),
        "devices": _devices(model, shown["strengths"], schedules(model, fields)),
        "on_boundary": isinstance(problem.control_region, Boundary),
        "units": problem.units,
        "wording": wording(model, arguments),
        "message": termination.message,
        "cause": termination.cause,
        "internal": Internal(control_data=control_data, frames=by_frame, termination=termination),
    }


def _limited_quantities(model: Model, fields: dict[str, Array]) -> dict[str, Array]:
    """Return for the 3D view each limited quantity that is not the state, at the nodes, in its tightest stage."""
    shown, space = {}, model.space
    for limit in model.limits if space.mesh.geometric_dimension == 3 else ():
        if limit.stated.is_state or not limit.first.has_extremes or limit.stated.take != "each":
            continue
        worst, at_nodes, nodes = -np.inf, np.full(space.local_size, np.nan), limit.first.data.nodes_of(limit.stated)
        for part, stage_fields in limit.in_stages(fields):
            if (violation := part.violation(*part.signed_violations(values := part.values(stage_fields)))) > worst:
                worst, points = violation, part.places.points
                if len(points):
                    at_nodes[nodes] = part.by_place(values)[search_tree(points).query(space.points[nodes])[1]]
        shown[LIMITED + model.problem.units.heading(f"{limit.stated.of} for {limit.label}", limit.stated.dimension)] = (
            at_nodes
        )
    return shown


def _multiplier_between_nodes(model: Model, fields: dict[str, Array]) -> Array:
    """Return the density of the state bounds' multipliers between the nodes, each moved to the nearest node.

    Like the other fields of a Solution, it is that of the first case at the final time.
    """
    stage, space = model.grid.stages_per_case - 1, model.space
    duals = np.zeros(space.local_size)
    for between in filter(None, map(model.between_nodes, model.limits)):
        for position in np.flatnonzero(between.numbers == stage):
            weights = between.parts[position].places.interpolation(space.function_space)
            count = weights.shape[0]
            nearest = np.ravel(weights.argmax(axis=1)) if count else []  # its basis function is the greatest there
            rows = sp.csr_matrix((np.ones(count), (np.arange(count), nearest)), weights.shape)
            matrix = from_rows(model.comm, rows, space.local_size)
            duals += Map(matrix.multTranspose, matrix, transpose=True)(between.duals_by_stage(fields)[position])
    return duals / (model.grid.weight[stage] * space.mass)


def _devices(model: Model, strengths: Array, by_interval: Array) -> list[SolvedDevice]:
    """Return each device's result. `by_interval` has a row for each device and a column for each control interval."""
    problem, shapes = model.problem, model.first.data.loads.shapes
    return [
        SolvedDevice(
            name,
            tuple(shape.centre.tolist()),
            float(strength),
            float(shape.size),
            tuple(map(tuple, shape.extent.tolist())),
            float(device.radius),
            lower=device.bounds[0] if np.isfinite(device.bounds[0]) else None,
            upper=device.bounds[1] if np.isfinite(device.bounds[1]) else None,
            schedule=tuple(schedule.tolist()) if problem.has_stages else (),
            unit=problem.units.symbol(device.dimension) or None,
            ends=()
            if device.to is None
            else tuple(map(tuple, as_points([device.at, device.to], problem.mesh).tolist())),
        )
        for name, device, shape, strength, schedule in zip(
            problem.device_names, problem.devices, shapes, strengths, by_interval
        )
    ]


def _control_data(model: Model, fields: dict[str, Array]) -> dict[str, Array]:
    """Return the arrays of `Internal.control_data`."""
    data = model.first.data
    arrays = {
        "weight": data.coupling,
        "lower": data.control_bounds[0],
        "upper": data.control_bounds[1],
        "acting": data.coupling / data.mass,
        "observed": data.all_tracking.observed / data.mass,
        "bounded": data.bounded,
    }
    if model.equation.stencil.has_supg and model.grid.count == 1:
        arrays["adjoint"] = model.adjoint_at_controls(fields["adjoint"])
    return arrays
