"""Seeded random problems with values, gains and patterns of devices, failures, sums of strengths and differences."""

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from scipy.linalg import block_diag

import alfire
from scripts.reference.elements import Array
from scripts.reference.local import Design
from scripts.stress.data import SHAPES, Datum
from scripts.stress.nonlinear import NonlinearCase
from scripts.stress.quantities import Wish, field_wish
from scripts.stress.staged_body import DEVICES
from scripts.stress.stages import MORE_USES, StageCase

# The traits that have a row in the table.
SHOWN = {"value", "gain", "gain in time", "pattern", "failures", "strength", "minus", "demand", "group", "nonlinear"}
SHOWN |= {"cases", "per case", "time", "count", "fixed costs", "sizing", "ramp", "budget", "net", "energy"}
# The reference has no rule for how these meet a gain or a failure.
LEFT_OUT = {"fast flow", "given strength", *SHAPES}
NAMES = [f"device {number + 1}" for number in range(DEVICES)]  # as alfire names them
USES_OF_A_SUM = ("limit", "limit", "squares", "least mean", "greatest mean", "least max distance")
USES_OF_A_DIFFERENCE = ("limit", "limit on the mean", "squares", "least max", "greatest min", "square of the mean")


class StrengthCase(StageCase):
    """A `StageCase` with devices. An entry of its control is what a device gives in an interval, pattern included.

    A gain is `gains[case] (1 + slopes t / end)`. The `patterns` are constant in each step. In a `group` are the first
    two devices.
    """

    def __init__(self, seed: int, wanted: Collection[str] = ()) -> None:
        self.factors: dict[str, Array] = {}  # of each sum of strengths, by its name
        super().__init__(seed, {*wanted, "devices"}, LEFT_OUT)
        if self._has("strength", 0.5):
            self._add(self._sum(), USES_OF_A_SUM)
        if self._has("minus", 0.5):
            self._add(self._difference(), USES_OF_A_DIFFERENCE)
        if self._has("demand", 0.6 if self.failures else 0.2):
            self._demand()

    def _draw_control(self) -> None:
        super()._draw_control()
        rng, cases = self.rng, len(self.shares)
        self.bounds = (max(self.bounds[0], -3 * self.unit), 5 * self.unit)  # or a yield might have no bound
        self.failures = not self.per_case and self._has("failures", 0.5)
        self.group = self._has("group", 0.25)
        self.values = self.beta * rng.uniform(-1, 4, DEVICES) * (rng.random(DEVICES) < 0.7) * self._has("value", 0.5)
        self.gains, self.slopes = np.ones((cases, DEVICES)), np.zeros(DEVICES)
        if self._has("gain", 0.5):
            self.gains = rng.uniform(-0.3, 1.5, (cases, DEVICES)) * (rng.random((cases, DEVICES)) > 0.15)
            self.slopes = rng.uniform(-0.8, 1, DEVICES) * (self.in_time and self._has("gain in time", 0.5))
        self.patterned = np.zeros(DEVICES, bool)
        if self.in_time and self._has("pattern", 0.55):
            self.patterned = (rng.random(DEVICES) < 0.4) | (np.arange(DEVICES) == rng.choice([0, 2, 3]))
        drawn = rng.uniform(0.2, 2, (self.steps, DEVICES)) * (rng.random((self.steps, DEVICES)) > 0.2)
        self.patterns = np.where(self.patterned, drawn * rng.choice([1, 1, 1, -1], DEVICES), 1.0)
        if self.group:
            self.patterned[1], self.patterns[:, 1] = self.patterned[0], self.patterns[:, 0]
        self.means = self.patterns.reshape(self.intervals, -1, DEVICES).mean(axis=1)

    def _draw_box(self) -> None:
        super()._draw_box()
        self.box = np.sort(self.box * np.resize(self.means, self.box.shape[1]), axis=0)

    def _loads(self, case: int, stage: int) -> Array:
        return self.B * self.gains[case] * (1 + self.slopes * self.times[stage] / self.end) * self._shape(stage)

    def _shape(self, stage: int) -> Array:
        """Return what each device gives in a stage's step, over its mean in the interval."""
        mean = self.means[stage * self.intervals // len(self.times)]
        return np.array(self.patterns[stage // 2] / np.where(mean, mean, 1))

    def _sum(self) -> Wish:
        rng, keys = self.rng, dict[str, Any](name=f"w{len(self.requirements)}", of="strength")
        factors, chosen, way = np.ones(DEVICES), rng.permutation(DEVICES)[: rng.integers(1, 4)], rng.integers(3)
        if way:
            factors = np.isin(np.arange(DEVICES), chosen) * (rng.uniform(-1, 2, DEVICES) if way == 2 else 1.0)
            keys["devices"] = {NAMES[n]: float(factors[n]) for n in chosen} if way == 2 else [NAMES[n] for n in chosen]
        self.factors[keys["name"]] = factors
        return Wish(keys, np.zeros((1, 1, len(self.points))), np.ones(1), False, unit=self.unit)

    def _difference(self) -> Wish:
        rng, d, keys = self.rng, len(self.counts), dict[str, Any](name=f"w{len(self.requirements)}", of="state")
        if rng.random() < 0.3:
            keys |= {"of": "gradient", "along": rng.normal(size=d).tolist()}
        places = [rng.uniform(0.05, 0.95, (count, d)) for count in (3, rng.choice([1, 3]))]
        here, there = (field_wish(self.elements, keys, keys["of"], place, np.zeros(0)) for place in places)
        keys |= {"at": places[0], "minus": {"at": places[1]}}
        return replace(here, matrix=here.matrix - there.matrix, unit=self.size)

    def _add(self, wish: Wish, uses: tuple[str, ...]) -> None:
        """Add a quantity as a goal or a limit, in one of these `uses`."""
        rng, keys, ones = self.rng, wish.keys, np.ones(len(self.shares))
        keys |= MORE_USES[uses[rng.integers(len(uses))]][0]
        scope = {"when": "end"} if self.in_time and rng.random() < 0.3 else {}
        if wish.is_limit:
            self._set_limit(wish, scope)
        else:
            keys |= {"target": wish.unit * rng.uniform(-0.5, 0.5)} if "target" in keys else {}
            squares = not {"minimise", "maximise"} & set(keys)
            span = self.end if not squares or scope else 1
            keys["weight"] = float(self.size**2 * span / wish.unit ** (1 + squares) * 10 ** rng.uniform(-3, -1))
        self.requirements.append((wish, scope, Datum(0 * ones), Datum(ones)))

    def _demand(self) -> None:
        """Add a lower limit at a point that only the devices can meet, so that a failure matters. It may conflict."""
        import cvxpy as cp

        place, ones = self.rng.uniform(0.3, 0.9, (1, len(self.counts))), np.ones(len(self.shares))
        keys: dict[str, Any] = {"name": f"w{len(self.requirements)}", "of": "state", "at": place}
        wish = replace(field_wish(self.elements, keys, "state", place, np.zeros(0)), offset=self.offset, unit=self.size)
        scope = {"when": "end"} if self.in_time else {}
        resting = min(own.value.min() for own, *_ in self._taken(cp, wish, scope, cp.Constant(0 * self.plain)))
        keys["lower"] = float(self.size * (resting + 10 ** self.rng.uniform(-3.5, -1.5)))
        self.requirements.append((wish, scope, Datum(0 * ones), Datum(ones)))

    def _rows(self, wish: Wish, case: int, stage: int) -> Array:
        if wish.keys["of"] != "strength":
            return super()._rows(wish, case, stage)
        slot = stage * self.intervals // len(self.times) + self.per_case * case * self.intervals
        factors = self.factors[wish.keys["name"]] * self._shape(stage)
        return np.append(np.kron(np.eye(self.interval_count)[slot], factors), 0)[None, None]

    def _model(self, cp: Any, z: Any) -> tuple[Any, list[Any]]:
        cost, rules = super()._model(cp, z)
        slots = cp.reshape(z, (self.interval_count, DEVICES), order="C")
        shares = np.repeat(self.shares / self.shares.sum() if self.per_case else 1.0, self.intervals) / self.intervals
        cost -= self.unit / self.size**2 * shares @ (slots @ self.values)
        rules += [slots[:, 0] == slots[:, 1]] * self.group
        for device in np.flatnonzero(self.patterned & self.means.any(axis=0)):
            course = self.means[:, device] / np.linalg.norm(self.means[:, device])
            across = np.eye(self.intervals) - np.outer(course, course)
            rules.append(np.kron(np.eye(self.interval_count // self.intervals), across) @ slots[:, device] == 0)
        for working in 1 - np.eye(DEVICES)[: DEVICES * self.failures]:
            left = cp.multiply(np.tile(working, self.interval_count), z)
            for wish, scope, change, _ in (own for own in self.requirements if own[0].is_limit):
                each, _, _, moves = zip(*self._taken(cp, wish, scope, left, change))
                rules += self._limit_rules(cp, wish, scope, each, moves)
        return cost, rules

    def optimum(self, allowed: Array) -> Array:
        """The first device of a group decides for both."""
        allowed = allowed.reshape(-1, DEVICES)[:, [0, 0, 2, 3]].ravel() if self.group else allowed
        return super().optimum(allowed)

    def _count_on(self, u: Array) -> int:
        return int(u.reshape(-1, DEVICES)[:, int(self.group) :].any(axis=0).sum())

    def _device_keys(self, case: int, number: int) -> dict[str, Any]:
        c, t, gain = fd.Constant, alfire.Time.t, float(self.gains[case, number])
        keys: dict[str, Any] = {"value": float(self.values[number]), "gain": gain}
        if self.slopes[number]:
            keys["gain"] = c(gain) * (1 + c(self.slopes[number] / self.end) * t)
        if self.patterned[number]:
            keys["pattern"] = float(self.patterns[0, number])
            for step, level in enumerate(self.patterns[1:, number], 1):
                keys["pattern"] = fd.conditional(fd.ge(t, c(step * self.end / self.steps)), c(level), keys["pattern"])
        return keys | ({"group": "pair"} if self.group and number < 2 else {})

    def problem(self, comm: MPI.Comm) -> alfire.Problem:
        problem = super().problem(comm)
        given = [case.changes["devices"] for case in problem.cases] or [problem.devices]
        devices = [
            [replace(d, **self._device_keys(case, n)) for n, d in enumerate(own)] for case, own in enumerate(given)
        ]
        cases = [replace(case, changes={**case.changes, "devices": own}) for case, own in zip(problem.cases, devices)]
        return replace(problem, devices=devices[0], cases=cases, failures=int(self.failures))


class NonlinearStrengthCase(NonlinearCase):
    """A `NonlinearCase` with gains. Its limits are widened so that the `witness` keeps them in each failure."""

    def _draw_devices(self) -> None:
        super()._draw_devices()
        self.traits.add("gain")
        self.gains = self.rng.uniform(0.3, 1.2, len(self.spots))
        self.loads = self.loads * self.gains
        failures = len(self.spots) * self._has("failures", 0.6)
        self.working = np.tile(1 - np.eye(len(self.spots))[:failures], self.intervals)
        self.reached = np.array([self.states(self.witness * own)[0] for own in [*self.working, 1.0]])
        self.known = self.reached[-1].reshape(self._guesses.shape)

    def _draw_limits(self) -> None:
        super()._draw_limits()
        for _, rows, bounds in self.bands:
            values = np.concatenate([rows @ y for y in self.reached])
            axis, known = (0 if bounds.ndim == 2 else None), rows @ self.reached[-1]
            bounds += [values.min(axis) - known.min(axis), values.max(axis) - known.max(axis)]
        if self._has("minus", 0.6):
            spots = self.rng.uniform(0.05, 1, (2, 1, len(self.counts)))
            here, there = (self._rows(self.elements.hats(own).astype(float).T, at_end=True) for own in spots)
            values = (here - there) @ self.reached.T
            keys = {"at": spots[0], "minus": {"at": spots[1]}, "when": "end" if self.in_time else None}
            bounds = np.array([values.min(), values.max()]) + self.span * self._power(-3, -1) * np.array([-1, 1])
            self.bands.append((keys, here - there, bounds))

    def _draw_goal(self) -> None:
        """Only strengths of one sign have values, which stay below their cost, and so just lower it."""
        super()._draw_goal()
        self.sign = float(np.sign(self.bounds).sum())
        has_value = bool(self.sign) and self._has("value", 0.7)
        self.rebates = self.rng.uniform(0, 0.8, len(self.spots)) * has_value

    @cached_property
    def design(self) -> Design:
        """The states of the failures follow those with all devices. They count only in the limits."""
        design, masks = super().design, [np.ones(len(self.witness)), *self.working]

        def states(u: Array) -> tuple[Array, Array]:
            found = [self.states(u * mask) for mask in masks]
            return np.hstack([y for y, _ in found]), np.vstack([own * mask for (_, own), mask in zip(found, masks)])

        def padded(array: Array) -> Array:
            return np.concatenate([array, *[0 * array] * len(self.working)], axis=-1)

        return replace(
            design,
            states=states,
            costs=design.costs * np.tile(1 - self.rebates, self.intervals),
            squares=padded(design.squares),
            pull=padded(design.pull),
            peaks=padded(design.peaks),
            rows=block_diag(*[design.rows] * len(masks)),
            limits=np.tile(design.limits, len(masks)),
        )

    def problem(self, comm: MPI.Comm) -> alfire.Problem:
        problem = super().problem(comm)
        devices = [
            replace(device, gain=float(gain), value=float(self.sign * rebate * problem.beta))
            for device, gain, rebate in zip(problem.devices, self.gains, self.rebates)
        ]
        limits = [  # a difference has no offset
            replace(own, lower=self.size * bounds[0], upper=self.size * bounds[1]) if own.minus else own
            for own, (_, _, bounds) in zip(problem.limits, self.bands)
        ]
        return replace(problem, devices=devices, limits=limits, failures=int(len(self.working) > 0))
