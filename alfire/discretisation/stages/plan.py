"""The stages of a problem: for each case one, or two for each step in time. `docs/time.md` has the scheme."""

import numpy as np
import scipy.sparse as sp

from alfire.model.problem import Problem
from alfire.model.quantities import Quantity
from alfire.support.errors import InputError
from alfire.support.parallel import Array

GAMMA = 1 - 0.5**0.5  # of Alexander's two-stage SDIRK method, which is of second order and damps
ROUNDING = 1e-9  # times that differ by this share of a step are the same


class Plan:
    """Each stage has its `case`, its `time`, and its `weight` in the objective. Some are the `ends` of steps.

    The control has a `slot` for each interval, and with `per_case` for each case too. In one case the rate at a stage
    is `lead` times its state, plus `lags` times the states, plus `on_start` times the initial one.
    """

    def __init__(self, problem: Problem) -> None:
        time, self.names = problem.time, problem.case_names or [""]
        self.shares = np.array([case.weight for case in problem.cases] or [1.0], float)
        self.shares /= self.shares.sum()
        self.steps, self.intervals = time.counts if time else (1, 1)
        self.in_time, self.periodic = time is not None, time is not None and time.starts("periodic")
        self.duration, self.per_step = (float(time.end), 2) if time else (1.0, 1)
        self.step, self.each = self.duration / self.steps, self.per_step * self.steps
        self.count = len(self.names) * self.each
        self.case, self.within = np.divmod(np.arange(self.count), self.each)
        self.number, part = np.divmod(self.within, self.per_step)
        self.ends = part == self.per_step - 1
        self.time = (self.number + np.where(self.ends, 1.0, GAMMA)) * self.step * self.in_time
        self.length = self.step * (np.where(self.ends, GAMMA, 1 - GAMMA) if time else np.ones(self.count))
        self.weight = self.shares[self.case] * self.length
        self.slot = self.number * self.intervals // self.steps + self.intervals * self.case * problem.per_case
        self.slot_weight = np.bincount(self.slot, self.weight)
        self.slots, self.leads = len(self.slot_weight), np.unique(self.slot, return_index=True)[1]
        self.lead = self.in_time / (GAMMA * self.step)
        self._read_lags()

    def _read_lags(self) -> None:
        """A column more, the first, is the initial state's."""
        first, ratio = np.arange(0, self.each * self.in_time, 2), (1 - GAMMA) / GAMMA
        places = np.concatenate([[first, first], [first + 1, first], [first + 1, first + 1]], axis=1)
        values = self.lead * np.repeat([-1, ratio - 1, -ratio], len(first))
        if self.periodic:
            places[1, places[1] == 0] = self.each
        whole = sp.csr_matrix((values, places), (self.each, self.each + 1))
        self.on_start, self.lags = whole[:, 0].toarray().ravel(), whole[:, 1:]

    @property
    def edges(self) -> Array:
        """Of the intervals."""
        return np.linspace(0, self.duration, self.intervals + 1) if self.in_time else np.zeros(0)

    def middle(self, slot: int) -> float:
        return self.in_time * (slot % self.intervals + 0.5) * self.duration / self.intervals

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
        if not (within := self.ends & (self.time >= first - slack) & (self.time <= last + slack)).any():
            raise InputError(f"when: holds no step, and those are {self.step:g} apart; choose `time.steps` to suit")
        return within & self._in_cases(quantity)[self.case]

    def weights(self, quantity: Quantity) -> Array:
        """Of each stage, in the integral over its span and the mean over its cases. One moment has the weight 1."""
        first, last = self._span(quantity)
        shares = self.shares * self._in_cases(quantity)
        shares = (shares / shares.sum())[self.case]
        if first == last:
            return shares * self.moments(quantity)
        overlap = np.clip(last / self.step - self.number, 0, 1) - np.clip(first / self.step - self.number, 0, 1)
        lengths = self.step * self.ends if quantity.of == "rate" else self.length
        return shares * lengths * np.where(overlap > ROUNDING, overlap, 0.0)

    def words(self, stage: int) -> str:
        """Where a stage is, to follow a place."""
        name = self.names[self.case[stage]]
        return f" in the case {name!r}" * bool(name) + f" at t = {self.time[stage]:.6g}" * self.in_time
