"""Validation of load cases and time-dependent problems, and of the arguments that only such problems may have."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from alfire.statement import refusals
from alfire.statement.clock import depends_on_time, terminals, time_series_of
from alfire.statement.devices import Device, group_of
from alfire.statement.equation import STATE, Operator, coefficient, has_state, is_state_function
from alfire.statement.laws import Latent
from alfire.statement.quantities import Goal
from alfire.statement.settings import check_range
from alfire.statement.stages import MAX_CASES, Time
from alfire.statement.time_functions import breakpoints, evaluate
from alfire.support.errors import ErrorCollector, InputError, suggestion

TIME_TOLERANCE = (
    1e-9  # a gap in tabulated data, or a piece between breakpoints, below this fraction of the span is ignored
)
BOUND_TOLERANCE = 1e-12  # a prescribed strength may exceed a bound by this fraction of its largest absolute value

# A strength is compared with its bounds at this fraction of a piece's length inside each end of the piece, so that
# the strength and a bound may jump at the same time.
ENDPOINT_OFFSET = 1e-3


def check_stages(problem: Any, mistakes: ErrorCollector) -> None:
    """Add the mistakes concerning time and load cases to `mistakes`. The problem's other arguments must be valid."""
    time = problem.time
    if time is not None and not isinstance(time, Time):
        return mistakes.add("time", f"must be an alfire.Time, not {type(time).__name__}")
    with mistakes.at("sizing"):
        check_range(problem.sizing, 0, closed=True)
    if time is None:
        _check_steady(problem, mistakes)
    else:
        with mistakes.at(""):
            time.check(problem.mesh)
            _check_time_dependent(problem, mistakes)
    if not problem.is_case:
        _check_cases(problem, mistakes)
    for name in ("exact_control", "exact_state") if time is not None or problem.cases else ():
        if getattr(problem, name) is not None:
            with mistakes.at(""):
                refusals.refuse(refusals.STAGES, refusals.EXACT, name)


def _quantities(problem: Any) -> list[Any]:
    """Return the problem's goals, limits and probes, each with its key."""
    return [entry for kind in ("goal", "limit", "probe") for entry in problem.keyed(kind)]


def stated_data(problem: Any) -> dict[str, Any]:
    """Return the problem's data by argument name, with each function of the state evaluated at `STATE`.

    The mesh and the cases are left out. The operator is given by its attributes, and only if it is an `Operator`.
    """
    data = {name: value for name, value in vars(problem).items() if name not in ("mesh", "cases", "bcs", "operator")}
    data |= {"bcs": [vars(condition) for condition in problem.conditions]}
    if isinstance(problem.operator, Operator):
        data |= vars(problem.operator)

    def expanded(value: Any) -> Any:
        if isinstance(value, dict):
            return [expanded(item) for item in value.values()]
        return (
            value(STATE)
            if is_state_function(value)
            else list(map(expanded, value))
            if isinstance(value, list)
            else value
        )

    return {name: expanded(value) for name, value in data.items()}


def _check_steady(problem: Any, mistakes: ErrorCollector) -> None:
    """Add a mistake for each argument of a steady problem that needs a time span."""
    keys = ["energy"] * (problem.energy is not None)
    keys += [f"{device.key(n)}: ramp" for n, device in enumerate(problem.devices, 1) if device.ramp is not None]
    keys += [f"{entry.key}: when" for entry in _quantities(problem) if entry.when is not None]
    keys += [f"{entry.key}: a rate" for entry in _quantities(problem) if entry.observable.of_rate]
    keys += [f"{name}: t" for name, value in stated_data(problem).items() if depends_on_time(value)]
    for key in keys:
        mistakes.add("", f"{key} needs a span of `time`" if ":" in key else f"{key}: needs a span of `time`")


def _check_time_dependent(problem: Any, mistakes: ErrorCollector) -> None:
    """Add the mistakes in a time-dependent problem's capacity, energy, tables, regions, strengths and time windows."""
    end = problem.time.end
    with mistakes.at("capacity"):
        if problem.capacity is None:
            raise InputError("is required in time: it multiplies ds/dt, as density times specific heat does")
        capacity = coefficient(problem.mesh, problem.capacity, laws=True)
        if depends_on_time([capacity, problem.latent]) and (has_state(capacity) or problem.latent):
            refusals.refuse(refusals.STATE_CAPACITY, refusals.TIME_IN_LAW, "")
    with mistakes.at("latent"):
        if not isinstance(problem.latent, Latent | None):
            raise InputError(f"must be an alfire.Latent, not {type(problem.latent).__name__}")
        if problem.latent is not None:
            problem.latent.capacity(problem.mesh)
    with mistakes.at("energy"):
        if problem.energy is not None:
            check_range(problem.energy, 0, closed=True)
    for name, value in stated_data(problem).items():
        for record in filter(None, dict.fromkeys(map(time_series_of, terminals(value)))):
            if record.times[0] > TIME_TOLERANCE * end or record.times[-1] < (1 - TIME_TOLERANCE) * end:
                covered = f"from t = {record.times[0]:g} to {record.times[-1]:g}"
                advice = "; `time.start` says which of its times is t = 0" * bool(record.times[0] > 0)
                mistakes.add(name, f"{record.source} has data {covered}, but the time runs from 0 to {end:g}{advice}")
    regions = {name: getattr(problem, name) for name in ("control_region", "observation_region", "state_region")}
    regions |= {f"{entry.key}: region": entry.region for entry in _quantities(problem)}
    regions |= {f"{device.key(n)}: region": device.region for n, device in enumerate(problem.devices, 1)}
    for key in (key for key, region in regions.items() if depends_on_time(region)):
        with mistakes.at(""):
            refusals.refuse(refusals.REGION, refusals.TIME_DEPENDENCE, key)
    for number, device in enumerate(problem.devices, 1):
        for index in group_of(problem.devices, number - 1) if device.strength is not None else ():
            with mistakes.at(f"{problem.devices[index].key(index + 1)}: strength"):
                _check_strength(replace(problem.devices[index], strength=device.strength), end)
    for entry in _quantities(problem):
        if entry.when not in (None, "end") and entry.when[0] > end:
            mistakes.add(f"{entry.key}: when", f"begins after the end, which is {end:g}")


