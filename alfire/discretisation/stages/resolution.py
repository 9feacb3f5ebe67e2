"""Checks of how well given time steps or control intervals resolve a problem's time-dependent data."""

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
from alfire.statement.clock import TimeSeries, depends_on_time, expressions, terminals, time_series_of
from alfire.statement.equation import Operator
from alfire.statement.observables import Flux, Outflow
from alfire.statement.problem import Problem
from alfire.statement.separation import LINEAR
from alfire.statement.stage_checks import stated_data
from alfire.statement.time_functions import breakpoints, evaluate, is_time_function, is_uniform
from alfire.support.aliases import Expression
from alfire.support.parallel import Array, bounding_box, peak_point

# A one-sided limit is evaluated this fraction of the duration to the side, which exceeds the rounding of a switch time.
ONE_SIDED_OFFSET = 1e-11
# A breakpoint within this many such offsets of a step's edge is merged with the edge, so as to leave no tiny piece.
MERGE_OFFSETS = 10
# Variations below this fraction of the data's magnitude count as rounding.
RELATIVE_ROUNDING = 1e-9
# A step is too long for data that deviate from their chord over the step by more than this fraction of their range.
MAX_DEVIATION = 0.05
# But a step may contain a jump if the data were nearly constant for this many steps before it. The step then shortens
# that constant phase by a tenth at most.
CALM_STEPS = 10
# Data that do not separate into space and time are sampled at this many points, and at this many times.
SAMPLE_POINTS, SAMPLE_TIMES = 64, 4096
# Such data are undersampled if the stages miss their time integrals at those points by this fraction of their
# variation, as when a source moves by more than its own width in a step.
MAX_SAMPLING_ERROR = 0.25
# The UFL operations that separate into space and time if their operands do.
SEPARABLE = (
    *LINEAR,
    classes.Product,
    classes.AndCondition,
    classes.OrCondition,
    classes.NotCondition,
)
# The problem's keys whose data are taken as constant on each control interval, as the devices' bounds are.
PER_INTERVAL_KEYS = ("control_bounds", "budget", "net")
# The problem's keys whose data are factors of a flux or an outflow, which therefore jumps when they do.
FLOW_KEYS = ("bcs", "diffusion", "convection", "operator")


@dataclass(frozen=True)
class UniformSignal:
    """A scalar function of time that occurs in a problem's data.

    Attributes:
        key: the problem's key under which it occurs.
        values: evaluates the function at an array of times.
        breaks: times between which the function is nearly linear.
    """

    key: str
    values: Callable[[Array], Array]
    breaks: Array

    def on_pieces(self, edges: Array) -> tuple[Array, Array, Array]:
        """Split the steps with these `edges` at the breakpoints, and evaluate the signal at both ends of each piece.

        Returns:
            The pieces' edges, the values just after each piece's start, and the values just before its end. Finite
                values are scaled to [0, 1]. Infinite ones, as of a missing bound, become -1 or 2.
        """
        offset = ONE_SIDED_OFFSET * edges[-1]
        nearest = np.interp(self.breaks, edges, np.arange(len(edges))).round().astype(int)
        times = np.union1d(edges, self.breaks[np.abs(self.breaks - edges[nearest]) > MERGE_OFFSETS * offset])
        offsets = np.minimum(offset, np.diff(times) / 2)
        values = np.array([self.values(times[:-1] + offsets), self.values(times[1:] - offsets)])
        finite = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
        value_range = np.ptp(finite) + RELATIVE_ROUNDING * np.abs(finite).max() or 1.0
        scaled = np.nan_to_num((values - finite.min()) / value_range, nan=0.0, posinf=2.0, neginf=-1.0)
        return times, scaled[0], scaled[1]

    def deviations(self, edges: Array) -> tuple[Array, Array]:
        """Return for each step the signal's greatest distance from its chord, over its range, and the time of that."""
        times, after, before = self.on_pieces(edges)
        first_pieces = np.searchsorted(times, edges)
        step = np.repeat(np.arange(len(edges) - 1), np.diff(first_pieces))
        start, slope = (
            after[first_pieces[:-1]],
            (before[first_pieces[1:] - 1] - after[first_pieces[:-1]]) / np.diff(edges),
        )
        distances = np.abs([after, before] - start[step] - slope[step] * ([times[:-1], times[1:]] - edges[step]))
        worst = np.maximum.reduceat(distances.max(axis=0), first_pieces[:-1])
        sides, pieces = np.nonzero(distances == worst[step])
        worst_times = np.zeros(len(worst))
        worst_times[step[pieces]] = times[pieces + sides]
        return worst, worst_times

    def too_long(self, edges: Array, *, allows_jumps: bool) -> Array:
        """Return for each step whether it hides a peak, or deviates from its chord.

        With `allows_jumps`, a deviation counts only within CALM_STEPS of an earlier change.
        """
        times, after, before = self.on_pieces(edges)
        first_pieces = np.searchsorted(times, edges)
        low = np.minimum.reduceat(np.minimum(after, before), first_pieces[:-1])
        high = np.maximum.reduceat(np.maximum(after, before), first_pieces[:-1])
        first, last = after[first_pieces[:-1]], before[first_pieces[1:] - 1]
        hides_peak = np.maximum(high - np.maximum(first, last), np.minimum(first, last) - low) > MAX_DEVIATION
        changes = np.maximum(high - low, np.abs(first - np.append(np.inf, last[:-1]))) > MAX_DEVIATION
        recent = np.convolve(changes, np.ones(CALM_STEPS))[: len(changes)] - changes > 0
        recent |= np.abs(first - np.append(np.inf, last[:-1])) > MAX_DEVIATION
        return hides_peak | ((recent | (not allows_jumps)) & (self.deviations(edges)[0] > MAX_DEVIATION))


