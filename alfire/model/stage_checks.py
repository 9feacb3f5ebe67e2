"""What a problem with cases or in time must keep to, and what only such a problem may have."""

from typing import Any

from alfire.model.clock import terminals, varies
from alfire.model.equation import STATE, Operator, coefficient, is_law
from alfire.model.quantities import Goal
from alfire.model.settings import check_range
from alfire.model.stages import MOST_CASES, Time
from alfire.support.errors import InputError, Mistakes, suggestion

SHORT = 1e-9  # data that fall short of the span by this share of it cover it


def check_stages(problem: Any, mistakes: Mistakes) -> None:
    """Of a Problem whose other arguments have no mistake."""
    time = problem.time
    if time is not None and not isinstance(time, Time):
        return mistakes.add("time", f"must be an alfire.Time, not {type(time).__name__}")
    with mistakes.at("sizing"):
        check_range(problem.sizing, 0, closed=True)
    if time is None:
        _refuse_what_needs_time(problem, mistakes)
    else:
        with mistakes.at(""):
            time.check(problem.mesh)
            _check_in_time(problem, mistakes)
    if not problem._is_case:
        _check_cases(problem, mistakes)
    for name in ("exact_control", "exact_state") if time is not None or problem.cases else ():
        if getattr(problem, name) is not None:
            mistakes.add(name, "is compared only with one steady case")


def _entries(problem: Any) -> list[Any]:
    return [entry for kind in ("goal", "limit", "probe") for entry in problem.keyed(kind)]


def _data(problem: Any) -> dict[str, Any]:
    """By their keys, with each law written out."""
    found = {name: value for name, value in vars(problem).items() if name not in ("mesh", "cases", "bcs", "operator")}
    found |= {"bcs": [vars(condition) for condition in problem.conditions]}
    if isinstance(problem.operator, Operator):
        found |= vars(problem.operator)

    def written(value: Any) -> Any:
        if isinstance(value, dict):
            return [written(item) for item in value.values()]
        return value(STATE) if is_law(value) else list(map(written, value)) if isinstance(value, list) else value

    return {name: written(value) for name, value in found.items()}


def _refuse_what_needs_time(problem: Any, mistakes: Mistakes) -> None:
    keys = ["energy"] * (problem.energy is not None)
    keys += [f"{device.key(n)}: ramp" for n, device in enumerate(problem.devices, 1) if device.ramp is not None]
    keys += [f"{entry._key}: when" for entry in _entries(problem) if entry.when is not None]
    keys += [f"{entry._key}: a rate" for entry in _entries(problem) if entry.of == "rate"]
    keys += [f"{name}: t" for name, value in _data(problem).items() if varies(value)]
    for key in keys:
        mistakes.add("", f"{key} needs a span of `time`" if ":" in key else f"{key}: needs a span of `time`")


def _check_in_time(problem: Any, mistakes: Mistakes) -> None:
    end = problem.time.end
    with mistakes.at("capacity"):
        if problem.capacity is None:
            raise InputError("is required in time: it multiplies ds/dt, as density times specific heat does")
        coefficient(problem.mesh, problem.capacity)
    with mistakes.at("energy"):
        if problem.energy is not None:
            check_range(problem.energy, 0, closed=True)
    for name, value in _data(problem).items():
        for record in {own.alfire_record for own in terminals(value) if hasattr(own, "alfire_record")}:
            if record.first > SHORT * end or record.last < (1 - SHORT) * end:
                known = f"from t = {record.first:g} to {record.last:g}"
                mistakes.add(name, f"{record.source} has data {known}, but the time runs from 0 to {end:g}")
    regions = {name: getattr(problem, name) for name in ("control_region", "observation_region", "state_region")}
    regions |= {f"{entry._key}: region": entry.region for entry in _entries(problem)}
    regions |= {f"{device.key(n)}: region": device.region for n, device in enumerate(problem.devices, 1)}
    for key in (key for key, region in regions.items() if varies(region)):
        mistakes.add(key, "must not depend on t; let a bound, a target or a profile vary instead")
    for entry in _entries(problem):
        if entry.when not in (None, "end") and entry.when[0] > end:
            mistakes.add(f"{entry._key}: when", f"begins after the end, which is {end:g}")


def _check_cases(problem: Any, mistakes: Mistakes) -> None:
    names = problem.case_names
    if len(names) > MOST_CASES:
        mistakes.add("case", f"there are {len(names)}, and the limit is {MOST_CASES}")
    for name in {name for name in names if names.count(name) > 1}:
        mistakes.add("case", f"two are named {name!r}")
    if problem.per_case and not names:
        mistakes.add("per_case", "needs cases")
    for entry in _entries(problem):
        for name in (name for name in entry.cases or () if name not in names):
            mistakes.add(f"{entry._key}: cases", f"no case is named {name!r}{suggestion(name, names)}")
        worst = isinstance(entry, Goal) and entry.is_length and entry.take == "mean" and entry.minimise == "max"
        if worst and problem.has_stages:
            mistakes.add(f"{entry._key}: minimise", 'the worst mean length is no goal yet; take "mean", or a limit')
    if not mistakes.found:
        for number, name in enumerate(names):
            with mistakes.at(f"case {name!r}"):
                _require_alike(problem, problem.of_case(number))


def _require_alike(problem: Any, case: Any) -> None:
    """Only the data may differ."""

    def shape(own: Any) -> dict[str, Any]:
        time, kinds = own.time, ("_key", "of", "take", "minimise", "maximise", "cases", "when")
        aims = [*own.all_goals, *own.all_limits, *own.keyed("probe")]
        return {
            "time, but for its initial state": time and (time.end, time.counts, time.shortest, time.starts("periodic")),
            "devices' groups, costs and ramps": [(d.group, d.cost, d.fixed_cost, d.least, d.ramp) for d in own.devices],
            "goals, limits and probes": [[getattr(aim, kind, None) for kind in kinds] for aim in aims],
            "totals": (own.budget is None, own.net is None),
        }

    theirs = shape(case)
    for name in (name for name, own in shape(problem).items() if own != theirs[name]):
        raise InputError(f"must have the problem's own {name}; only their data may differ")
