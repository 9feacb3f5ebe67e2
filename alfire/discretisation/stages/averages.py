"""The equation's data at each stage, such that every step puts in their exact integral over time.

A step of the length `h` puts in `h ((1 - GAMMA) f1 + GAMMA f2)`, from the data `f1` and `f2` of its two stages. So the
second stage takes the data at the step's end, and the first takes what the step's mean `m` then asks for:

    f2 = f(end)        f1 = m - GAMMA / (1 - GAMMA) (f2 - m)

For linear data that is their value at the stage's time, so the method keeps its order. A mode with the decay rate `k`
gains `h (m + GAMMA^2 h k f2) / (1 + GAMMA h k)^2`: a load that is never negative never lowers it, even if `f1` is.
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
from alfire.statement.clock import marked_as_varying, record_of, set_time, terminals, varies
from alfire.statement.devices import group_of
from alfire.statement.equation import STATE, Robin
from alfire.statement.moving import Rewriter
from alfire.statement.parameters import parameters_in
from alfire.statement.problem import Problem
from alfire.statement.separation import Separator, TimeFactor
from alfire.statement.time_functions import breakpoints, evaluate, is_piecewise, mean_rule, means
from alfire.support.aliases import Expression
from alfire.support.parallel import Array

RATIO = GAMMA / (1 - GAMMA)
# A smooth formula is simply taken at the stages' times, unless they miss the steps' integrals by this share of that of
# its distance from its mean. That happens with fewer than three steps in a period, or beside a narrow peak.
SAMPLING_ERROR = 0.05
# If a coefficient leaves the straight line in a step by this share of its size, both stages of all data take their
# means there. Else its first stage might be negative, or so far above its second that the step would not damp.
CROOKED = 0.1
AT_START = -1  # stands for the time 0 among the stages


class _Averaged(Rewriter):
    """Puts a Constant or a Function in the place of each time factor. `holders` has those, by their factors."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.mesh)
        self.holders: dict[TimeFactor, Expression] = {}
        self.separator = Separator(self._holder)

    def expression(self, expression: Expression, given: dict[Expression, Expression]) -> Expression:
        return ufl.replace(self.separator(expression), given) if given else self.separator(expression)

    def _holder(self, factor: TimeFactor) -> Expression:
        if factor not in self.holders:
            holder = fd.Constant(0.0) if factor.table is None else fd.Function(factor.table.function_space())
            self.holders[factor] = marked_as_varying(holder)
        return self.holders[factor]


