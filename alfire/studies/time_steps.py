"""Chooses time steps that resolve a problem's data, and says when given ones do not."""

import math
from dataclasses import replace
from fractions import Fraction
from typing import Any, cast

import numpy as np

from alfire.discretisation.stages.resolution import DataInTime
from alfire.discretisation.stages.sizes import MOST_IN_TIME
from alfire.mesh.elements import vertex_space
from alfire.result.solution import Solution
from alfire.statement.problem import Problem
from alfire.statement.stages import MOST_STEPS, Time
from alfire.statement.time_grid import SAME_TIME, interval_edges, step_count, step_edges, step_lengths
from alfire.studies.estimates import WARNING
from alfire.support.parallel import Array

RESOLVED = 0.01  # automatic steps follow the data to this share of their range
# Equal steps share one factorisation, and one response for each device. So they may be so many times as many.
WORTH_OF_EQUAL = 3
# Automatic steps may always be so many, and more while vertices times steps and cases stay below the second number,
# which takes about a gigabyte.
USUAL_STEPS, MOST_WORK = 320, 1e7
# Unequal steps need a response for each device and interval. So many numbers, for all of them, take 1.6 GB.
MOST_RESPONSES = 2e8
# Automatic intervals follow the steps up to the first number, and to the second for all devices together. The devices'
# program is dense, so its time grows with the cube of that.
MOST_INTERVALS, MOST_STRENGTHS = 400, 1500
# The data's keys as a WARNING names them.
WORDS = {"bcs": "a boundary condition", "state_bounds": "a state bound", "control_bounds": "a control bound"}


def with_time(problem: Problem, **changes: Any) -> Problem:
    """Return the problem with these arguments of its Time changed, in all its cases."""
    return problem.in_each_case(lambda case: replace(case, time=replace(cast(Time, case.time), **changes)))


def with_halved_steps(problem: Problem) -> Problem:
    return with_time(problem, halvings=cast(Time, problem.time).halvings + 1)


