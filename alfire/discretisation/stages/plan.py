"""The stages of a problem: for each case one, or two for each step in time. `docs/time.md` has the scheme."""

import numpy as np
import scipy.sparse as sp

from alfire.statement import time_grid
from alfire.statement.problem import Problem
from alfire.statement.quantities import Quantity
from alfire.support.errors import InputError
from alfire.support.parallel import Array

GAMMA = 1 - 0.5**0.5  # of Alexander's two-stage SDIRK method, which is of second order and damps
ROUNDING = 1e-9  # times that differ by this share of a step are the same
# The equation is read this share of its time early, so that data which jump at a step's end belong to the next step.
EARLY = 1e-12


class Plan:
    """Each stage has its `case`, its `time`, and its `weight` in the objective. Some are the `ends` of steps.

    It lies in the step of its `number`, whose length is its `step`, and in one `interval` of the control. The control
    has a `slot` for each interval, and with `per_case` for each case too. In one case the state's rate at a stage is
    its `lead` times its state, plus `lags` times the states, plus a part from the initial state.
    """

    def __init__(self, problem: Problem) -> None:
        time, self.names = problem.time, problem.case_names or [""]
        self.shares = np.array([case.weight for case in problem.cases] or [1.0], float)
        self.shares /= self.shares.sum()
        self.in_time, self.periodic = time is not None, time is not None and time.starts("periodic")
        self.step_edges = time_grid.step_edges(time) if time else np.arange(2.0)
        self.interval_edges = time_grid.interval_edges(time) if time else np.arange(2.0)
        self.interval_lengths = time_grid.step_lengths(self.interval_edges)
        self.steps, self.intervals = len(self.step_edges) - 1, len(self.interval_edges) - 1
        self.duration, self.per_step = (float(time.end), 2) if time else (1.0, 1)
        self.each = self.per_step * self.steps
        self.count = len(self.names) * self.each
        self.case, self.within = np.divmod(np.arange(self.count), self.each)
        self.number, part = np.divmod(self.within, self.per_step)
        self.ends = part == self.per_step - 1
        self.step, starts = time_grid.step_lengths(self.step_edges)[self.number], self.step_edges[self.number]
        self.time = np.where(self.ends, self.step_edges[self.number + 1], starts + GAMMA * self.step) * self.in_time
        self.length = self.step * (np.where(self.ends, GAMMA, 1 - GAMMA) if time else 1.0)
        self.weight = self.shares[self.case] * self.length
        self.interval = np.searchsorted(self.interval_edges, starts + self.step / 2) - 1
        self.slot = self.interval + self.intervals * self.case * problem.per_case
        self.slot_weight = np.bincount(self.slot, self.weight)
        self.slots, self.leads = len(self.slot_weight), np.unique(self.slot, return_index=True)[1]
        self.lead = self.in_time / (GAMMA * self.step)
        self.lags = self._lags()

    def _lags(self) -> sp.csr_matrix:
        """Return the matrix of one case's `lags`."""
        first, ratio = np.arange(0, self.each * self.in_time, 2), (1 - GAMMA) / GAMMA
        # Here the initial state has the first column.
        places = np.concatenate([[first, first], [first + 1, first], [first + 1, first + 1]], axis=1)
        values = np.outer([-1, ratio - 1, -ratio], self.lead[first]).ravel()
        if self.periodic:
            places[1, places[1] == 0] = self.each
        return sp.csr_matrix((values, places), (self.each, self.each + 1))[:, 1:]

    def rate_shares(self, stage: int) -> list[tuple[int, float]]:
        """Return the stages on whose states the rate at a stage depends, each with its factor."""
        if not self.in_time:
            return []
        within, lags = self.within[stage], self.lags
        entries = slice(lags.indptr[within], lags.indptr[within + 1])
        return [(stage, self.lead[stage]), *zip(stage - within + lags.indices[entries], lags.data[entries])]

    def middle(self, slot: int) -> float:
        """Return the time in the middle of a slot's interval."""
        return self.in_time * float(self.interval_edges[slot % self.intervals :][:2].mean())

    def _in_cases(self, quantity: Quantity) -> Array:
        return np.isin(self.names, quantity.cases or self.names)

    def _span(self, quantity: Quantity) -> tuple[float, float]:
        when = quantity.when
        if when is None or not self.in_time:
            return 0.0, self.duration
        return (self.duration,) * 2 if isinstance(when, str) else (when[0], min(when[1], self.duration))

    def holds_start(self, quantity: Quantity) -> Array:
        """For each case, whether its initial state counts."""
        return self._in_cases(quantity) & (self.in_time and not self.periodic and self._span(quantity)[0] == 0)

    def moments(self, quantity: Quantity) -> Array:
        """Which stages are ends of steps within its span, and in its cases."""
        first, last = self._span(quantity)
        slack = ROUNDING * self.step
        within = self.ends & (self.time >= first - slack) & (self.time <= last + slack)
        self._require_step(within)
        return within & self._in_cases(quantity)[self.case]

    def weights(self, quantity: Quantity) -> Array:
        """Of each stage, in the integral over its span and the mean over its cases. One moment has the weight 1."""
        first, last = self._span(quantity)
        shares = self.shares * self._in_cases(quantity)
        shares = (shares / shares.sum())[self.case]
        if first == last:
            return shares * self.moments(quantity)
        starts = self.step_edges[self.number]
        overlap = np.clip((last - starts) / self.step, 0, 1) - np.clip((first - starts) / self.step, 0, 1)
        self._require_step(overlap > ROUNDING)
        lengths = self.step * self.ends if quantity.of == "rate" else self.length
        return shares * lengths * np.where(overlap > ROUNDING, overlap, 0.0)

    def _require_step(self, stages: Array) -> None:
        if not stages.any():
            text = f"holds no step, and those are {'up to ' * bool(np.ptp(self.step))}{self.step.max():g} apart"
            raise InputError(f"when: {text}; choose `time.steps` to suit")

    def words(self, stage: int) -> str:
        """Where a stage is, to follow a place."""
        name = self.names[self.case[stage]]
        return f" in the case {name!r}" * bool(name) + f" at t = {self.time[stage]:.6g}" * self.in_time
