"""The parts of a Solution that describe a design: its fields, its devices, and each limit, goal and probe."""

from typing import Any

import numpy as np

from alfire.discretisation.discretisation import FIELDS, Discretisation
from alfire.discretisation.stages.staged import Staged
from alfire.result.actuators import SolvedDevice
from alfire.studies.reporting import stage_reports as staged
from alfire.studies.reporting.balance import Balance
from alfire.studies.reporting.reports import device_names, reports
from alfire.support.parallel import Array, total

PRICED = ("budget", "net", "energy")


def described(assembled: Discretisation, fields: dict[str, Array]) -> dict[str, Any]:
    """By their names in a Solution."""
    problem = assembled.problem
    names = device_names(problem)
    found: dict[str, Any] = {
        "prices": {aim.key: total(assembled.comm, fields[aim.key]) for aim in assembled.totals if aim.key in PRICED},
        "sensors": [] if problem.sensors is None else problem.sensors.arrays(problem.mesh)[0].tolist(),
    }
    if isinstance(assembled, Staged):
        found |= staged.reports(assembled, fields) | staged.frames(assembled, fields)
        data, schedules, fields = (
            assembled.data.first,
            staged.schedules(assembled, fields),
            staged.shown(assembled, fields),
        )
        assembled.firsts[0].enter()
    else:
        found |= reports(assembled, fields) | {
            "balance": Balance(assembled, names).flows(assembled, fields) if problem._balanced else []
        }
        data, schedules = assembled.data, np.zeros((len(names), 0))
    found["devices"] = [
        SolvedDevice(
            name,
            tuple(shape.centre.tolist()),
            float(strength),
            float(shape.size),
            tuple(map(tuple, shape.extent.tolist())),
            float(device.radius),
            lower=device.bounds[0] if np.isfinite(device.bounds[0]) else None,
            upper=device.bounds[1] if np.isfinite(device.bounds[1]) else None,
            schedule=tuple(schedule.tolist()),
        )
        for name, device, shape, strength, schedule in zip(
            names, problem.devices, data.loads.shapes, fields["strengths"], schedules
        )
    ]
    control_data = dict(zip(("weight", "lower", "upper"), (data.coupling, *data.control_bounds)))
    control_data |= {
        "acting": data.coupling / data.mass,
        "observed": data.observed / data.mass,
        "bounded": data.bounded,
    }
    if assembled.equation.stencil.tilted and not problem.has_stages:
        control_data["adjoint"] = assembled.adjoint_at_controls(fields["adjoint"])
    found["_control_data"] = {name: assembled.function(name, values) for name, values in control_data.items()}
    return found | {name: assembled.function(name, fields[name]) for name in FIELDS}
