"""A result of many stages in the user's terms: each stage is read as a steady case is, and the readings are joined."""

from collections import defaultdict
from typing import Any, cast

import numpy as np

from alfire.discretisation.controls import DeviceControls
from alfire.discretisation.stages.aims import StagedAim
from alfire.discretisation.stages.staged import Staged
from alfire.result.reports import Course, Flow, Reading, SolvedGoal, SolvedLimit
from alfire.statement.quantities import Probe
from alfire.studies.reporting.balance import Balance
from alfire.studies.reporting.goals import goal_value
from alfire.studies.reporting.reports import (
    device_names,
    label,
    limit_rows,
    range_of,
    readings,
    region_readings,
    row_prices,
    vertex_prices,
)
from alfire.support.parallel import Array, total

# Margins within this share of the limit's usual size are as tight, and the one with the greatest price counts.
TIED = 1e-6


def reports(assembled: Staged, fields: dict[str, Array]) -> dict[str, Any]:
    """By their names in a Solution."""
    problem, plan, found = assembled.problem, assembled.plan, defaultdict[str, list[Any]](list)
    for stated in problem.keyed("limit"):
        aim = assembled.aim(stated._key)
        for rows in zip(*limit_stages(assembled, aim, fields)):
            found["limits"].append(joined_limit(assembled, aim, rows))
            found["courses"] += _courses(aim, "limit", rows)
    for stated in problem.keyed("goal"):
        aim = assembled.aim(stated._key)
        each = [
            Reading(label(stated), *range_of(own, aim.fields_at(fields, s))) for s, own in zip(aim.stages, aim.aims)
        ]
        whole = _joined(aim, each)
        found["goals"].append(SolvedGoal(whole.name, goal_value(aim, fields), whole.min, whole.mean, whole.max))
        found["courses"] += _courses(aim, "goal", each)
    for stated in problem.keyed("probe"):
        aim = assembled.aim(stated._key)
        for rows in zip(*(list(readings(own, aim.fields_at(fields, s))) for s, own in zip(aim.stages, aim.aims))):
            found["probes"].append(_joined(aim, rows))
            found["courses"] += _courses(aim, "probe", rows)
    state_limit = None
    if problem.state_bounds != (None, None):
        aim = assembled.aim("state_bounds")
        (rows,) = zip(*limit_stages(assembled, aim, fields))
        state_limit = joined_limit(assembled, aim, rows)
        found["courses"] += _courses(aim, "limit", rows)
    states, shares = (
        at_ends(assembled, fields["state"]),
        (plan.shares[plan.case] * plan.step / plan.duration)[plan.ends],
    )
    return {**found, "state_limit": state_limit, "regions": region_readings(assembled.data.first, states, shares)}


def at_ends(assembled: Staged, values: Array, starts: Array | None = None) -> Array:
    """A row for the end of each step. Each case's rows may have one of the `starts` before them."""
    plan, rows, first = assembled.plan, assembled.data.by_stage(values), int(starts is not None)
    found = np.empty((len(plan.names), first + plan.steps, len(assembled.data.first.mass)))
    if starts is not None:
        found[:, 0] = starts
    for stage in np.flatnonzero(plan.ends):
        found[plan.case[stage], first + plan.number[stage]] = rows[stage]
    return found.reshape(len(found) * found.shape[1], found.shape[2])


def limit_stages(assembled: Staged, aim: StagedAim, fields: dict[str, Array]) -> list[list[SolvedLimit]]:
    """For each of its stages, its rows."""
    data, plan, found = assembled.data, assembled.plan, []
    if aim.stated.is_at_vertices:
        holds = {key: plan.moments(assembled.aims[key].stated) for key in data.limited}
        multipliers, lower, upper = map(data.by_stage, (fields["multiplier"], *data.state_bounds))
    else:
        masses = aim.masses_by_stage(fields)
    for number, (stage, own) in enumerate(zip(aim.stages, aim.aims)):
        if aim.stated.is_at_vertices:
            limited = {
                key: bounds for key, bounds in assembled.moments[stage].data.limited.items() if holds[key][stage]
            }
            weighed = plan.weight[stage] * data.first.mass * multipliers[stage]
            prices = vertex_prices(own, weighed, limited, (lower[stage], upper[stage]))
        else:
            prices = row_prices(own, masses[number])
        found.append(list(limit_rows(own, aim.fields_at(fields, stage), prices)))
    return found


def joined_limit(assembled: Staged, aim: StagedAim, rows: tuple[SolvedLimit, ...]) -> SolvedLimit:
    plan, (margins, prices) = aim.plan, np.transpose([(row.margin, row.price) for row in rows])
    tight = margins <= margins.min() + TIED * aim.gain * assembled.first_units.state
    stage = aim.stages[tightest := int(np.where(tight, prices, -1.0).argmax())]
    return SolvedLimit(
        rows[0].name,
        min(row.min for row in rows),
        max(row.max for row in rows),
        float(margins.min()),
        float(prices.sum()),
        case=plan.names[plan.case[stage]] or None,
        time=float(plan.time[stage]) if plan.in_time else None,
        at=rows[tightest].at,
    )


