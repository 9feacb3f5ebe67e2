"""A rod in time that is held at 0, with piecewise constant strengths and a source that is switched on at any time."""

import math

import firedrake as fd
import numpy as np
from scipy.special import erfc

import alfire
from scripts.validation.exact_problems import goals
from scripts.validation.exact_problems.goals import ExactProblem, between, draw_span, log_uniform
from scripts.validation.exact_problems.layers import Span
from scripts.validation.exact_problems.optimum import Array, ExactRegion, breaks_within, gauss, grid, product

INTERVALS = 3
SERIES_FROM = 0.008  # before this time, heat has not crossed the rod: exp(-1 / (4 t)) is 3e-14
MODES = 20  # from then on, exp(-(MODES pi)^2 t) is as small


def step_response(span: Span, x: Array, t: Array) -> Array:
    """Return the solution of `y_t - y_xx = f` for a unit source on `span` that is switched on at `t = 0`.

    It is the eigenfunction series, or early on, when that converges slowly, the source and its two nearest images.
    """
    (a, b), state = span, np.zeros(len(x))
    late, early = t >= SERIES_FROM, (t > 0) & (t < SERIES_FROM)
    waves, s = np.pi * np.arange(1, MODES + 1), x[late]
    steady = (s * ((1 - a) ** 2 - (1 - b) ** 2) - np.maximum(s - a, 0) ** 2 + np.maximum(s - b, 0) ** 2) / 2
    modes = np.sin(np.outer(s, waves)) * np.exp(-np.outer(t[late], waves**2))
    state[late] = steady - modes @ (2 * (np.cos(a * waves) - np.cos(b * waves)) / waves**3)
    distances = x[early, None] - np.array([a, b, -b, -a, 2 - b, 2 - a])
    z = np.abs(distances) / (2 * np.sqrt(t[early, None]))
    arrived = 1 - (1 + 2 * z**2) * erfc(z) + 2 * z * np.exp(-(z**2)) / math.sqrt(math.pi)
    state[early] = t[early] / 2 * ((np.sign(distances) * arrived) @ np.array([1, -1, -1, 1, -1, 1]))
    return state / (b - a)


def rod_in_time(rng: np.random.Generator, degree: int) -> ExactProblem:
    """Two devices. A peak holds over all times, and the other goals and their limits at the end."""
    cells, steps, end = int(rng.integers(10, 61)), INTERVALS * int(rng.integers(4, 14)), log_uniform(rng, 0.03, 0.5)
    source, *devices, region = (draw_span(rng, 1 / cells) for _ in range(4))
    switch, power = end * rng.uniform(0.05, 0.95), rng.uniform(0.1, 0.6)
    goal, starts = str(rng.choice(goals.GOALS)), np.linspace(0, end, INTERVALS + 1)
    breaks = breaks_within(region, np.ravel([source, *devices]))

    def rows(parameters: Array) -> Array:
        x = parameters[:, 0]
        t = parameters[:, 1] if goal == "peak" else np.full(len(x), end)
        since = np.array([[step_response(span, x, t - start) for span in devices] for start in starts])
        pulses = -np.diff(since, axis=0).reshape(-1, len(x))
        return np.column_stack([power * step_response(source, x, t - switch), *pulses])

    def rule() -> tuple[Array, Array]:
        points, weights = gauss(breaks, 32)
        return product([points]), weights

    axes = [grid(breaks, 16), *([grid(np.sort([*starts, switch]), 12)] if goal == "peak" else [])]
    mesh, time = fd.UnitIntervalMesh(cells), alfire.Time(end, steps=steps, intervals=INTERVALS)
    (x,) = fd.SpatialCoordinate(mesh)
    when = {} if goal == "peak" else {"when": "end"}
    arguments, optimum = goals.state_goal(rng, goal, ExactRegion(rows, axes, rule), between(x, region), time, **when)
    is_on = fd.conditional(alfire.Time.t > fd.Constant(switch), 1, 0)
    problem = alfire.Problem(
        mesh,
        capacity=1.0,
        time=time,
        source=is_on * fd.conditional(between(x, source), fd.Constant(power / (source[1] - source[0])), 0),
        devices=[alfire.Device(region=between(x, span), lower=0) for span in devices],
        degree=degree,
        **arguments,
    )
    return ExactProblem(problem, optimum, f"{goal}, {cells} cells, {steps} steps")
