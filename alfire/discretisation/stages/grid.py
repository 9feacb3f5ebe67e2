"""The stages of a problem: one for each steady case, or two for each time step. `docs/time.md` has the scheme."""

import numpy as np
import scipy.sparse as sp

from alfire.statement import time_grid
from alfire.statement.problem import Problem
from alfire.statement.quantities import Goal, Quantity
from alfire.support.errors import InputError
from alfire.support.parallel import Array

GAMMA = 1 - 0.5**0.5  # the diagonal entry of Alexander's two-stage SDIRK method, which is of second order and L-stable
ROUNDING = 1e-9  # times that differ by this fraction of a step are the same
# The equation's data are evaluated at `t (1 - EARLY)`, so that a jump at a step's end belongs to the next step.
EARLY = 1e-12


class StageGrid:
    """The cases and time steps of a problem, with their weights. A steady problem without cases has one stage.

    Stages are numbered case by case, and within a case in order of time. The control is constant on each *control
    interval*. All cases share those, unless the problem gives each case a control of its own.

    Attributes with one entry for each stage:
        case: the number of its case.
        index_in_case: its position among the stages of that case.
        step_number, step_length: the number, within its case, and the length of its time step.
        ends_step: whether it lies at the end of that step.
        time: its time.
        length: its quadrature weight in an integral over time.
        weight: `length` times the weight of its case.
        interval: the number of its control interval.
        interval_in_case: the same, counted within its case.
        rate_diagonal: the coefficient of its own state in its discrete time derivative.

    Other attributes:
        count: the number of stages.
        is_failure: for each case, whether it is that of a failed device.
        in_time, periodic: whether the problem is time-dependent, and whether it is periodic in time.
        step_edges, interval_edges: the times that bound the steps, and the control intervals, of one case.
        interval_count, interval_weight: the number of control intervals, and the summed weight of each one's stages.
        first_stages: the first stage of each control interval.
        rate_lags: for one case, the matrix of the other stages' coefficients in each stage's time derivative.
    """

    def __init__(self, problem: Problem) -> None:
        time, self.units = problem.time, problem.units
        self.case_names = problem.case_names or [""]
        self.is_failure = np.array([case.failure_of is not None for case in problem.cases] or [False])
        self._working_cases = [case.failure_of or name for case, name in zip(problem.cases, self.case_names)] or [""]
        self.case_weights = np.array([case.weight for case in problem.cases] or [1.0], float)
        self.case_weights /= self.case_weights.sum()
        self.in_time = time is not None
        self.periodic = time is not None and time.starts("periodic")
        self.duration = float(time.end) if time else 1.0
        self.step_edges = time_grid.step_edges(time) if time else np.arange(2.0)
        self.interval_edges = time_grid.interval_edges(time) if time else np.arange(2.0)
        self.interval_lengths = time_grid.step_lengths(self.interval_edges)
        self.steps, self.intervals_per_case = len(self.step_edges) - 1, len(self.interval_edges) - 1

        per_step = 2 if time else 1
        self.stages_per_case = per_step * self.steps
        self.count = len(self.case_names) * self.stages_per_case
        self.case, self.index_in_case = np.divmod(np.arange(self.count), self.stages_per_case)
        self.step_number, index_in_step = np.divmod(self.index_in_case, per_step)
        self.ends_step = index_in_step == per_step - 1
        self.step_length = time_grid.step_lengths(self.step_edges)[self.step_number]
        starts, ends = self.step_edges[self.step_number], self.step_edges[self.step_number + 1]
        self.time = np.where(self.ends_step, ends, starts + GAMMA * self.step_length) * self.in_time
        self.length = self.step_length * (np.where(self.ends_step, GAMMA, 1 - GAMMA) if time else 1.0)
        self.weight = self.case_weights[self.case] * self.length

        self.interval_in_case = np.searchsorted(self.interval_edges, starts + self.step_length / 2) - 1
        self.interval = self.interval_in_case + self.intervals_per_case * self.case * problem.per_case
        self.interval_weight = np.bincount(self.interval, self.weight)
        self.interval_count = len(self.interval_weight)
        self.first_stages = np.unique(self.interval, return_index=True)[1]

        self.rate_diagonal = self.in_time / (GAMMA * self.step_length)
        self.rate_lags = self._rate_lags()

    def _rate_lags(self) -> sp.csr_matrix:
        """Return `rate_lags`. It is built with a first column for the initial state, which is then dropped."""
        size, ratio = self.stages_per_case, (1 - GAMMA) / GAMMA
        first = np.arange(0, size * self.in_time, 2)
        positions = np.concatenate([[first, first], [first + 1, first], [first + 1, first + 1]], axis=1)
        values = np.outer([-1, ratio - 1, -ratio], self.rate_diagonal[first]).ravel()
        if self.periodic:
            positions[1, positions[1] == 0] = size
        return sp.csr_matrix((values, positions), (size, size + 1))[:, 1:]

    def rate_stencil(self, stage: int) -> list[tuple[int, float]]:
        """Return the pairs (stage, coefficient) whose states form the discrete time derivative at a stage."""
        if not self.in_time:
            return []
        index, lags = self.index_in_case[stage], self.rate_lags
        entries = slice(lags.indptr[index], lags.indptr[index + 1])
        return [(stage, self.rate_diagonal[stage]), *zip(stage - index + lags.indices[entries], lags.data[entries])]

    def step_start(self, stage: int) -> int | None:
        """Return the stage at the beginning of a stage's time step, or None if the initial state is there."""
        if not (self.step_number[stage] or self.periodic):
            return None
        return stage - self.index_in_case[stage] + (2 * self.step_number[stage] - 1) % self.stages_per_case

    def middle(self, interval: int) -> float:
        """Return the time in the middle of a control interval."""
        return self.in_time * float(self.interval_edges[interval % self.intervals_per_case :][:2].mean())

    def holds_start(self, quantity: Quantity) -> Array:
        """Return for each case whether a quantity applies to its initial state."""
        return self._in_cases(quantity) & (self.in_time and not self.periodic and self._span(quantity)[0] == 0)

    def step_ends_of(self, quantity: Quantity) -> Array:
        """Return for each stage whether it ends a step within a quantity's span of time, in one of its cases.

        Raises:
            InputError: if the span holds no end of a step.
        """
        first, last = self._span(quantity)
        tolerance = ROUNDING * self.step_length
        in_span = self.ends_step & (self.time >= first - tolerance) & (self.time <= last + tolerance)
        if quantity.observable.of_strengths and self.in_time and first < last:
            # The step that ends at `first` has the strengths from before the span.
            in_span &= self.time > first + tolerance
        self._require_step(in_span)
        return in_span & self._in_cases(quantity)[self.case]

    def weights_of(self, quantity: Quantity) -> Array:
        """Return each stage's weight in a quantity's integral over its span, averaged over its cases.

        A span that is a single time has the weight 1.

        Raises:
            InputError: if the span holds no part of a step.
        """
        first, last = self._span(quantity)
        case_weights = self.case_weights * self._in_cases(quantity)
        case_weights = (case_weights / case_weights.sum())[self.case]
        if first == last:
            return case_weights * self.step_ends_of(quantity)
        starts, steps = self.step_edges[self.step_number], self.step_length
        overlap = np.clip((last - starts) / steps, 0, 1) - np.clip((first - starts) / steps, 0, 1)
        self._require_step(overlap > ROUNDING)
        lengths = steps * self.ends_step if quantity.observable.of_rate else self.length
        return case_weights * lengths * np.where(overlap > ROUNDING, overlap, 0.0)

    def where(self, stage: int) -> str:
        """Return a stage's case and time as a suffix for a message. It is empty for a steady problem without cases."""
        name = self.case_names[self.case[stage]]
        return f" in the case {name!r}" * bool(name) + f" at {self.units.moment(self.time[stage])}" * self.in_time

    def _in_cases(self, quantity: Quantity) -> Array:
        """Return for each case whether a quantity applies to it."""
        applies = np.isin(self._working_cases, quantity.cases or self._working_cases)
        return applies & ~self.is_failure if isinstance(quantity, Goal) else applies

    def _span(self, quantity: Quantity) -> tuple[float, float]:
        """Return the first and the last time at which a quantity applies."""
        when = quantity.when
        if when is None or not self.in_time:
            return 0.0, self.duration
        return (self.duration,) * 2 if isinstance(when, str) else (when[0], min(when[1], self.duration))

    def _require_step(self, in_span: Array) -> None:
        """Raise an InputError if the mask `in_span` selects no stage."""
        if not in_span.any():
            spacing = f"{'up to ' * bool(np.ptp(self.step_length))}{self.step_length.max():g}"
            raise InputError(f"when: holds no step, and those are {spacing} apart; choose `time.steps` to suit")
