"""Stage values of time-dependent data, chosen so that each time step integrates the data exactly.

A step of length `h` applies the load `h ((1 - GAMMA) f1 + GAMMA f2)`, where `f1` and `f2` are the data of its two
stages. The second stage takes the value at the step's end. The first is chosen so that the load equals `h m`, where `m`
is the mean of the data over the step:

    f2 = f(end)        f1 = m - GAMMA / (1 - GAMMA) (f2 - m)

For data linear in time, `f1` is the value at the stage time, so the method keeps its order. A mode with decay rate `k`
gains `h (m + GAMMA^2 h k f2) / (1 + GAMMA h k)^2`, so a nonnegative load never lowers it, even if `f1` is negative.

A *time factor* is the part of a term that depends on time alone, or on a table: see `statement/separation.py`.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl

from alfire.discretisation.stages.grid import EARLY, GAMMA, StageGrid
from alfire.linalg.sparse import entry_rows
from alfire.mesh.elements import vertex_space
from alfire.statement import refusals
from alfire.statement.clock import depends_on_time, mark_time_dependent, set_time, terminals, time_series_of
from alfire.statement.devices import group_of
from alfire.statement.equation import STATE, Robin
from alfire.statement.parameters import parameters_in
from alfire.statement.problem import Problem
from alfire.statement.rewriting import Rewriter
from alfire.statement.separation import Separator, TimeFactor
from alfire.statement.time_functions import breakpoints, evaluate, is_piecewise, mean_rule, means
from alfire.support.aliases import Expression
from alfire.support.errors import InputError
from alfire.support.parallel import Array

WEIGHT_RATIO = GAMMA / (1 - GAMMA)  # the quadrature weight of a step's second stage over that of its first
# A smooth time factor is sampled at the stage times, unless the resulting error in its integrals over the steps exceeds
# this fraction of the integral of its distance from its mean. That happens with fewer than three steps in a period, or
# near a narrow peak.
SAMPLING_ERROR = 0.05
# If a coefficient deviates from a straight line within a step by more than this fraction of its magnitude, then both
# stages use the step's mean, for all data. Otherwise the coefficient might be negative in the first stage, or so much
# larger there than in the second that the step would not damp.
MAX_LINEAR_DEVIATION = 0.1
PATTERN_ROUNDING = 1e-9  # means of a pattern that differ by this fraction of its greatest are the same
AT_START = -1  # the stage index that stands for the time 0


class _PlaceholderRewriter(Rewriter):
    """Replaces each time factor in an expression by a placeholder: a Constant, or a Function for tabulated fields.

    Attributes:
        placeholders: the placeholder of each time factor met so far.
        separator: splits expressions into time factors and steady parts.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.mesh)
        self.placeholders: dict[TimeFactor, Expression] = {}
        self.separator = Separator(self._placeholder)

    def expression(self, expression: Expression, given: dict[Expression, Expression]) -> Expression:
        return ufl.replace(self.separator(expression), given) if given else self.separator(expression)

    def _placeholder(self, factor: TimeFactor) -> Expression:
        """Return the placeholder of a time factor, creating it at first use."""
        if factor not in self.placeholders:
            placeholder = fd.Constant(0.0) if factor.table is None else fd.Function(factor.table.function_space())
            self.placeholders[factor] = mark_time_dependent(placeholder)
        return self.placeholders[factor]