def with_steps_of(problem: Problem, solution: Solution) -> Problem:
    """Return the problem with the steps and the intervals of a Solution for the same span."""
    steps, intervals = len(solution.step_times) - 1, len(solution.times) - 1
    if np.ptp(step_lengths(np.array(solution.times))) == 0:
        return with_time(problem, steps=intervals, intervals=intervals, knots=tuple(solution.step_times))
    halvings = (steps // intervals).bit_length() - 1
    return with_time(problem, steps=1, knots=tuple(solution.times), halvings=halvings, most_intervals=intervals)


def with_steps_for_data(problem: Problem) -> Problem:
    """Return the problem with first steps that resolve its data, or as nearly as can be afforded.

    A problem whose steps are given, or whose data the usual first steps resolve, is returned as it is.
    """
    time = problem.time
    if time is None or time.steps is not None:
        return problem
    data, most, steps = DataInTime(problem), _most_steps(problem), time.counts[0]
    while 2 * steps <= most and any(wave.is_skipped(_even(time, steps)) for wave in data.waves):
        steps *= 2
    allowed = RESOLVED
    while (knots := data.knots(_even(time, steps), allowed, max(most, steps))) is None:
        allowed *= 2
    if not len(knots):
        return problem if steps == time.counts[0] else _with_steps(problem, steps)
    doubled = [steps << doublings for doublings in range((max(most // steps, 1)).bit_length())]
    counts = sorted(doubled + _landing_counts(time, knots, steps, most))
    unequal = _with_steps(problem, steps, knots)
    affordable = is_affordable(with_halved_steps(unequal), most=2 * most)
    for count in counts:
        cheaper = not affordable or count <= WORTH_OF_EQUAL * step_count(cast(Time, unequal.time))
        if cheaper and data.deviation(_even(time, count)) <= allowed:
            return _with_steps(problem, count)
    if affordable:
        return unequal
    return _with_steps(problem, next((n for n in counts if not data.unresolved(_even(time, n))), counts[-1]))


def is_affordable(problem: Problem, most: int | None = None) -> bool:
    """Return whether the problem's steps are few enough to be taken unasked: `most`, or as many as its size allows."""
    time = cast(Time, problem.time)
    steps, intervals = step_count(time), len(interval_edges(time)) - 1
    columns = intervals * _strengths_per_interval(problem) * (bool(time.knots) and not problem.is_simulation)
    return (
        steps <= (most or _most_steps(problem)) and 2 * steps * _vertices_and_cases(problem) * columns <= MOST_RESPONSES
    )


def step_warnings(problem: Problem, *, automatic: bool) -> list[str]:
    """Return a WARNING if the steps are too long for the data, and one if the control's intervals are."""
    time, data, found = cast(Time, problem.time), DataInTime(problem), []
    if unresolved := data.unresolved(step_edges(time)):
        advice = "More would take long; ask for them with" if automatic else "Leave out or raise"
        found.append(
            f"{WARNING}the time steps are too long for {_named(unresolved)}. A peak within a step is not seen, so a "
            f"limit may be broken on the real part. {advice} `time.steps`"
        )
    if unresolved := data.unresolved(interval_edges(time), intervals=True):
        found.append(
            f"{WARNING}the control's intervals are too long for {_named(unresolved)}. A bound or a total has one value "
            "in each interval, so it may be broken in between. Raise `time.intervals`"
        )
    return found


def _named(unresolved: dict[str, tuple[float, float]]) -> str:
    key, (start, end) = min(unresolved.items(), key=lambda item: item[1])
    subject = WORDS.get(key, key if "[" in key else f"the {key}")
    others = f", and for {len(unresolved) - 1} more" * (len(unresolved) > 1)
    return f"{subject}, which changes quickly between t = {start:.6g} and {end:.6g}{others}"


def _even(time: Time, steps: int) -> Array:
    return np.linspace(0, time.end, steps + 1)


def _landing_counts(time: Time, knots: Array, least: int, most: int) -> list[int]:
    """Return the fewest equal steps from `least` to `most` that end at all knots and intervals, if there are such."""
    count = time.intervals or 1
    for share in knots / time.end:
        if abs(share * count - round(share * count)) > SAME_TIME * count:
            fraction = Fraction(share).limit_denominator(most)
            count = math.lcm(count, fraction.denominator)
            if count > most or abs(fraction - share) > SAME_TIME:
                return []
    count *= -(-least // count)
    return [count] * (count <= most)


def _with_steps(problem: Problem, steps: int, knots: Array | None = None) -> Problem:
    """Return the problem with so many even steps and these knots. Its devices get no more intervals than they bear."""
    time = replace(cast(Time, problem.time), steps=steps, knots=() if knots is None else tuple(knots.tolist()))
    if problem.devices and time.intervals is None:
        most = int(np.clip(MOST_STRENGTHS // _strengths_per_interval(problem), 1, MOST_INTERVALS))
        # A divisor keeps the steps where they are. A prime number of steps has none that serves.
        divisor = max(count for count in range(1, most + 1) if steps % count == 0)
        intervals = None if step_count(time) <= most else divisor if 8 * divisor >= min(most, steps) else most
        time = replace(time, intervals=intervals, most_intervals=most)
    return with_time(
        problem, **{name: getattr(time, name) for name in ("steps", "intervals", "knots", "most_intervals")}
    )


def _most_steps(problem: Problem) -> int:
    size = _vertices_and_cases(problem)
    most = min(max(USUAL_STEPS, int(MOST_WORK / size)), MOST_STEPS)
    if problem.devices or problem.is_simulation:
        return most
    return max(min(most, MOST_IN_TIME[problem.mesh.topological_dimension] // size), 1)


def _vertices_and_cases(problem: Problem) -> int:
    return vertex_space(problem.mesh).dim() * (len(problem.cases) or 1)


def _strengths_per_interval(problem: Problem) -> int:
    return len(problem.devices) * (len(problem.cases) if problem.per_case else 1)
