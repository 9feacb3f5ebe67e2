"""How well some time steps, or some intervals of the control, resolve the data of a problem."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import extract_coefficients

from alfire.discretisation.stages.grid import GAMMA
from alfire.mesh.elements import vertex_space
from alfire.mesh.vertices import vertex_points
from alfire.statement.clock import TimeSeries, expressions, record_of, terminals, varies
from alfire.statement.equation import Operator
from alfire.statement.problem import Problem
from alfire.statement.separation import LINEAR
from alfire.statement.stage_checks import stated_data
from alfire.statement.time_functions import breakpoints, evaluate, is_time_function, is_uniform
from alfire.support.aliases import Expression
from alfire.support.parallel import Array, bounding_box, peak_point

INSIDE = 1e-11  # a one-sided limit is taken this share of the span to its side, which is beyond a switch's rounding
# Steps are too long for data that leave the straight line between their ends by this share of their range.
TOO_LONG = 0.05
# But a step may hold a jump if the data were calm for so many steps before: what it cuts short is then a tenth at most.
CALM_STEPS = 10
# Data that do not separate into place and time are looked at in so many places, and at so many times.
PLACES, DENSE_TIMES = 64, 4096
# They are sampled too seldom if the stages miss their integrals there by this share, as when a source moves by more
# than its own width in a step.
SKIPPED = 0.25
SEPARABLE = (
    *LINEAR,
    classes.Product,
    classes.AndCondition,
    classes.OrCondition,
    classes.NotCondition,
)
OF_THE_CONTROL = ("control_bounds", "budget", "net")  # these are constant on each interval, as devices' bounds are


@dataclass(frozen=True)
class UniformSignal:
    """A function of the time in the data `key`. It is nearly straight between its `breaks`."""

    key: str
    values: Callable[[Array], Array]
    breaks: Array

    def on_pieces(self, edges: Array) -> tuple[Array, Array, Array]:
        """Return the pieces' ends, `edges` among them, and the values just after each one's start and before its end.

        The values are scaled to lie between 0 and 1. An infinite bound counts as lying well beyond the finite ones.
        """
        slack = INSIDE * edges[-1]
        nearest = np.interp(self.breaks, edges, np.arange(len(edges))).round().astype(int)
        times = np.union1d(edges, self.breaks[np.abs(self.breaks - edges[nearest]) > 10 * slack])
        inside = np.minimum(slack, np.diff(times) / 2)
        values = np.array([self.values(times[:-1] + inside), self.values(times[1:] - inside)])
        finite = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
        size = np.ptp(finite) + 1e-9 * np.abs(finite).max() or 1.0  # above its rounding
        scaled = np.nan_to_num((values - finite.min()) / size, nan=0.0, posinf=2.0, neginf=-1.0)
        return times, scaled[0], scaled[1]

    def deviations(self, edges: Array) -> tuple[Array, Array]:
        """Return how far it leaves its chord in each step, over its range, and the time at which it does so."""
        times, after, before = self.on_pieces(edges)
        firsts = np.searchsorted(times, edges)
        step = np.repeat(np.arange(len(edges) - 1), np.diff(firsts))
        start, slope = after[firsts[:-1]], (before[firsts[1:] - 1] - after[firsts[:-1]]) / np.diff(edges)
        misses = np.abs([after, before] - start[step] - slope[step] * ([times[:-1], times[1:]] - edges[step]))
        worst = np.maximum.reduceat(misses.max(axis=0), firsts[:-1])
        sides, pieces = np.nonzero(misses == worst[step])
        where = np.zeros(len(worst))
        where[step[pieces]] = times[pieces + sides]
        return worst, where

    def too_long(self, edges: Array) -> Array:
        """Return for each step whether it hides a peak, or cuts short a change that is only a few steps old."""
        times, after, before = self.on_pieces(edges)
        firsts = np.searchsorted(times, edges)
        low = np.minimum.reduceat(np.minimum(after, before), firsts[:-1])
        high = np.maximum.reduceat(np.maximum(after, before), firsts[:-1])
        first, last = after[firsts[:-1]], before[firsts[1:] - 1]
        hides_peak = np.maximum(high - np.maximum(first, last), np.minimum(first, last) - low) > TOO_LONG
        changes = np.maximum(high - low, np.abs(first - np.append(np.inf, last[:-1]))) > TOO_LONG
        recent = np.convolve(changes, np.ones(CALM_STEPS))[: len(changes)] - changes > 0
        recent |= np.abs(first - np.append(np.inf, last[:-1])) > TOO_LONG
        return hides_peak | (recent & (self.deviations(edges)[0] > TOO_LONG))


@dataclass(frozen=True)
class MovingSignal:
    """A formula in the data `key` that does not separate into place and time, at a few `points`.

    `formulas` has it once for each point, with every Function replaced by its value there.
    """

    key: str
    formulas: list[Expression]
    points: Array

    def is_skipped(self, edges: Array) -> bool:
        """Return whether the stages of these steps miss its integrals over time by more than SKIPPED."""
        lengths, dense = np.diff(edges), (np.arange(DENSE_TIMES) + 0.5) * edges[-1] / DENSE_TIMES
        if len(lengths) >= DENSE_TIMES / 2:
            return False
        times = np.concatenate([dense, edges[:-1] + GAMMA * lengths, edges[1:]])
        series = [evaluate(formula, times, point) for formula, point in zip(self.formulas, self.points)]
        values = np.nan_to_num(series, posinf=0, neginf=0)
        true, sampled = values[:, :DENSE_TIMES], values[:, DENSE_TIMES:]
        misses = sampled @ np.kron([1 - GAMMA, GAMMA], lengths / edges[-1]) - true.mean(axis=1)
        changes = np.abs(true - np.median(true, axis=1, keepdims=True)).mean(axis=1)
        return bool(np.abs(misses).sum() > SKIPPED * changes.sum() + 1e-9 * np.abs(true).max())


class DataInTime:
    """All that varies in a problem and its cases: the `signals` and `waves` that the steps have to resolve, and the
    signals `of_the_control`, for its intervals. Collective, and the same on all ranks.
    """

    def __init__(self, problem: Problem) -> None:
        assert problem.time is not None
        self.end, self.mesh = problem.time.end, problem.mesh
        self.signals, self.of_the_control, self.waves = (
            list[UniformSignal](),
            list[UniformSignal](),
            list[MovingSignal](),
        )
        seen: set[tuple[bool, Expression]] = set()
        for case in [problem.of_case(number) for number in range(len(problem.cases))] or [problem]:
            for key, value, per_interval in _keyed_data(case):
                for part in (part for expression in expressions(value) for part in _varying_parts(expression)):
                    if (per_interval, part) not in seen:
                        seen.add((per_interval, part))
                        self._add(key, part, self.of_the_control if per_interval else self.signals)
        self.varies = bool(seen)

    def _add(self, key: str, part: Expression, signals: list[UniformSignal]) -> None:
        record = record_of(part)
        if is_time_function(part):
            signals.append(UniformSignal(key, partial(evaluate, part), breakpoints(part, self.end)))
        elif record is not None:
            rows = np.unique(np.clip(record.times, 0, self.end))
            outlines = (TimeSeries(record.source, record.times, column, record.outline) for column in record.outline.T)
            signals += [UniformSignal(key, outline.at, rows) for outline in outlines]
        else:
            self.waves.append(MovingSignal(key, *self._at_sample_points(part)))

    def _at_sample_points(self, formula: Expression) -> tuple[list[Expression], Array]:
        """Return a `MovingSignal`'s formulas and points. If the formula holds Functions, the points are vertices."""
        comm, vertices = self.mesh.comm, vertex_points(self.mesh)
        low, high = bounding_box(comm, vertices).T
        # Multiples of irrational numbers spread evenly, and line up with no grid.
        points = low + np.outer(np.arange(PLACES) + 0.5, np.sqrt([2, 3, 5][: len(low)])) % 1 * (high - low)
        if not (functions := extract_coefficients(formula)):
            return [formula] * PLACES, points
        nodal = [fd.Function(vertex_space(self.mesh)).interpolate(function).dat.data_ro for function in functions]
        table = np.column_stack([vertices, *nodal])
        nearest = np.array([peak_point(comm, -np.linalg.norm(vertices - point, axis=1), table) for point in points])
        values = nearest[:, len(low) :]
        formulas = [ufl.replace(formula, dict(zip(functions, map(fd.Constant, row)))) for row in values]
        return formulas, nearest[:, : len(low)]

    def deviation(self, edges: Array) -> float:
        """Return the most by which any signal leaves its chord in a step, over its range."""
        return max((signal.deviations(edges)[0].max() for signal in self.signals + self.of_the_control), default=0.0)

    def knots(self, edges: Array, allowed: float, most: int) -> Array | None:
        """Return the times that bring `deviation` down to the `allowed` one, if they are added to the edges.

        Each step is split where it is worst, as Douglas and Peucker simplify a line. None if that passes `most` steps.
        """
        refined = edges
        for signal in self.signals + self.of_the_control:
            while len(refined) <= most + 1:
                worst, where = signal.deviations(refined)
                if not len(splits := np.setdiff1d(where[worst > allowed], refined)):
                    break
                refined = np.union1d(refined, splits)
        return np.setdiff1d(refined, edges) if len(refined) <= most + 1 else None

    def unresolved(self, edges: Array, *, intervals: bool = False) -> dict[str, tuple[float, float]]:
        """Return the keys of the data that steps, or `intervals`, are too long for, each with the first such span."""
        found = {wave.key: (0.0, self.end) for wave in self.waves if not intervals and wave.is_skipped(edges)}
        for signal in self.of_the_control if intervals else self.signals:
            for step in np.flatnonzero(signal.too_long(edges))[:1]:
                found.setdefault(signal.key, (edges[step], edges[step + 1]))
        return found


