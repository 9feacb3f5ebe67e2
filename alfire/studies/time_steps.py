"""Chooses time steps that resolve a problem's data, and warns when the steps are too long for the data.

A *knot* is a time at which a step must end, in addition to the edges of the equal steps.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any, cast

import firedrake as fd
import numpy as np

from alfire.discretisation.stages.resolution import DataInTime
from alfire.discretisation.stages.sizes import MOST_IN_TIME
from alfire.result.solution import Solution
from alfire.statement.dimensions import TIME
from alfire.statement.problem import Problem
from alfire.statement.quantities import Quantity
from alfire.statement.stages import MAX_TIME_STEPS, Time
from alfire.statement.time_grid import SAME_TIME, interval_edges, step_count, step_edges, step_lengths
from alfire.statement.units import Units
from alfire.support.parallel import Array
from alfire.support.wording import WARNING

DATA_TOL = 0.01  # automatic steps approximate the data to this fraction of the data's range
# Equal steps share one factorisation, and one impulse response for each device. They are therefore preferred to unequal
# steps while they are at most this many times as numerous.
EQUAL_STEPS_ADVANTAGE = 3
# The number of automatic steps may reach BASE_MAX_STEPS on any mesh. It may be greater while the product of vertices,
# steps and cases stays below MAX_SPACE_TIME_SIZE, which takes about a gigabyte.
BASE_MAX_STEPS, MAX_SPACE_TIME_SIZE = 320, 1e7
# Unequal steps need an impulse response for each device and control interval. This many entries in all take 1.6 GB.
MAX_RESPONSE_ENTRIES = 2e8
# Automatic control intervals follow the steps, up to MAX_INTERVALS intervals and MAX_STRENGTHS strengths of all
# devices. The optimisation over the strengths is dense, so its time grows with the cube of their number.
MAX_INTERVALS, MAX_STRENGTHS = 400, 1500
# A divisor of the number of steps serves as the number of control intervals only if it is at most this many times
# smaller than the number that could be afforded.
MAX_INTERVAL_COARSENING = 8
# The names by which warnings refer to the keys of the data.
DATA_NAMES = {"bcs": "a boundary condition", "state_bounds": "a state bound", "control_bounds": "a control bound"}


def with_time(problem: Problem, **changes: Any) -> Problem:
    """Return the problem with the given arguments of its Time replaced, in all cases."""
    return problem.map_cases(lambda case: replace(case, time=replace(cast(Time, case.time), **changes)))


def with_halved_steps(problem: Problem) -> Problem:
    return with_time(problem, halvings=cast(Time, problem.time).halvings + 1)


def with_steps_of(problem: Problem, solution: Solution) -> Problem:
    """Return the problem with the time steps and control intervals of a Solution that has the same end time."""
    steps, intervals = len(solution.step_times) - 1, len(solution.times) - 1
    if np.ptp(step_lengths(np.array(solution.times))) == 0:
        return with_time(problem, steps=intervals, intervals=intervals, knots=tuple(solution.step_times))
    halvings = (steps // intervals).bit_length() - 1
    return with_time(problem, steps=1, knots=tuple(solution.times), halvings=halvings, most_intervals=intervals)


def with_steps_for_data(problem: Problem) -> Problem:
    """Return the problem with initial time steps that resolve its data, as far as that is affordable.

    The problem is returned unchanged if it is steady, if the user has set the steps, or if the default steps resolve
    the data.
    """
    time = problem.time
    if time is None or time.steps is not None:
        return problem
    data, max_steps, steps = DataInTime(problem), _max_automatic_steps(problem), time.counts[0]
    while 2 * steps <= max_steps and any(
        wave.is_undersampled(_equal_edges(time, steps)) for wave in data.moving_signals
    ):
        steps *= 2
    tolerance = DATA_TOL
    while (knots := data.knots(_equal_edges(time, steps), tolerance, max(max_steps, steps))) is None:
        tolerance *= 2
    spans = _span_ends(problem, [*problem.limits, *problem.goals, *problem.probes])
    knots = np.union1d(knots, [end for _, end in _between_edges(spans, np.append(knots, _equal_edges(time, steps)))])
    if not len(knots):
        return problem if steps == time.counts[0] else _with_steps(problem, steps)
    doubled = [steps << doublings for doublings in range((max(max_steps // steps, 1)).bit_length())]
    counts = sorted(doubled + _aligned_step_counts(time, knots, steps, max_steps))
    unequal = _with_steps(problem, steps, knots)
    affordable = is_affordable(with_halved_steps(unequal), max_steps=2 * max_steps)
    for count in counts:
        prefer_equal = not affordable or count <= EQUAL_STEPS_ADVANTAGE * step_count(cast(Time, unequal.time))
        edges = _equal_edges(time, count)
        if prefer_equal and data.deviation(edges) <= tolerance and not _between_edges(spans, edges):
            return _with_steps(problem, count)
    if affordable:
        return unequal
    return _with_steps(problem, next((n for n in counts if not data.unresolved(_equal_edges(time, n))), counts[-1]))


def is_affordable(problem: Problem, max_steps: int | None = None) -> bool:
    """Return whether the problem's steps are cheap enough to be chosen automatically.

    The impulse responses must fit in memory, and the steps must number at most `max_steps`. The default for that
    limit follows from the problem's size.
    """
    time = cast(Time, problem.time)
    steps, intervals = step_count(time), len(interval_edges(time)) - 1
    response_count = intervals * _strengths_per_interval(problem) * (bool(time.knots) and not problem.is_simulation)
    return (
        steps <= (max_steps or _max_automatic_steps(problem))
        and 2 * steps * _nodes_and_cases(problem) * response_count <= MAX_RESPONSE_ENTRIES
    )


def step_warnings(problem: Problem, *, automatic: bool) -> list[str]:
    """Return a warning if the time steps are too long for the data, and another if the control intervals are.

    A third is for a limit whose span begins or ends within a step.

    `automatic` tells whether the steps were chosen automatically, which changes the advice.
    """
    time, data, warnings = cast(Time, problem.time), DataInTime(problem), []
    if unresolved := data.unresolved(step_edges(time)):
        advice = "More would take long; ask for them with" if automatic else "Leave out or raise"
        warnings.append(
            f"{WARNING}the time steps are too long for {_describe_unresolved(unresolved, problem.units)}. "
            "What happens within a step "
            "is not seen, so the real part may break a limit that holds here, or keep one that does not. "
            f"{advice} `time.steps`"
        )
    if unresolved := data.unresolved(interval_edges(time), intervals=True):
        warnings.append(
            f"{WARNING}the control's intervals are too long for "
            f"{_describe_unresolved(unresolved, problem.units)}. A bound or a "
            "total has one value in each interval, so it may be broken in between. Raise `time.intervals`"
        )
    for label, end in _between_edges(_span_ends(problem, problem.limits), step_edges(time))[:1]:
        warnings.append(
            f"{WARNING}the span of {label!r} has an end at {problem.units.moment(end)}, where no step ends, "
            "so the limit is not "
            "checked there. Leave out `time.steps`, or choose it to suit"
        )
    return warnings


def _span_ends(problem: Problem, quantities: Sequence[Quantity]) -> list[tuple[str, float]]:
    """Return the label and the time for each end of the quantities' spans that lies within a fixed span of time."""
    time = cast(Time, problem.time)
    spans = [(each.label, each.when) for each in quantities if not (each.when is None or isinstance(each.when, str))]
    return [(label, end) for label, span in spans for end in span if 0 < end < time.end and not time.shortest]