def _joined(aim: StagedAim, each: Any) -> Reading:
    weights = aim.weights if aim.is_integrated else (aim.plan.shares[aim.plan.case] * aim.plan.step)[aim.stages]
    mean = float(np.average([own.mean for own in each], weights=weights))
    return Reading(each[0].name, min(own.min for own in each), mean, max(own.max for own in each))


def _courses(aim: StagedAim, kind: str, each: Any) -> list[Course]:
    """At the ends of the steps. A limit's mean is not known, and is left out."""
    plan, found = aim.plan, []
    for case in np.unique(plan.case[aim.stages]):
        chosen = np.flatnonzero((plan.case[aim.stages] == case) & plan.ends[aim.stages])
        names = ("min", "max", "margin" if kind == "limit" else "mean")
        columns: dict[str, Any] = {"mean": []} | {
            name: [float(getattr(each[n], name)) for n in chosen] for name in names
        }
        found.append(
            Course(each[0].name, kind, plan.names[case] or None, plan.time[aim.stages[chosen]].tolist(), **columns)
        )
    return found


def balances(assembled: Staged, fields: dict[str, Array]) -> list[Flow]:
    """Return the balance of each case, over the whole span.

    Where each row is linear in the state and in the data's time factors, it is taken once, at their means.
    """
    plan, equation, sums = assembled.plan, assembled.equation, defaultdict[tuple[int, str, str], float](float)
    whole, states = StagedAim(assembled.controls, Probe(_key="state_bounds")), assembled.data.by_stage(fields["state"])
    for case, first in enumerate(assembled.firsts):
        first.enter()
        balance, stages = Balance(first, device_names(first.problem)), np.flatnonzero(plan.case == case)
        for group in [stages] if first.only_loads_vary and first.stage_data.separates else stages[:, None]:
            mean, length = defaultdict[str, Any](float), plan.length[group].sum()
            for stage in group:
                storage = {"storage": equation.storage(states, stage)} if plan.in_time else {}
                for name, values in (whole.fields_at(fields, stage) | storage).items():
                    mean[name] += plan.length[stage] / length * values
            first.stage_data.show_mean(plan.within[group])
            flows = balance.flows(assembled.moments[group[0]], mean)
            flows += [Flow("stored", "stored", -total(assembled.comm, mean["storage"]))] if plan.in_time else []
            for flow in flows:
                sums[case, flow.name, flow.kind] += float(length * flow.inflow)
    return [Flow(name, kind, inflow, plan.names[case] or None) for (case, name, kind), inflow in sums.items()]


def schedules(assembled: Staged, fields: dict[str, Array]) -> Array:
    """A row for each device."""
    return fields["strengths"].reshape(assembled.plan.slots, -1).T


def strongest(values: Array) -> Array:
    """In each row, the entry of the greatest modulus."""
    return np.take_along_axis(values, np.abs(values).argmax(axis=1)[:, None], 1)[:, 0]


def shown(assembled: Staged, fields: dict[str, Array]) -> dict[str, Array]:
    """The fields of one stage that stand for all: the first case's at the end, and the strongest control."""
    data, last = assembled.data, assembled.plan.each - 1
    found = {name: data.by_stage(fields[name])[last] for name in ("state", "adjoint", "multiplier")}
    if not assembled.problem.devices:
        return found | {
            "control": strongest(data.by_stage(np.asarray(fields["control"])).T),
            "strengths": fields["strengths"],
        }
    return found | cast(DeviceControls, assembled.firsts[0].controls).user_fields(
        strongest(schedules(assembled, fields))
    )


def frames(assembled: Staged, fields: dict[str, Array]) -> dict[str, Any]:
    """What a Solution says of its cases and its times."""
    plan, found = assembled.plan, {}
    for name in (name for name in ("state", "control") if name in fields):
        starts = assembled.equation.initial if plan.in_time else None
        if plan.in_time and (name == "control" or plan.periodic):
            rows, first = assembled.data.by_stage(fields[name]), 0 if name == "control" else plan.each - 1
            starts = np.array([rows[stage] for stage in range(first, plan.count, plan.each)])
        found[name] = at_ends(assembled, fields[name], starts)
    times = {"end": plan.duration, "step_times": plan.step_edges.tolist()}
    return {
        "cases": assembled.problem.case_names,
        "times": plan.interval_edges.tolist() * plan.in_time,
        "_frames": found,
        **(times if plan.in_time else {}),
    }