class TimeAverages:
    """The time-dependent data of one case. `set_stage` sets them to their values at a stage of that case.

    Attributes:
        placeholder_values: each placeholder, with the function that gives its value at a stage.
        problem: the case to assemble. Its equation has a placeholder for each time factor.
        stated: the case as the user stated it.
        integrated: whether the stage values are fitted to the steps' means. If all data are smooth, they are sampled at
            the stage times instead.
        separates: whether the equation is linear in the placeholders, and depends on time only through them.
        parameters: the names of the parameters on which the time factors depend.
        mean_strengths: for each device with a prescribed, time-dependent strength, by its number: the mean strength
            over each control interval.
        strength_shifts: the strength at a stage minus its mean over the control interval, with a row for each stage and
            a column for each device.
        mean_patterns: the mean of each device's pattern, or 1, with a row for each control interval.
        pattern_shapes: its mean over a stage's step divided by that, with a row for each stage and a last for AT_START.
            A device's `pattern_shape` in `problem` is this factor.
    """

    def __init__(self, problem: Problem, grid: StageGrid) -> None:
        self.problem, self.grid, self.integrated, self.separates = problem, grid, False, True
        self.stated, self.parameters = problem, frozenset[str]()
        self.placeholder_values: list[tuple[Expression, Callable[[int], Array]]] = []
        self.mean_strengths: dict[int, Array] = {}
        self.strength_shifts = np.zeros((grid.stages_per_case, len(problem.devices)))
        self.mean_patterns = np.ones((grid.intervals_per_case, len(problem.devices)))
        self.pattern_shapes = np.ones((grid.stages_per_case + 1, len(problem.devices)))
        self._current_stage: int | None = None
        if grid.in_time:
            self._average_strengths(self._average_equation())
            self._average_patterns()
        self.set_stage(AT_START)

    def renewed(self) -> "TimeAverages":
        """Return new averages, computed with the current values of the problem's parameters."""
        return TimeAverages(self.stated, self.grid)

    def set_stage(self, stage: int) -> None:
        """Set the time and the placeholders to their values at a stage: an index within the case, or AT_START."""
        set_time(0.0 if stage == AT_START else self.grid.time[stage] * (1 - EARLY))
        if stage != self._current_stage:
            for placeholder, values in self.placeholder_values:
                placeholder.dat.data_wo[:] = values(stage)
        self._current_stage = stage

    def set_stage_mean(self, stages: Array) -> None:
        """Set the placeholders to their time-weighted means over `stages`, which are indices within the case."""
        lengths, self._current_stage = self.grid.length[stages], None
        for placeholder, values in self.placeholder_values:
            placeholder.dat.data_wo[:] = (
                sum(length * values(stage) for stage, length in zip(stages, lengths)) / lengths.sum()
            )

    def superposed(self, assemble: Callable[[], Array]) -> Callable[[], Array]:
        """Return a quicker `assemble`, for a vector that is affine in the placeholders. Collective.

        The part of each placeholder is assembled once. That needs placeholders that are numbers, and fewer than stages.
        The result holds for the present values of the parameters.
        """
        placeholders = [placeholder for placeholder, _ in self.placeholder_values]
        stages = range(self.grid.stages_per_case)
        if len(placeholders) >= len(stages) or not all(isinstance(each, fd.Constant) for each in placeholders):
            return assemble
        # Each is assembled at its greatest size, so that the difference keeps the digits that count.
        by_stage = np.abs([[values(stage) for _, values in self.placeholder_values] for stage in stages])
        sizes = by_stage.max(axis=0, where=np.isfinite(by_stage), initial=0.0)
        sizes[sizes == 0] = 1.0

        def at(values: Array) -> Array:
            for placeholder, value in zip(placeholders, values):
                placeholder.dat.data_wo[:] = value
            return assemble()

        steady, self._current_stage = at(0 * sizes), None
        parts = np.array([(at(values) - steady) / values.sum() for values in np.diag(sizes)])
        return lambda: steady + np.array([each.dat.data_ro[0] for each in placeholders]) @ parts

    def _average_equation(self) -> Array:
        """Replace the equation's time factors by placeholders, and compute their stage values.

        Returns:
            For each step, whether both its stages use the step's mean of the data.
        """
        rewriter, uses_mean = _PlaceholderRewriter(self.problem), np.zeros(self.grid.steps, bool)
        changes, coefficients = _rewrite_equation(self.problem, rewriter)
        placeholders, self.separates = rewriter.placeholders, rewriter.separator.is_complete
        self.problem = replace(self.problem, **changes) if placeholders else self.problem
        self.parameters = parameters_in([factor.function for factor in placeholders])
        breaks = {factor: _breakpoints_of(factor, self.grid.duration) for factor in placeholders}
        self.integrated = any(self._needs_integral(factor, breaks[factor]) for factor in placeholders)
        if not self.integrated:
            times = np.append(self.grid.time[: self.grid.stages_per_case], 0.0)
            self.placeholder_values = [
                (placeholder, evaluate(factor.function, times).__getitem__)
                for factor, placeholder in placeholders.items()
            ]
            return uses_mean
        for factor in (factor for factor, placeholder in placeholders.items() if placeholder in coefficients):
            uses_mean |= self._deviates_from_line(factor, breaks[factor])
        self.placeholder_values = [
            (placeholder, self._stage_values(f, breaks[f], uses_mean)) for f, placeholder in placeholders.items()
        ]
        return uses_mean

    def _average_strengths(self, uses_mean: Array) -> None:
        """Fill `mean_strengths` and `strength_shifts`. `uses_mean` marks the steps whose stages both use the mean."""
        grid = self.grid
        for number, device in enumerate(self.problem.devices):
            if depends_on_time(device.strength):
                self.mean_strengths[number] = means(device.strength, grid.interval_edges)
                times, rule = _stage_rule(grid, breakpoints(device.strength, grid.duration), uses_mean)
                values = (rule @ evaluate(device.strength, times))[:AT_START]
                shifts = values - self.mean_strengths[number][grid.interval_in_case[: grid.stages_per_case]]
                self.strength_shifts[:, group_of(self.problem.devices, number)] = shifts[:, None]

    def _average_patterns(self) -> None:
        """Fill `mean_patterns` and `pattern_shapes`, and give each device a placeholder for its shape."""
        grid, devices, stages = self.grid, list(self.problem.devices), slice(self.grid.stages_per_case)
        for number, device in ((n, device) for n, device in enumerate(devices) if device.pattern is not None):
            pattern, key = ufl.as_ufl(device.pattern), f"{device.key(number + 1)}: pattern"
            self.mean_patterns[:, number] = by_interval = means(pattern, grid.interval_edges)
            in_step, in_interval = (
                means(pattern, grid.step_edges)[grid.step_number[stages]],
                by_interval[grid.interval_in_case[stages]],
            )
            if not np.isfinite(in_step).all():
                raise InputError(f"{key}: is NaN or infinite")
            rounding = PATTERN_ROUNDING * np.abs(in_step).max()
            self.mean_patterns[np.abs(by_interval) <= rounding, number] = 0.0
            differs = np.abs(in_step - in_interval) > rounding
            if (differs & ((np.abs(in_interval) <= rounding) | (in_step * np.sign(in_interval) < -rounding))).any():
                refusals.refuse(refusals.PATTERN, refusals.SIGN_CHANGE, key)
            if differs.any():
                self.pattern_shapes[stages, number][differs] = in_step[differs] / in_interval[differs]
                placeholder = mark_time_dependent(fd.Constant(1.0))
                self.placeholder_values.append((placeholder, self.pattern_shapes[:, number].__getitem__))
                devices[number] = replace(device, pattern_shape=placeholder)
        if (self.pattern_shapes != 1).any():
            self.problem = replace(self.problem, devices=devices)

    def _needs_integral(self, factor: TimeFactor, breaks: Array) -> bool:
        """Return whether a factor is tabulated, piecewise, or sampled with an error above SAMPLING_ERROR."""
        if factor.table is not None or is_piecewise(factor.function):
            return True
        grid, (nodes, mean) = self.grid, mean_rule(breaks, self.grid.step_edges)
        values, sampled = (evaluate(factor.function, times) for times in (nodes, grid.time[: grid.stages_per_case]))
        lengths, step_means = np.diff(grid.step_edges), mean @ values
        errors = np.abs(sampled.reshape(-1, 2) @ [1 - GAMMA, GAMMA] - step_means)
        distances = mean @ np.abs(values - np.average(step_means, weights=lengths))
        return bool(lengths @ errors > SAMPLING_ERROR * (lengths @ distances) > 0)

    def _deviates_from_line(self, factor: TimeFactor, breaks: Array) -> Array:
        """Return for each step whether a coefficient deviates from a line by more than MAX_LINEAR_DEVIATION.

        The line passes through the coefficient's two stage values.
        """
        edges = self.grid.step_edges
        nodes, mean = mean_rule(breaks, edges)
        values, end_values = evaluate(factor.function, nodes), evaluate(factor.function, edges[1:] * (1 - EARLY))
        step, slopes = entry_rows(mean), 2 * (end_values - mean @ values) / np.diff(edges)
        lines = end_values[step] + slopes[step] * (nodes - edges[1:][step])
        deviations, magnitudes = (
            np.maximum.reduceat(np.abs(part), mean.indptr[:-1]) for part in (values - lines, values)
        )
        deviates = deviations > MAX_LINEAR_DEVIATION * magnitudes
        if (record := time_series_of(factor.table)) is None:
            return deviates
        # A tabulated field may vary arbitrarily in a step that contains times of its table.
        rows = np.searchsorted(record.times, [edges[:-1] + EARLY * edges[-1], edges[1:] * (1 - EARLY)])
        return deviates | (rows[1] > rows[0])

    def _stage_values(self, factor: TimeFactor, breaks: Array, uses_mean: Array) -> Callable[[int], Array]:
        """Return a function that maps a stage index to the values of the factor's placeholder."""
        times, rule = _stage_rule(self.grid, breaks, uses_mean)
        values = evaluate(factor.function, times)
        if (record := time_series_of(factor.table)) is None:
            return (rule @ values).__getitem__
        weights = sp.csr_matrix(rule @ sp.diags(values) @ record.interpolation(times))
        return lambda stage: (weights[stage] @ record.values)[0]


