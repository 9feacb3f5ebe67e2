"""Assembles a Problem with cases or in time."""

from contextlib import suppress
from typing import cast

import numpy as np

from alfire.core.controls import Control
from alfire.discretisation.aims import Aim
from alfire.discretisation.discretisation import Discretisation
from alfire.discretisation.stages.aims import StagedAim
from alfire.discretisation.stages.averages import StageData
from alfire.discretisation.stages.controls import Slotted, SlottedDevices, SlottedField, require_few_strengths
from alfire.discretisation.stages.data import StagedData
from alfire.discretisation.stages.equation import StagedEquation, stack_for
from alfire.discretisation.stages.moments import Moment, require_alike
from alfire.discretisation.stages.plan import Plan
from alfire.discretisation.stages.totals import control_rows
from alfire.linalg.condensed import Condensed
from alfire.linalg.courses import thinned
from alfire.linalg.reduced import Reduced
from alfire.linalg.stack import Stack
from alfire.mesh.elements import vertex_space
from alfire.statement.problem import Problem
from alfire.statement.quantities import Limit
from alfire.support.errors import Breakdown, InputError, Mistakes
from alfire.support.memory import require_room
from alfire.support.parallel import Array

# A control field is factorised with all its stages. By the mesh's dimension: the most vertices times steps and cases
# in time, and times the square of the cases' number in a steady problem whose cases share it.
MOST_IN_TIME, MOST_SHARED = {1: 200_000, 2: 40_000, 3: 15_000}, {1: 20_000_000, 2: 4_000_000, 3: 300_000}
# Numbers that are held for each vertex and stage: usually, with streams, and for each part of the data that varies.
COPIES, STREAMED_COPIES, VARYING = 30, 2, 4
PER_ENTRY, BASIS = 7, 21  # the same for each row or entry of a quantity and stage, and for each vertex and device
AT_START = 1e-6  # a start may break a limit by this share of the change that is asked for


class _NoSystem:
    """That of a simulation without a matrix, which only marches."""

    name, systems, iterations = "marching", 0, 0
    backend = property(lambda self: self)


class Staged(Discretisation):
    """`firsts` has each case at the time 0. With `needs_matrix` any schedule can solve it, not only the fast one."""

    data: StagedData
    equation: StagedEquation
    controls: Slotted

    def __init__(self, problem: Problem, linear_solver: str, prefix: str, *, needs_matrix: bool) -> None:
        self.plan, self.needs_matrix = Plan(problem), needs_matrix
        self.stage_count = self.plan.count
        super().__init__(problem, linear_solver, prefix)

    def _read(self) -> None:
        problem, plan = self.problem, self.plan
        self._require_small_field()
        require_few_strengths(problem, plan)
        self.firsts, self.moments, mistakes = list[Moment](), list[Moment](), Mistakes()
        for number, name in enumerate(plan.names):
            with mistakes.at(f"case {name!r}" * bool(name)):
                stage_data = StageData(problem.of_case(number) if name else problem, plan)
                self.firsts.append(Moment(stage_data, self.linear_solver, self.prefix))
        mistakes.raise_any()
        require_alike(self.firsts, plan.names)
        curved = any(not aim.measure.linear for first in self.firsts for aim in first.others)
        needs_matrix = (self.needs_matrix or curved or not problem.devices) and not problem._simulated
        stack = stack_for(plan, self.firsts, needs_matrix=needs_matrix)
        require_room(self.comm, reserved := self._bytes(stack), f"a problem of {plan.count} stages")
        for name, first in zip(plan.names, self.firsts):
            with mistakes.at(f"case {name!r}" * bool(name)):
                self.moments += first.at_stages()
            first.data.loads.forget_search()
        mistakes.raise_any()
        self.forms = min((first.forms for first in self.firsts), key=lambda forms: forms.linear)
        self.data, self.iterative = StagedData(plan, self.moments, stack), False
        self.equation = StagedEquation(self.data, self.firsts, self.prefix, reserved)
        self.controls = (SlottedDevices if problem.devices else SlottedField)(self.equation, problem)
        self.aims: dict[str, Aim] = {}
        for key, aim in self.firsts[0].aims.items():
            with mistakes.at(key):
                self.aims[key] = StagedAim(self.controls, aim.stated)
        mistakes.raise_any()
        self.totals = control_rows(self.controls, problem)
        self._check_aims()

    def _require_small_field(self) -> None:
        problem, plan, space = self.problem, self.plan, vertex_space(self.problem.mesh)
        cases, d = len(plan.names), problem.mesh.topological_dimension
        size = space.dim() * (plan.steps * cases if plan.in_time else cases ** (2 - problem.per_case))
        most = (MOST_IN_TIME if plan.in_time else MOST_SHARED)[d]
        if size > most and not (problem.devices or problem._simulated):
            what = "steps times cases" if plan.in_time else "cases" + " squared" * (not problem.per_case)
            raise InputError(
                f"{'time' if plan.in_time else 'case'}: a control field in {d}D takes at most {most} vertices times "
                f"{what}, and this has {size}. Use fewer, or devices, which have no such limit"
            )

    def _bytes(self, stack: Stack) -> float:
        """About what this rank holds for the stages. Data that vary and other quantities' rows are no streams."""
        first, vertices = self.firsts[0], len(self.firsts[0].data.mass)
        if not stack.streams:
            return 8.0 * COPIES * stack.count * vertices
        each = (STREAMED_COPIES + VARYING * len(first.data.readers())) * vertices
        first.enter()
        each += PER_ENTRY * sum(rows.nnz + rows.shape[0] for rows in (aim.measure.tangent() for aim in first.others))
        return 8.0 * (each * stack.count + min(BASIS, stack.count) * len(self.problem.devices) * vertices)

    def starting_state(self, right: Array, wished: Array) -> Array:
        if self.plan.in_time and not self.equation.linear:
            with suppress(Breakdown):
                return self.equation.state_of(right, self.equation.first_guess())
        return thinned(self.comm, super().starting_state(right, wished))

    def _system(self, control: Control, observed: Array, mass: Array) -> Condensed | Reduced:
        if self.data.stack.streams and not self.problem.devices:
            return cast(Condensed, _NoSystem())
        return super()._system(control, observed, mass)

    def _measure(self, control: Control) -> None:
        super()._measure(control)
        self.conflict = self.conflict or ("" if self.problem._simulated else self._broken_start())

    def _broken_start(self) -> str:
        """In words, a limit that the initial state breaks. A rate and an outflow have no value there."""
        limits = [
            aim
            for aim in self.aims.values()
            if isinstance(aim.stated, Limit) and aim.stated.of not in ("rate", "outflow")
        ]
        for aim in limits:
            for case in np.flatnonzero(self.plan.holds_start(aim.stated)):
                own, name = self.firsts[case].aims[aim.key], self.plan.names[case]
                self.firsts[case].enter()
                fields = {"state": self.equation.initial[case], "control": own.data.rest, "strengths": np.zeros(0)}
                if (
                    excess := own.excess(*own.beyond(own.values(fields)))
                ) > AT_START * aim.gain * self.first_units.state:
                    subject = "a state bound" if aim.key == "state_bounds" else repr(aim.stated.name)
                    where = f" in the case {name!r}" * bool(name)
                    advice = "`when` can let a limit begin later"
                    return f"the initial state already breaks {subject} by {excess:.4g}{where}; {advice}"
        return ""

    def aim(self, key: str) -> StagedAim:
        return cast(StagedAim, self.aims[key])