def _keyed_data(problem: Problem) -> Iterator[tuple[str, Any, bool]]:
    """Yield each key of a problem without cases, its value, and whether that is constant on each interval."""
    lists = ("devices", "goals", "limits", "probes", "time")
    yield from ((key, value, key in OF_THE_CONTROL) for key, value in stated_data(problem).items() if key not in lists)
    for number, device in enumerate(problem.devices, 1):
        yield device.key(number), replace(device, lower=None, upper=None), False
        yield device.key(number), [device.lower, device.upper] * (device.strength is None), True
    yield from ((entry.key, entry, False) for kind in ("goal", "limit") for entry in problem.keyed(kind))
    if not isinstance(problem.operator, Operator):
        space = vertex_space(problem.mesh)
        yield "operator", problem.operator(fd.Function(space), fd.TestFunction(space)), False


def _varying_parts(node: Expression) -> Iterator[Expression]:
    """Yield an expression's greatest functions of the time, its tables, and its formulas that do not separate."""
    if not varies(node):
        return
    if is_time_function(node) or record_of(node) is not None:
        yield node
        return
    is_scalar = isinstance(node, classes.Condition) or not (node.ufl_shape or node.ufl_free_indices)
    if is_scalar and not _separates(node) and all(map(_can_be_sampled, terminals(node))):
        yield node
        yield from (part for operand in node.ufl_operands for part in _varying_parts(operand) if is_time_function(part))
    else:
        yield from (part for operand in node.ufl_operands for part in _varying_parts(operand))


def _separates(node: Expression) -> bool:
    """Return whether an operation separates into place and time wherever its operands do."""
    if isinstance(node, classes.Division):
        return is_time_function(node.ufl_operands[1]) or not varies(node.ufl_operands[1])
    return isinstance(node, SEPARABLE)


def _can_be_sampled(terminal: Expression) -> bool:
    """Return whether a terminal has known values at a point: it is uniform, a coordinate, or a steady scalar field."""
    is_steady_field = isinstance(terminal, fd.Function) and not (terminal.ufl_shape or varies(terminal))
    return is_uniform(terminal) or isinstance(terminal, classes.SpatialCoordinate) or is_steady_field