def _check_strength(device: Device, end: float) -> None:
    """Raise an InputError unless a prescribed strength is finite and within its bounds from t = 0 to `end`.

    Nothing is checked here unless the strength or a bound depends on time.
    """
    strength_and_bounds = [
        device.strength,
        -np.inf if device.lower is None else device.lower,
        np.inf if device.upper is None else device.upper,
    ]
    if device.strength is None or not depends_on_time(strength_and_bounds):
        return
    breaks = reduce(np.union1d, [breakpoints(value, end) for value in strength_and_bounds if depends_on_time(value)])
    times = (breaks[:-1, None] + np.diff(breaks)[:, None] * [ENDPOINT_OFFSET, 1 - ENDPOINT_OFFSET])[
        np.diff(breaks) > TIME_TOLERANCE * end
    ].ravel()
    strengths, lower, upper = (
        evaluate(value, times) if depends_on_time(value) else value + 0 * times for value in strength_and_bounds
    )
    for time in times[~np.isfinite(strengths)][:1]:
        raise InputError(f"is NaN or infinite at t = {time:.6g}")
    excess = np.maximum(lower - strengths, strengths - upper)
    if not excess[worst := excess.argmax()] <= BOUND_TOLERANCE * np.abs(strengths).max():
        between = f"between {lower[worst]:g} and {upper[worst]:g}"
        raise InputError(f"{strengths[worst]:g} does not lie {between}, at t = {times[worst]:.6g}")


def _check_cases(problem: Any, mistakes: ErrorCollector) -> None:
    """Add the mistakes in the load cases, and in the references to them, to `mistakes`."""
    names = problem.case_names
    if len(names) > MAX_CASES:
        mistakes.add("case", f"there are {len(names)}, and the limit is {MAX_CASES}")
    for name in (name for name, count in Counter(names).items() if count > 1):
        mistakes.add("case", f"two are named {name!r}")
    if problem.per_case and not names:
        mistakes.add("per_case", "needs cases")
    for entry in _quantities(problem):
        for name in (name for name in entry.cases or () if name not in names):
            mistakes.add(f"{entry.key}: cases", f"no case is named {name!r}{suggestion(name, names)}")
        is_max_of_mean_norm = (
            isinstance(entry, Goal) and entry.is_length and entry.take == "mean" and entry.minimise == "max"
        )
        if is_max_of_mean_norm and problem.has_stages:
            with mistakes.at(entry.key):
                refusals.refuse(refusals.STAGES, refusals.WORST_MEAN_LENGTH)
    if not mistakes.messages:
        for number, name in enumerate(names):
            with mistakes.at(f"case {name!r}"):
                if problem.cases[number].failure_of is None:
                    _require_same_structure(problem, problem.of_case(number))
    for number, goal in enumerate(problem.keyed("goal") if not mistakes.messages else ()):
        chosen = set(goal.cases or names)
        applicable_cases = [case for case, name in zip(problem.cases, names) if name in chosen]
        weights = {
            np.max(_as_list(case.changes.get("goals", problem.goals))[number].weight) for case in applicable_cases
        }
        if len(weights) > 1 and not goal.is_integrated:
            with mistakes.at(goal.key):
                refusals.refuse(refusals.WORST_CASE_GOAL, refusals.WEIGHT_BY_CASE)


def _as_list(entries: Any) -> list[Any]:
    return list(entries) if isinstance(entries, Iterable) else [entries]


def _require_same_structure(problem: Any, case: Any) -> None:
    """Raise an InputError unless the load case has the same structure as the problem. Only the data may differ."""

    def structure(instance: Any) -> dict[str, Any]:
        time, options = instance.time, ("key", "of", "take", "minimise", "maximise", "cases", "when")
        optional = ("target", "along", "at", "minus")
        quantities = [*instance.all_goals, *instance.all_limits, *instance.keyed("probe")]
        return {
            "time": time and (time.end, time.counts, time.shortest, time.starts("periodic")),
            "devices' groups, costs and ramps": [
                (d.group, d.cost, d.fixed_cost, d.least, d.ramp, bool(d.value), d.pattern is None)
                for d in instance.devices
            ],
            "goals, limits and probes": [
                [getattr(quantity, option, None) for option in options]
                + [getattr(quantity, key, None) is None for key in optional]
                for quantity in quantities
            ],
            "totals": (instance.budget is None, instance.net is None),
        }

    case_structure = structure(case)
    for name in (name for name, expected in structure(problem).items() if expected != case_structure[name]):
        refusals.refuse(refusals.CASES, refusals.OTHER_STRUCTURE, f"its {name}")