@dataclass(frozen=True)
class MovingSignal:
    """A formula in a problem's data that does not separate into space and time, sampled at a few points.

    Attributes:
        key: the problem's key under which it occurs.
        formulas: a copy of the formula for each point, with every Function replaced by its value there.
        points: the sample points, a row each.
    """

    key: str
    formulas: list[Expression]
    points: Array

    def is_undersampled(self, edges: Array) -> bool:
        """Return whether these steps' stages miss the formula's time integrals by more than MAX_SAMPLING_ERROR.

        With at least SAMPLE_TIMES stages, the result is False.
        """
        lengths, dense_times = np.diff(edges), (np.arange(SAMPLE_TIMES) + 0.5) * edges[-1] / SAMPLE_TIMES
        if len(lengths) >= SAMPLE_TIMES / 2:
            return False
        times = np.concatenate([dense_times, edges[:-1] + GAMMA * lengths, edges[1:]])
        series = [evaluate(formula, times, point) for formula, point in zip(self.formulas, self.points)]
        values = np.nan_to_num(series, posinf=0, neginf=0)
        reference, sampled = values[:, :SAMPLE_TIMES], values[:, SAMPLE_TIMES:]
        errors = sampled @ np.kron([1 - GAMMA, GAMMA], lengths / edges[-1]) - reference.mean(axis=1)
        variations = np.abs(reference - np.median(reference, axis=1, keepdims=True)).mean(axis=1)
        return bool(
            np.abs(errors).sum() > MAX_SAMPLING_ERROR * variations.sum() + RELATIVE_ROUNDING * np.abs(reference).max()
        )