class TimeAverages:
    """One case's data in time. `show` gives them their values for a stage of that case.

    `problem` is the case as it has to be assembled: its equation has a placeholder for each time factor. Smooth
    data are not `integrated`, and those simply have their values at the stages' times. If the equation `separates`, it
    is linear in the placeholders, and depends on the time through them alone.

    A given strength counts with its mean over each interval, which `mean_strengths` has by the device's number.
    Each stage's strengths differ from those of its interval by its row of `strength_shifts`.
    """

    def __init__(self, problem: Problem, grid: StageGrid) -> None:
        self.problem, self.grid, self.integrated, self.separates = problem, grid, False, True
        self.stated, self.parameters = problem, frozenset[str]()
        self.values: list[tuple[Expression, Callable[[int], Array]]] = []
        self.mean_strengths: dict[int, Array] = {}
        self.strength_shifts = np.zeros((grid.stages_per_case, len(problem.devices)))
        self.shown: int | None = None
        if grid.in_time:
            self._average_strengths(self._average_equation())
        self.show(AT_START)

    def renewed(self) -> "TimeAverages":
        """Return the averages for the present values of the problem's parameters."""
        return TimeAverages(self.stated, self.grid)

    def show(self, stage: int) -> None:
        """Set the time and the placeholders to a stage within the case, or to AT_START."""
        set_time(0.0 if stage == AT_START else self.grid.time[stage] * (1 - EARLY))
        if stage != self.shown:
            for holder, values in self.values:
                holder.dat.data_wo[:] = values(stage)
        self.shown = stage

    def show_mean(self, stages: Array) -> None:
        """Set the placeholders to their means over some stages within the case."""
        lengths, self.shown = self.grid.length[stages], None
        for holder, values in self.values:
            holder.dat.data_wo[:] = (
                sum(length * values(stage) for stage, length in zip(stages, lengths)) / lengths.sum()
            )

    def _average_equation(self) -> Array:
        """Put placeholders into the equation. Returns for each step whether both its stages take the data's means."""
        rewriter, plain = _Averaged(self.problem), np.zeros(self.grid.steps, bool)
        changes, coefficients = _equation_of(self.problem, rewriter)
        holders, self.separates = rewriter.holders, rewriter.separator.is_complete
        self.problem = replace(self.problem, **changes) if holders else self.problem
        self.parameters = parameters_in([factor.function for factor in holders])
        breaks = {factor: _breakpoints_of(factor, self.grid.duration) for factor in holders}
        self.integrated = any(self._needs_integral(factor, breaks[factor]) for factor in holders)
        if not self.integrated:
            times = np.append(self.grid.time[: self.grid.stages_per_case], 0.0)
            self.values = [(holder, evaluate(factor.function, times).__getitem__) for factor, holder in holders.items()]
            return plain
        for factor in (factor for factor, holder in holders.items() if holder in coefficients):
            plain |= self._is_crooked(factor, breaks[factor])
        self.values = [(holder, self._stage_values(f, breaks[f], plain)) for f, holder in holders.items()]
        return plain

    def _average_strengths(self, plain: Array) -> None:
        grid = self.grid
        for number, device in enumerate(self.problem.devices):
            if varies(device.strength):
                self.mean_strengths[number] = means(device.strength, grid.interval_edges)
                times, rule = _stage_rule(grid, breakpoints(device.strength, grid.duration), plain)
                values = (rule @ evaluate(device.strength, times))[:AT_START]
                shifts = values - self.mean_strengths[number][grid.interval_in_case[: grid.stages_per_case]]
                self.strength_shifts[:, group_of(self.problem.devices, number)] = shifts[:, None]

    def _needs_integral(self, factor: TimeFactor, breaks: Array) -> bool:
        """Return whether a factor is a table, switches, or is missed by the stages by more than SAMPLING_ERROR."""
        if factor.table is not None or is_piecewise(factor.function):
            return True
        grid, (nodes, mean) = self.grid, mean_rule(breaks, self.grid.step_edges)
        values, sampled = (evaluate(factor.function, times) for times in (nodes, grid.time[: grid.stages_per_case]))
        lengths, step_means = np.diff(grid.step_edges), mean @ values
        misses = np.abs(sampled.reshape(-1, 2) @ [1 - GAMMA, GAMMA] - step_means)
        distances = mean @ np.abs(values - np.average(step_means, weights=lengths))
        return bool(lengths @ misses > SAMPLING_ERROR * (lengths @ distances) > 0)

    def _is_crooked(self, factor: TimeFactor, breaks: Array) -> Array:
        """Return for each step whether a coefficient is CROOKED, beside the line through its two stages' values."""
        edges = self.grid.step_edges
        nodes, mean = mean_rule(breaks, edges)
        values, last = evaluate(factor.function, nodes), evaluate(factor.function, edges[1:] * (1 - EARLY))
        step, slopes = entry_rows(mean), 2 * (last - mean @ values) / np.diff(edges)
        lines = last[step] + slopes[step] * (nodes - edges[1:][step])
        misses, sizes = (np.maximum.reduceat(np.abs(part), mean.indptr[:-1]) for part in (values - lines, values))
        crooked = misses > CROOKED * sizes
        if (record := record_of(factor.table)) is None:
            return crooked
        # A field may do anything in a step that has rows of its table inside it.
        rows = np.searchsorted(record.times, [edges[:-1] + EARLY * edges[-1], edges[1:] * (1 - EARLY)])
        return crooked | (rows[1] > rows[0])

    def _stage_values(self, factor: TimeFactor, breaks: Array, plain: Array) -> Callable[[int], Array]:
        """Return what gives a placeholder's values at a stage."""
        times, rule = _stage_rule(self.grid, breaks, plain)
        values = evaluate(factor.function, times)
        if (record := record_of(factor.table)) is None:
            return (rule @ values).__getitem__
        weights = sp.csr_matrix(rule @ sp.diags(values) @ record.interpolation(times))
        return lambda stage: (weights[stage] @ record.values)[0]


def _equation_of(problem: Problem, rewriter: _Averaged) -> tuple[dict[str, Any], set[Expression]]:
    """Return the Problem's arguments that state its equation, rewritten; and the leaves of all that is no mere load."""
    operator, space = rewriter.operator(problem), vertex_space(problem.mesh)
    conditions, capacity = rewriter.value(problem.conditions), rewriter.value(problem.capacity)
    devices = [replace(device, profile=rewriter.value(device.profile)) for device in problem.devices]
    changes = {
        "operator": operator,
        "capacity": capacity,
        "source": rewriter.value(problem.source),
        "bcs": None if problem.bcs is None else conditions,
        "devices": devices,
    }
    films = [condition.coefficient for condition in conditions if isinstance(condition, Robin)]
    fluxes = [getattr(condition, "flux", None) for condition in conditions]
    laws = [flux for flux in fluxes if any(leaf is STATE for leaf in terminals(flux))]
    form = operator(fd.Function(space), fd.TestFunction(space))
    return changes, set(terminals([form, capacity, films, laws, [device.profile for device in devices]]))


def _breakpoints_of(factor: TimeFactor, end: float) -> Array:
    record = record_of(factor.table)
    return np.union1d(breakpoints(factor.function, end), [] if record is None else np.clip(record.times, 0, end))


def _stage_rule(grid: StageGrid, breaks: Array, plain: Array) -> tuple[Array, sp.csr_matrix]:
    """Return times, and the matrix that makes a case's stage values from a function's values at those times.

    Its last row is for the time 0. In the `plain` steps both stages take the mean.
    """
    nodes, mean = mean_rule(breaks, grid.step_edges)
    shares = np.outer(~plain, [-RATIO, 1.0]).ravel()  # of the value at the step's end
    of_step = sp.kron(sp.eye(grid.steps), np.ones((2, 1)))
    stages = sp.hstack([sp.diags(1 - shares) @ of_step @ mean, sp.diags(shares) @ of_step])
    return np.concatenate([nodes, grid.step_edges[1:] * (1 - EARLY), [0.0]]), sp.block_diag([stages, [[1.0]]], "csr")