def _between_edges(span_ends: list[tuple[str, float]], edges: Array) -> list[tuple[str, float]]:
    """Return those of the `_span_ends` that are none of the steps' `edges`."""
    return [(label, end) for label, end in span_ends if np.abs(edges - end).min() > SAME_TIME * edges.max()]


def _describe_unresolved(unresolved: dict[str, tuple[float, float]], units: Units) -> str:
    """Describe the earliest unresolved datum with its time span, and count the others."""
    key, (start, end) = min(unresolved.items(), key=lambda item: item[1])
    subject = DATA_NAMES.get(key, key if "[" in key else f"the {key}")
    others = f", and for {len(unresolved) - 1} more" * (len(unresolved) > 1)
    return f"{subject}, which changes quickly between t = {start:.6g} and {units.text(end, TIME, 6)}{others}"


def _equal_edges(time: Time, steps: int) -> Array:
    """Return the edges of equal time steps."""
    return np.linspace(0, time.end, steps + 1)


def _aligned_step_counts(time: Time, knots: Array, min_steps: int, max_steps: int) -> list[int]:
    """Return the smallest number of equal steps in the given range whose edges include all knots and interval edges.

    The result is a list of that one number, or an empty list if there is none.
    """
    count = time.intervals or 1
    for position in knots / time.end:
        if abs(position * count - round(position * count)) > SAME_TIME * count:
            fraction = Fraction(position).limit_denominator(max_steps)
            count = math.lcm(count, fraction.denominator)
            if count > max_steps or abs(fraction - position) > SAME_TIME:
                return []
    count *= -(-min_steps // count)  # round up to a multiple that is at least `min_steps`
    return [count] * (count <= max_steps)


def _with_steps(problem: Problem, steps: int, knots: Array | None = None) -> Problem:
    """Return the problem with equal steps that are split at `knots`, and an affordable number of control intervals."""
    time = replace(cast(Time, problem.time), steps=steps, knots=() if knots is None else tuple(knots.tolist()))
    if problem.devices and time.intervals is None:
        max_intervals = int(np.clip(MAX_STRENGTHS // _strengths_per_interval(problem), 1, MAX_INTERVALS))
        # A divisor leaves the steps where they are, but a prime number of steps has no useful one.
        divisor = max(count for count in range(1, max_intervals + 1) if steps % count == 0)
        is_useful = MAX_INTERVAL_COARSENING * divisor >= min(max_intervals, steps)
        intervals = None if step_count(time) <= max_intervals else divisor if is_useful else max_intervals
        time = replace(time, intervals=intervals, most_intervals=max_intervals)
    return with_time(
        problem, **{name: getattr(time, name) for name in ("steps", "intervals", "knots", "most_intervals")}
    )


def _max_automatic_steps(problem: Problem) -> int:
    """Return the maximum number of automatic time steps for a problem of this size."""
    size = _nodes_and_cases(problem)
    max_steps = min(max(BASE_MAX_STEPS, int(MAX_SPACE_TIME_SIZE / size)), MAX_TIME_STEPS)
    if problem.devices or problem.is_simulation:
        return max_steps
    return max(min(max_steps, MOST_IN_TIME[problem.mesh.topological_dimension] // size), 1)


def _nodes_and_cases(problem: Problem) -> int:
    return fd.FunctionSpace(problem.mesh, "CG", problem.degree).dim() * (len(problem.cases) or 1)


def _strengths_per_interval(problem: Problem) -> int:
    return len(problem.devices) * (len(problem.cases) if problem.per_case else 1)
