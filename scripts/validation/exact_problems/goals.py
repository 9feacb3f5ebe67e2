"""Draw a goal and its limit over a region, and state them both for alfire and for the exact program."""

import math
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

import alfire
from scripts.validation.exact_problems.optimum import Array, ExactRegion, Extrema, Program

SQUARES = ("squares under a bound", "squares under a spread")
GOALS = ("effort", "peak", "spread", *SQUARES)
THIN_SHARE = 0.06  # of the layers, so that about one layered problem in nine has one that is thinner than a cell


@dataclass(frozen=True)
class ExactProblem:
    """A problem, its true optimum, and a few words on what was drawn."""

    problem: alfire.Problem
    optimum: float
    description: str


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def draw_span(rng: np.random.Generator, cell: float, *, thin: bool = False) -> tuple[float, float]:
    """Return an interval within (0.03, 0.97). It is 1.5 cells wide or more, or under a cell if `thin`."""
    width = cell * log_uniform(rng, 0.03, 0.9) if thin else rng.uniform(1.5 * cell, 0.4)
    start = rng.uniform(0.03, 0.97 - width)
    return start, start + width


def between(coordinate: Any, span: tuple[float, float]) -> Any:
    """Return the UFL condition that `coordinate` lies in `span`. Constants let all spans share their kernels."""
    return fd.And(coordinate > fd.Constant(span[0]), coordinate < fd.Constant(span[1]))


def in_ball(x: Any, centre: Array, radius: float) -> Any:
    """Return the UFL condition that the point `x` lies in a ball."""
    return sum((x[i] - fd.Constant(c)) ** 2 for i, c in enumerate(centre)) < fd.Constant(radius**2)


def state_goal(
    rng: np.random.Generator, goal: str, exact: ExactRegion, region: Any, time: alfire.Time | None = None, **when: Any
) -> tuple[dict[str, Any], float]:
    """Return the arguments of `Problem` that state `goal` over the condition `region`, and the true optimum.

    Strengths are at least 0. In time, they are ordered by interval and then by device. Bounds and targets are drawn
    around the state of equal strengths that sum to 1, so that the problem is feasible and its limit often binds.
    """
    extrema = Extrema(exact)
    count = extrema.rows.shape[1] - 1
    intervals = 1 if time is None else int(time.intervals or 1)
    duration = 1.0 if time is None else time.end / intervals
    off, even = np.eye(count + 1)[0], np.append(1, np.full(count, intervals / count))
    (off_low, off_high), (low, high) = extrema.range(off), extrema.range(even)
    effort = np.append(np.full(count, duration), [0, 0])
    where = {"region": region, **when}
    arguments: dict[str, Any]
    if goal == "effort":
        lower = low * rng.uniform(1, 2)
        program = Program(cost=effort, lower=lower)
        arguments = {"beta": 1.0, "limits": [alfire.Limit(lower=fd.Constant(lower), **where)]}
    elif goal in ("peak", "spread"):
        totals = np.kron(np.eye(intervals), np.ones(count // intervals))
        beta = 0.02 * high / (duration * intervals)  # keeps the objective from 0 where the spread can vanish
        program = Program(cost=np.append(beta * effort[:-2], [-(goal == "spread"), 1]), totals=totals)
        minimise = "max" if goal == "peak" else "spread"
        arguments = {"beta": beta, "net": 1.0, "goals": [alfire.Goal(minimise=minimise, **where)]}
    else:
        points, weights = exact.rule()
        target = high * rng.uniform(0.8, 1.3)
        scale = target**2 * weights.sum() / (duration * intervals)
        alpha, beta = scale * log_uniform(rng, 1e-3, 1e-1), scale * log_uniform(rng, 1e-3, 3e-2)
        misfit = np.sqrt(weights)[:, None] * (exact.rows(points) - target * off)
        squares = np.vstack([misfit, math.sqrt(alpha * duration) * np.eye(count + 1)[1:]])
        if goal == SQUARES[0]:
            upper = off_high + rng.uniform(0.5, 1.1) * (high - off_high)
            program = Program(cost=beta * effort, squares=squares, upper=upper)
            limit = alfire.Limit(upper=fd.Constant(upper), **where)
        else:
            spread = 1.2 * (off_high - off_low) + rng.uniform(0.2, 0.8) * (high - low) + 0.01 * high
            program = Program(cost=beta * effort, squares=squares, spread=spread)
            limit = alfire.Limit(take="spread", upper=spread, **where)
        tracking = alfire.Goal(target=fd.Constant(target), **where)
        arguments = {"alpha": alpha, "beta": beta, "goals": [tracking], "limits": [limit]}
    return arguments, program.minimum(extrema)