def _rewrite_equation(problem: Problem, rewriter: _PlaceholderRewriter) -> tuple[dict[str, Any], set[Expression]]:
    """Rewrite the parts of a problem that state its equation.

    Returns:
        The rewritten arguments of the Problem, and the UFL terminals of the parts that are more than a load: the
            operator, the capacity, contacts, Robin coefficients, state-dependent fluxes, profiles and gains.
    """
    operator, space = rewriter.operator(problem), vertex_space(problem.mesh)
    conditions, capacity = rewriter.value(problem.conditions), rewriter.value(problem.capacity)
    devices = [
        replace(device, profile=rewriter.value(device.profile), gain=rewriter.value(device.gain))
        for device in problem.devices
    ]
    changes = {
        "operator": operator,
        "capacity": capacity,
        "source": rewriter.value(problem.source),
        "bcs": None if problem.bcs is None else conditions,
        "contacts": rewriter.value(problem.contacts),
        "devices": devices,
    }
    robin_coefficients = [condition.coefficient for condition in conditions if isinstance(condition, Robin)]
    fluxes = [getattr(condition, "flux", None) for condition in conditions]
    state_dependent_fluxes = [flux for flux in fluxes if any(leaf is STATE for leaf in terminals(flux))]
    form = operator(fd.Function(space), fd.TestFunction(space))
    profiles = [[device.profile, device.gain] for device in devices]
    parts = [form, capacity, changes["contacts"], robin_coefficients, state_dependent_fluxes, profiles]
    return changes, set(terminals(parts))


def _breakpoints_of(factor: TimeFactor, end: float) -> Array:
    """Return the breakpoints of a time factor up to the time `end`, including the times of its table."""
    record = time_series_of(factor.table)
    return np.union1d(breakpoints(factor.function, end), [] if record is None else np.clip(record.times, 0, end))


def _stage_rule(grid: StageGrid, breaks: Array, uses_mean: Array) -> tuple[Array, sp.csr_matrix]:
    """Return sample times, and the matrix that maps a function's values at those times to a case's stage values.

    The matrix's last row gives the value at the time 0. In the steps marked by `uses_mean`, both stages take the mean.
    """
    nodes, mean = mean_rule(breaks, grid.step_edges)
    end_weights = np.outer(
        ~uses_mean, [-WEIGHT_RATIO, 1.0]
    ).ravel()  # each stage's weight on the value at the step's end
    step_to_stages = sp.kron(sp.eye(grid.steps), np.ones((2, 1)))
    stages = sp.hstack([sp.diags(1 - end_weights) @ step_to_stages @ mean, sp.diags(end_weights) @ step_to_stages])
    return np.concatenate([nodes, grid.step_edges[1:] * (1 - EARLY), [0.0]]), sp.block_diag([stages, [[1.0]]], "csr")