class DataInTime:
    """The time-dependent data of a problem and its cases. Construction is collective, and all ranks agree.

    Attributes:
        signals: the functions of time that the time steps must resolve.
        moving_signals: the non-separable formulas that the time steps must resolve.
        interval_signals: the functions of time that the control intervals must resolve.
        varies: whether any data depend on time.
        reads_flows: whether a limit, a probe or a goal takes a flux or an outflow at the ends of steps. A step that
            contains a jump of a coefficient uses its mean, which is not its value at the end.
    """

    def __init__(self, problem: Problem) -> None:
        assert problem.time is not None
        self.end, self.mesh = problem.time.end, problem.mesh
        self.signals, self.interval_signals, self.moving_signals = (
            list[UniformSignal](),
            list[UniformSignal](),
            list[MovingSignal](),
        )
        seen: set[tuple[bool, Expression]] = set()
        for case in problem.each_case():
            for key, value, per_interval in _keyed_data(case):
                for part in (part for expression in expressions(value) for part in _varying_parts(expression)):
                    if (per_interval, part) not in seen:
                        seen.add((per_interval, part))
                        self._add(key, part, self.interval_signals if per_interval else self.signals)
        self.varies = bool(seen)
        at_step_ends = [
            *problem.all_limits,
            *problem.probes,
            *(goal for goal in problem.all_goals if not goal.is_integrated),
        ]
        self.reads_flows = any(isinstance(quantity.observable, Flux | Outflow) for quantity in at_step_ends)

    def _add(self, key: str, part: Expression, signals: list[UniformSignal]) -> None:
        """Append a function of time, or a table's `TimeSeries.outline`, to `signals`. Others go to `moving_signals`."""
        record = time_series_of(part)
        if is_time_function(part):
            signals.append(UniformSignal(key, partial(evaluate, part), breakpoints(part, self.end)))
        elif record is not None:
            rows = np.unique(np.clip(record.times, 0, self.end))
            outlines = (TimeSeries(record.source, record.times, column, record.outline) for column in record.outline.T)
            signals += [UniformSignal(key, outline.at, rows) for outline in outlines]
        else:
            self.moving_signals.append(MovingSignal(key, *self._at_sample_points(part)))

    def _at_sample_points(self, formula: Expression) -> tuple[list[Expression], Array]:
        """Return a `MovingSignal`'s formulas and points. If the formula holds Functions, the points are vertices."""
        comm, vertices = self.mesh.comm, vertex_points(self.mesh)
        low, high = bounding_box(comm, vertices).T
        # A Kronecker sequence: multiples of irrational numbers spread evenly, and line up with no grid.
        points = low + np.outer(np.arange(SAMPLE_POINTS) + 0.5, np.sqrt([2, 3, 5][: len(low)])) % 1 * (high - low)
        if not (functions := extract_coefficients(formula)):
            return [formula] * SAMPLE_POINTS, points
        nodal = [fd.Function(vertex_space(self.mesh)).interpolate(function).dat.data_ro for function in functions]
        table = np.column_stack([vertices, *nodal])
        nearest = np.array([peak_point(comm, -np.linalg.norm(vertices - point, axis=1), table) for point in points])
        values = nearest[:, len(low) :]
        formulas = [ufl.replace(formula, dict(zip(functions, map(fd.Constant, row)))) for row in values]
        return formulas, nearest[:, : len(low)]

    def deviation(self, edges: Array) -> float:
        """Return the greatest distance of any signal from its chord in any step, relative to the signal's range."""
        return max((signal.deviations(edges)[0].max() for signal in self.signals + self.interval_signals), default=0.0)

    def knots(self, edges: Array, allowed: float, most: int) -> Array | None:
        """Return the times to add to `edges` so that `deviation` is at most `allowed`.

        Each step is split where it deviates most, as in the Douglas-Peucker algorithm. The result is None if that needs
        more than `most` steps.
        """
        refined = edges
        for signal in self.signals + self.interval_signals:
            while len(refined) <= most + 1:
                worst, worst_times = signal.deviations(refined)
                if not len(splits := np.setdiff1d(worst_times[worst > allowed], refined)):
                    break
                refined = np.union1d(refined, splits)
        return np.setdiff1d(refined, edges) if len(refined) <= most + 1 else None

    def unresolved(self, edges: Array, *, intervals: bool = False) -> dict[str, tuple[float, float]]:
        """Return the keys of the data that `edges` do not resolve, each with the first unresolved span of time.

        `edges` bound the time steps, or with `intervals` the control intervals.
        """
        spans = {
            moving.key: (0.0, self.end)
            for moving in self.moving_signals
            if not intervals and moving.is_undersampled(edges)
        }
        for signal in self.interval_signals if intervals else self.signals:
            allows_jumps = not (self.reads_flows and signal.key in FLOW_KEYS)
            for step in np.flatnonzero(signal.too_long(edges, allows_jumps=allows_jumps))[:1]:
                spans.setdefault(signal.key, (edges[step], edges[step + 1]))
        return spans


def _keyed_data(problem: Problem) -> Iterator[tuple[str, Any, bool]]:
    """Yield each key of a problem without cases, its value, and whether that is constant on each control interval."""
    skipped_keys = ("devices", "goals", "limits", "probes", "time")
    yield from (
        (key, value, key in PER_INTERVAL_KEYS) for key, value in stated_data(problem).items() if key not in skipped_keys
    )
    has_total = problem.budget is not None or problem.net is not None
    for number, device in enumerate(problem.devices, 1):
        yield device.key(number), replace(device, lower=None, upper=None), False
        yield device.key(number), [device.lower, device.upper] * (device.strength is None), True
        yield device.key(number), [device.pattern] * has_total, True  # a total counts its mean in each interval
    yield from ((entry.key, entry, False) for kind in ("goal", "limit") for entry in problem.keyed(kind))
    if not isinstance(problem.operator, Operator):
        space = vertex_space(problem.mesh)
        yield "operator", problem.operator(fd.Function(space), fd.TestFunction(space)), False


def _varying_parts(node: Expression) -> Iterator[Expression]:
    """Yield an expression's maximal subexpressions of time alone, its tables, and its non-separable formulas."""
    if not depends_on_time(node):
        return
    if is_time_function(node) or time_series_of(node) is not None:
        yield node
        return
    is_scalar = isinstance(node, classes.Condition) or not (node.ufl_shape or node.ufl_free_indices)
    if is_scalar and not _separates(node) and all(map(_can_be_sampled, terminals(node))):
        yield node
        yield from (part for operand in node.ufl_operands for part in _varying_parts(operand) if is_time_function(part))
    else:
        yield from (part for operand in node.ufl_operands for part in _varying_parts(operand))


def _separates(node: Expression) -> bool:
    """Return whether an operation separates into space and time whenever its operands do."""
    if isinstance(node, classes.Division):
        return is_time_function(node.ufl_operands[1]) or not depends_on_time(node.ufl_operands[1])
    return isinstance(node, SEPARABLE)


def _can_be_sampled(terminal: Expression) -> bool:
    """Return whether a terminal has known values at a point: it is uniform, a coordinate, or a steady scalar field."""
    is_steady_field = isinstance(terminal, fd.Function) and not (terminal.ufl_shape or depends_on_time(terminal))
    return is_uniform(terminal) or isinstance(terminal, classes.SpatialCoordinate) or is_steady_field
