"""A goal, a limit or a probe in all the stages in which it counts."""

from functools import cached_property, partial
from typing import cast

import numpy as np
import scipy.sparse as sp

from alfire.core.bands import Bands
from alfire.core.rows import Diagonal, Local, Rows, Several
from alfire.core.terms import FAR, Deviation, Term
from alfire.core.units import Units
from alfire.discretisation.aims import NO_SQUARE, Aim
from alfire.discretisation.quantities.measures import Measure
from alfire.discretisation.stages.controls import Slotted, SlottedField
from alfire.statement.quantities import Goal, Limit, Quantity
from alfire.support.parallel import Array, anywhere, gathered, roots_share, total


class StagedAim(Aim):
    """Its places are those of its `stages`, one after the other, and `weights` are theirs in an integral.

    A rate is the change of the state over a step, over the step's length.
    """

    controls: Slotted

    def __init__(self, controls: Slotted, stated: Quantity, stages: Array | None = None) -> None:
        super().__init__(controls, stated)
        self.plan, self.staged = controls.plan, controls.equation
        self.is_integrated = isinstance(stated, Goal) and stated.is_integrated
        weights = self.plan.weights(stated) if self.is_integrated else 1.0 * self.plan.moments(stated)
        self.stages = np.flatnonzero(weights) if stages is None else stages
        self.weights = weights[self.stages]
        self.aims = [controls.moments[stage].aims[self.key] for stage in self.stages]

    @cached_property
    def weight(self) -> float:
        """A goal's greatest weight in any case."""
        return max(aim.weight for aim in self.aims)

    @cached_property
    def goal_shares(self) -> Array:
        """Each stage's entry of `weights`, times its case's share of a goal's `weight`."""
        if not isinstance(self.stated, Goal) or not self.weight:
            return self.weights
        return self.weights * np.maximum([aim.weight / self.weight for aim in self.aims], NO_SQUARE)

    @cached_property
    def measure(self) -> Measure:
        return self.aims[0].measure

    def check(self) -> None:
        """Each moment has checked its own."""

    def _joined(self, parts: list[Array], width: int) -> Array:
        """One component after the other."""
        return np.hstack([part.reshape(width, len(part) // width) for part in parts]).ravel()

    def fields_at(self, fields: dict[str, Array], stage: int) -> dict[str, Array]:
        """As a steady case has them, with the forms at that stage's time."""
        states, strengths = self.staged.data.by_stage(fields["state"]), fields["strengths"]
        strengths = strengths.reshape(self.plan.slots, -1)[self.plan.slot[stage]] + self.staged.strength_shifts(stage)
        found = {"state": states[stage], "strengths": strengths}
        found |= {"control": self.staged.data.by_stage(fields["control"])[stage]} if "control" in fields else {}
        if self.stated.of == "rate":
            found["state"] = (states[stage] - self.staged.before(states, stage)) / self.plan.step[stage]
        if self.plan.in_time and self.measure.on_storage is not None:
            found["storage"] = self.staged.storage(states, stage)
        self.controls.moments[stage].enter()
        return found

    def values(self, fields: dict[str, Array], measure: object = None) -> Array:
        parts = [aim.values(self.fields_at(fields, stage)) for stage, aim in zip(self.stages, self.aims)]
        return self._joined(parts, self.width)

    @cached_property
    def counts(self) -> list[int]:
        """Of its own places in each stage."""
        return [len(aim.squared) for aim in self.aims]

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        lower, upper = (np.concatenate(side) for side in zip(*(aim.bounds for aim in self.aims)))
        return lower, upper

    @cached_property
    def target(self) -> Array:
        return self._joined([aim.target for aim in self.aims], self.width)

    def _weighted(self, name: str, weights: Array) -> Array:
        return np.concatenate([weight * getattr(aim, name) for weight, aim in zip(weights, self.aims)])

    @property
    def sizes(self) -> Array:
        return self._weighted("sizes", self.weights)

    @property
    def squared(self) -> Array:
        return self._weighted("squared", self.goal_shares)

    @cached_property
    def shares(self) -> Array:
        return self._averaging if self.measure.wide else self._weighted("shares", self.goal_shares) / self.weights.sum()

    @property
    def _is_averaged(self) -> bool:
        return self.measure.wide and self.is_integrated

    @property
    def _averaging(self) -> Array:
        return roots_share(self.comm, self.goal_shares / self.weights.sum())

    @cached_property
    def gain(self) -> float:
        self.controls.moments[self.stages[0]].enter()
        return self.aims[0].gain / (self.plan.duration if self.stated.of == "rate" else 1.0)

    def touched(self) -> Array:
        found = np.zeros((self.plan.count, len(self.aims[0].data.mass)))
        found[self.stages] = [aim.touched() for aim in self.aims]
        return found.ravel()

    def _tangent(self, y: Array, unit: float) -> tuple[sp.csr_matrix, Array]:
        """Return the rows' derivative in the solver's state, and their values there with the solver's controls at 0."""
        self.staged.place(y)
        free, firsts, height = (
            gathered(self.comm, ~self.staged.data.first.fixed),
            np.cumsum([0, *self.counts]),
            sum(self.counts),
        )
        fields, devices = {"state": self.staged.states.ravel()}, self.controls.problem.devices
        fields["strengths"] = np.zeros(self.plan.slots * len(devices))
        fields |= {} if devices else {"control": cast(SlottedField, self.controls).idle}
        values, parts, tangents = [], [], dict[Measure, sp.csr_matrix]()
        for stage, aim, first, count in zip(self.stages, self.aims, firsts, self.counts):
            measure, idle = aim.measure, self.fields_at(fields, stage)
            values.append(aim.values(idle))
            if not measure.constant or measure not in tangents:
                tangents[measure] = measure.tangent()[:, free]
            for component in range(self.width):
                rows = (
                    tangents[measure][component * count : (component + 1) * count]
                    if self.width > 1
                    else tangents[measure]
                )
                parts += [
                    (component * height + first, other, share / self.gain, rows)
                    for other, share in self._state_shares(stage)
                ]
            if "storage" in idle and anywhere(self.comm, measure.on_storage):
                on_rates = gathered(self.comm, self.controls.moments[stage].capacity.transposed(measure.on_storage))
                rows = sp.csr_matrix(roots_share(self.comm, on_rates[None, free]))
                parts += [(first, other, share / self.gain, rows) for other, share in self.plan.rate_shares(stage)]
        return self.staged.data.matrix(self.width * height, parts), self._joined(values, self.width) / unit

    def _state_shares(self, stage: int) -> list[tuple[int, float]]:
        """Return the stages whose states make the quantity's argument at a stage, each with its factor."""
        plan = self.plan
        if self.stated.of != "rate":
            return [(stage, 1.0)]
        before = stage - plan.within[stage] + (plan.within[stage] - 2) % plan.each
        return [
            (stage, 1 / plan.step[stage]),
            *[(before, -1 / plan.step[stage])] * bool(plan.number[stage] or plan.periodic),
        ]

    def rows(self, units: Units, y: Array) -> Rows:
        stated, stencil, unit = self.stated, self.staged.stencil, self.gain * units.state
        tangent, linear = partial(self._tangent, unit=unit), all(aim.measure.linear for aim in self.aims)
        if self.measure.wide or (stated.of == "rate" and stated.at is not None):
            shares = [aim.measure.on_control for aim in self.aims]
            shares = [
                aim.controls.restricted(own) if isinstance(own, np.ndarray) else own
                for aim, own in zip(self.aims, shares)
            ]
            E = self.controls.on_slots(self.plan.slot[self.stages], shares) * (units.effort / unit)
            E = E if self.measure.wide else sp.csr_matrix((int(total(self.comm, self.counts)), E.shape[1]))
            return Several(stencil, tangent, linear, y, E, sp.csr_matrix(E.shape))
        if stated.ties_vertices:
            return Local(stencil, tangent, linear, y)
        size = len(self.staged.data.first.mass)
        chosen = np.concatenate([stage * size + aim.places.chosen for stage, aim in zip(self.stages, self.aims)])
        self.staged.place(np.zeros_like(y))
        moving = np.flatnonzero(~self.data.fixed[chosen])
        stages, vertices = np.divmod(chosen[moving], size)
        at = stages * len(self.staged.own) + np.searchsorted(self.staged.own, vertices)
        return Diagonal(stencil, at, moving, self.staged.states.ravel()[chosen] / unit)

    def terms(self, units: Units, y: Array) -> list[Term]:
        stated, unit = self.stated, self.gain * units.state
        if isinstance(stated, Limit) and stated.is_mean_modulus and len(self.stages) > 1:
            singles = [StagedAim(self.controls, stated, stage) for stage in self.stages[:, None]]
            for single in singles:
                single.gain = self.gain
            return [term for single in singles for term in single.terms(units, y)]
        if "spread" not in (stated.take, getattr(stated, "minimise", None)):
            return super().terms(units, y)
        rows, groups = self.rows(units, y), np.repeat(np.arange(len(self.stages)), self.counts)
        if isinstance(stated, Goal):
            cost = self.weight * unit / units.objective
            return [Bands(rows, self._mass(rows), groups, np.zeros(len(self.stages)), level_cost=cost)]
        most = np.minimum(np.array([aim.least_upper_bound for aim in self.aims]) / unit, FAR)
        return [Bands(rows, self._mass(rows), groups, most, level_cost=0.0)]

    def _goals(self, rows: Rows, mass: Array, unit: float, weight: float) -> list[Term]:
        goal = cast(Goal, self.stated)
        if self._is_averaged and goal.target is not None and not goal.is_squares:
            return [Deviation(rows, mass, self.target / unit, self.shares, 0.0, level_cost=weight)]
        return super()._goals(rows, mass, unit, weight)

    def masses_by_stage(self, fields: dict[str, Array]) -> list[Array]:
        """Of a limit, as a steady case has them."""
        masses, ends = self.masses(fields, self.width * sum(self.counts)), np.cumsum(self.counts)[:-1]
        if self.stated.is_mean_modulus:
            return np.split(masses, self.width * ends)
        return [part.ravel() for part in np.split(masses.reshape(self.width, sum(self.counts)), ends, axis=1)]
