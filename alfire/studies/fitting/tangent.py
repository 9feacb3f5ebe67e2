"""The derivative of a simulated state in the unknown parameters, from the tangent equation `K dy = -dR/dp`.

`K` is the Jacobian of all stages, with the factors that the model has. `dR/dp` is taken at a fixed state:

- UFL differentiates the weak forms, the Dirichlet values and the initial state in their Constants.
- The *rates* of those Constants, the stage values of data in time, and the given strengths are plain numbers that
  follow from the parameters by formulas. They are differenced centrally, which needs no solve.
- So are the two terms that no form states: the contacts' flux and the stored heat.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np

from alfire.discretisation.contacts import Contacts
from alfire.discretisation.model import Model
from alfire.discretisation.stages.averages import AT_START
from alfire.discretisation.stages.capacity import Capacity
from alfire.discretisation.stages.stage import Stage
from alfire.inputs.expressions import ParametricNumber
from alfire.mesh.integrals import Assembler
from alfire.statement.clock import depends_on_time, terminals
from alfire.statement.equation import Dirichlet, Operator, coefficient, has_state
from alfire.statement.parameters import parameters_in
from alfire.statement.problem import Problem
from alfire.statement.stage_checks import stated_data
from alfire.statement.time_functions import present_value
from alfire.studies.fitting.symbolic import derivative, switching
from alfire.studies.fitting.unknowns import RELATIVE_STEP, Unknowns
from alfire.support.aliases import Expression
from alfire.support.parallel import Array

SIGNS = (1, -1)  # of the two shifts of a central difference


def beyond_the_tangent(model: Model) -> dict[str, str]:
    """Return the parameters whose effect `Tangent` would miss in part, each with the place where it stands."""
    places: dict[str, str] = {}
    for case in model.stages.cases:
        problem, data = case.averages.stated, stated_data(case.averages.stated)
        in_equation = [value for key, value in data.items() if key not in ("capacity", "latent", "devices")]
        uses: dict[str, Any] = {
            "a comparison": list(switching(in_equation)),
            "a device's profile, gain or pattern": [[d.profile, d.gain, d.pattern] for d in problem.devices],
            "the given control field": problem.control_bounds,
        }
        if isinstance(problem.operator, Operator):
            coefficients = problem.operator.coefficients(problem.mesh)
            # These schemes are fitted at a typical state, which the Dirichlet values may decide.
            conditions = data["bcs"] if has_state(coefficients["diffusion"]) else []
            if case.forms.has_supg or case.equation.upwind_diffusion is not None:
                uses["the stabilisation of the flow"] = [coefficients, conditions]
            if case.forms.laminate is not None:
                uses["a diffusion that jumps within cells"] = [coefficients["diffusion"], conditions]
        places |= {name: place for place, used in uses.items() for name in parameters_in(used)}
        gains = [device.gain for device in problem.devices if isinstance(device.gain, ParametricNumber)]
        places |= {name: "a device's gain" for gain in gains for name in gain.formula.names}
    return places


class Tangent:
    """The tangent equation of a simulation. All methods are collective.

    Args:
        model: the simulation, assembled for the parameters' `values`.
        problem: that simulation as it was stated, whose strengths and initial states still have their formulas.
    """

    def __init__(self, model: Model, problem: Problem, unknowns: Unknowns, values: Array) -> None:
        self.model, self.unknowns, self.values = model, unknowns, values
        self.states = model.stages.split(model.equation.user_state(model.uncontrolled_state))
        model.equation.linearise(model.uncontrolled_state)
        stated = problem.each_case()
        self.cases = [_CaseTangent(*pair, unknowns, values) for pair in zip(model.stages.cases, stated)]

    def solve(self, index: int) -> tuple[Array, Array]:
        """Return the derivatives in one parameter of all stages' states and of the initial states, at all nodes."""
        model, grid, stages, free = self.model, self.model.grid, self.model.stages, self.model.first.data.free
        for case in self.cases:
            case.choose(index)
        initial = np.array([case.initial(state) for case, state in zip(self.cases, stages.initial)])  # steady: none
        changes = np.array([self.cases[grid.case[n]].dirichlet(stages[n], n) for n in range(grid.count)])
        rows = np.empty((grid.count, len(free)))
        for number, stage in enumerate(stages):
            case = self.cases[grid.case[number]]
            rows[number] = case.steady_rows(stage, number, self.states[number], changes[number])
            if grid.in_time:
                rows[number] += self._storage(case, number, changes, initial)[free] * ~stage.equation.imposed
        solution = stages.split(model.equation.solver.solve(-(grid.weight[:, None] * rows).ravel()))
        for number in range(grid.count):
            changes[number, free] = solution[number]
        return changes, initial

    def _storage(self, case: "_CaseTangent", number: int, changes: Array, initial: Array) -> Array:
        """Return the derivative of a stage's storage term, for the known `changes` of the states."""
        grid, stages = self.model.grid, self.model.stages
        first = grid.step_start(number)

        def stored(capacity: Capacity, shift: float) -> Array:
            def shifted(stage: int | None) -> Array:
                if stage is None:
                    return stages.initial[grid.case[number]] + shift * initial[grid.case[number]]
                return self.states[stage] + shift * changes[stage]

            terms = [(factor, shifted(other)) for other, factor in grid.rate_stencil(number)]
            return capacity.stored(shifted(first), terms)

        return case.difference(lambda sign: stored(case.capacity(stages[number], sign), sign * case.step))


class _CaseTangent:
    """The derivatives of one case's data in the parameter that was last chosen.

    A stage's `number` counts through all cases, or is AT_START.

    Attributes:
        rates: the derivative of each Constant or placeholder that depends on any unknown.
        step: the shift of the parameter in a central difference.
    """

    def __init__(self, case: Stage, stated: Problem, unknowns: Unknowns, values: Array) -> None:
        self.case, self.stated, self.unknowns, self.values = case, stated, unknowns, values
        names, forms, problem = set(unknowns.names), case.forms, case.problem
        leaves = dict.fromkeys(terminals([forms.residual, stated_data(problem)]))
        self.constants = [leaf for leaf in leaves if parameters_in(leaf) & names]
        self.placeholders = [each for each, _ in case.averages.placeholder_values if case.averages.parameters & names]
        self.rates = {
            leaf: fd.Function(leaf.function_space()) if isinstance(leaf, fd.Function) else fd.Constant(0.0)
            for leaf in [*self.constants, *self.placeholders]
        }
        self.change = fd.Function(forms.space.function_space)
        residual = derivative(forms.residual, self.rates | {forms.state: self.change})
        self._residual = Assembler(residual)
        self._dirichlet = [
            (forms.space.facet_mass(each.on) > 0, self._of_field(each.value))
            for each in problem.conditions
            if isinstance(each, Dirichlet)
        ]
        self._moves_capacity = problem.time is not None and self._moves(problem.whole_capacity)

    def _moves(self, value: Any) -> bool:
        return any(leaf in self.rates for leaf in terminals(value))

    def _of_field(self, value: Any) -> Expression | None:
        """Return the derivative of a field, or None if it depends on no unknown."""
        field = coefficient(self.case.problem.mesh, value)
        return derivative(field, self.rates) if self._moves(field) else None

    def choose(self, index: int) -> None:
        """Compute the rates for the parameter `index`."""
        self.index, self.step = index, RELATIVE_STEP * self.unknowns.sizes(self.values)[index]
        self._shifted: dict[object, Any] = {}
        for constant, rate in zip(self.constants, self._slope(lambda _: [c.dat.data_ro[0] for c in self.constants])):
            self.rates[constant].assign(rate)
        self._strengths = self._slope(self._stage_strengths)
        self._in_time = self._slope(self._stage_values) if self.placeholders else np.zeros(0)

    def _slope(self, function: Callable[[Array], Any]) -> Array:
        return self.unknowns.slope(function, self.values, self.index)

    def _stage_values(self, _: Array) -> Array:
        """Return the values of all placeholders, with a row for each stage and a last one for the time 0."""
        averages = self.case.averages.renewed()
        stages = [*range(averages.grid.stages_per_case), AT_START]
        return np.array([np.hstack([values(stage) for _, values in averages.placeholder_values]) for stage in stages])

    def _stage_strengths(self, values: Array) -> Array:
        """Return the devices' strengths, with a row for each stage and a last one for the time 0."""
        averages = self.case.averages.renewed() if self.case.averages.mean_strengths else self.case.averages
        grid = averages.grid
        averages.set_stage(AT_START)
        at_start = [present_value(self.unknowns.number(device.strength, values)) for device in self.stated.devices]
        strengths = np.tile(at_start, (grid.stages_per_case + 1, 1))
        strengths[:AT_START] *= averages.mean_patterns[grid.interval_in_case[: grid.stages_per_case]]
        strengths[AT_START] *= self.case.groups.present_patterns()[self.case.groups.of_device]
        for device, means in averages.mean_strengths.items():
            in_stages = means[grid.interval_in_case[: grid.stages_per_case]]
            strengths[:AT_START, device] = in_stages + averages.strength_shifts[:, device]
        return strengths

    def _enter(self, stage: Stage, number: int) -> int:
        """Set the data and their rates to those of a stage. Return its row in the tables of this case."""
        row, first = number if number == AT_START else self.case.averages.grid.index_in_case[number], 0
        stage.enter()
        for placeholder in self.placeholders:
            size = len(placeholder.dat.data_ro)
            self.rates[placeholder].dat.data_wo[:], first = self._in_time[row, first : first + size], first + size
        return row

    def dirichlet(self, stage: Stage, number: int) -> Array:
        """Return the derivative of a stage's Dirichlet values, which is 0 at the free nodes."""
        self._enter(stage, number)
        change = np.zeros(self.case.forms.space.local_size)
        for nodes, value in self._dirichlet:
            change[nodes] = 0.0 if value is None else self.case.forms.space.interpolate(value)[nodes]
        return change

    def steady_rows(self, stage: Stage, number: int, state: Array, change: Array) -> Array:
        """Return the derivative of a stage's steady residual at a `state`, with a `change` of its Dirichlet values."""
        row, forms, equation = self._enter(stage, number), stage.forms, stage.equation
        forms.state.dat.data_wo[:], self.change.dat.data_wo[:] = state, change
        rows = self._residual()
        if equation.apply_upwind_diffusion is not None:
            rows = rows + equation.apply_upwind_diffusion(change)
        if stage.problem.contacts:
            key = number if depends_on_time([stage.problem.contacts, stage.problem.operator]) else None

            def flux(sign: int) -> Array:
                contacts = self._kept(("contacts", key, sign), lambda: Contacts(stage.problem, forms.space))
                return contacts.apply(state + sign * self.step * change)

            rows = rows + self.difference(flux)
        rows = rows[stage.data.free] * ~equation.imposed
        return rows - stage.device_loads @ self._strengths[row] if stage.problem.devices else rows

    def initial(self, state: Array) -> Array:
        """Return the derivative of the initial `state`. A periodic problem makes no use of it."""
        case, time, stated_time = self.case, self.case.problem.time, self.stated.time
        assert time is not None and stated_time is not None
        change, free = self.dirichlet(case, AT_START), case.data.free
        if time.starts("steady"):
            rows = self.steady_rows(case, AT_START, state, change)
            case.equation.linearise(state[free])
            change[free] = -case.equation.solver.solve(rows)
        elif isinstance(stated_time.initial, float):
            change[free] = self._slope(lambda values: self.unknowns.number(stated_time.initial, values))
        elif not time.starts("periodic") and (field := self._of_field(time.initial)) is not None:
            change[free] = case.forms.space.interpolate(field)[free]
        return change

    def capacity(self, stage: Stage, sign: int) -> Capacity:
        """Return a stage's capacity within `difference`."""
        if not self._moves_capacity:
            return stage.capacity
        return self._kept((id(stage.capacity), sign), lambda: Capacity(stage.equation))

    def _kept(self, key: object, make: Callable[[], Any]) -> Any:
        if key not in self._shifted:
            self._shifted[key] = make()
        return self._shifted[key]

    def difference(self, function: Callable[[int], Array]) -> Array:
        """Return the central difference of a function of the shift's sign, with the present data shifted by `step`."""
        results = []
        for sign in SIGNS:
            with self._shifted_data(sign * self.step):
                results.append(function(sign))
        return (results[0] - results[1]) / (2 * self.step)

    @contextmanager
    def _shifted_data(self, shift: float) -> Iterator[None]:
        before = {leaf: leaf.dat.data_ro.copy() for leaf in self.rates}
        try:
            for leaf, rate in self.rates.items():
                leaf.dat.data_wo[:] = before[leaf] + shift * rate.dat.data_ro
            yield
        finally:
            for leaf, values in before.items():
                leaf.dat.data_wo[:] = values
