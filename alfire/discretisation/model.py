"""Assembles a `Problem` on its mesh, for all cases and time steps."""

from collections.abc import Iterator
from functools import cached_property
from typing import cast

import numpy as np
from firedrake.petsc import PETSc

from alfire.core.controls import Control, DeviceControl
from alfire.core.scaling import Scaling
from alfire.discretisation import scales
from alfire.discretisation.controls import Controls, FieldControls
from alfire.discretisation.device_controls import DeviceControls
from alfire.discretisation.device_notices import device_notices
from alfire.discretisation.hierarchy import prolongations
from alfire.discretisation.insulated import Insulated
from alfire.discretisation.model_quantity import Margins, ModelQuantity
from alfire.discretisation.quantities.stage_quantity import BETWEEN_NODES, StageQuantity
from alfire.discretisation.reuse import Reuse
from alfire.discretisation.stages.data import StackedData
from alfire.discretisation.stages.equation import StackedEquation
from alfire.discretisation.stages.grid import StageGrid
from alfire.discretisation.stages.stage import Stage
from alfire.discretisation.stages.stages import Stages, assemble_cases
from alfire.discretisation.state_equation import SINGULAR, StateEquation
from alfire.discretisation.terms import terms_of
from alfire.discretisation.thin import ThinFeature, small_balls, thin_features
from alfire.discretisation.totals import totals_of
from alfire.discretisation.undershoots import Scheme, Undershoots
from alfire.linalg.choice import backends
from alfire.linalg.condensed import Condensed
from alfire.linalg.reduced import Reduced
from alfire.mesh.record import mesh_record
from alfire.statement.parameters import Parameters
from alfire.statement.problem import Problem
from alfire.statement.quantities import Limit
from alfire.statement.settings import Settings
from alfire.statement.stage_checks import stated_data
from alfire.support import vectors
from alfire.support.errors import Breakdown, ErrorCollector, InputError, NoState
from alfire.support.parallel import Array, anywhere, largest, total

# An initial state may break a limit by this fraction of the state's scale, which is the solver's usual tolerance.
INITIAL_TOLERANCE = 1e-6


class _NoSystem:
    """Stands in for the linear solver if a control field is only simulated by time stepping. It solves no systems."""

    name, systems, iterations = "marching", 0, 0
    backend = property(lambda self: self)


class Model:
    """The assembled problem, in the user's units. A steady problem without cases is a model of one stage.

    `Formulation` turns a model into the solver's nondimensional problem. Construction is collective. In a sweep,
    `reuse` has the parts of the last model that this one can take over.

    Attributes:
        stages: the discretisation of each stage: a steady case, or a Runge-Kutta stage of a time step.
        data, equation, controls: the nodal data, the state equation and the control of all stages together.
        first: the first case at time 0.
        quantities: every goal, limit and probe, by its key.
        with_terms: the quantities that are neither probes nor part of the tracking term or the state bounds.
        totals: the limits and costs on the control alone.
        uncontrolled_state: the state under the admissible control nearest to 0, at the free nodes.
        failure: a message if the uncontrolled state cannot be found, or "".
        conflict: a message if the problem is evidently infeasible without a solve, or "".
        insulated: the pure Neumann components, or None.
        sizes, initial_scaling: the problem's typical magnitudes, and the scaling that they suggest before the control's
            costs are considered.
        stiffness: an estimate of the effort that is needed for each unit of change in the state.
        margins: the amounts by which the solver tightens the stated lower and upper state bound.
        kept_bounds: the state bounds, tightened by those or by their limits' margins.
        undershoots: the amounts by which the limits on the state are relaxed for SUPG's undershoots and overshoots.
        monotone: the same problem, discretised with upwinding. Both are None until `allow_undershoots` is called.

    Raises:
        InputError: for an error in the input that shows only on the mesh.
        NoRoom: if there is not enough memory.
    """

    @PETSc.Log.EventDecorator("alfire assemble")
    def __init__(self, problem: Problem, settings: Settings | None = None, reuse: Reuse | None = None) -> None:
        self.problem, self.settings, self.comm = problem, settings or Settings(), problem.mesh.comm
        self.grid = StageGrid(problem)
        cases = assemble_cases(problem, self.grid, self.settings, reuse)
        self.parameters = Parameters(problem.beta, [stated_data(case.averages.stated) for case in cases])
        self._join(cases, reuse)

    def at(self, **values: float) -> "Model":
        """Give `beta` or other parameters new values, and return this model.

        Only the parts that depend on the values are reassembled. A new `beta` needs no assembly, and keeps the
        factorisations. The present values are in `parameters`; `problem` keeps the `beta` that was stated.
        """
        self.parameters = self.parameters.assigned(values)
        if names := values.keys() - {"beta"}:
            for name in ("fixed_excess", "thin_features"):
                vars(self).pop(name, None)
            self._join([case.with_parameters(names, self.settings) for case in self.stages.cases])
        return self

    def _join(self, cases: list[Stage], reuse: Reuse | None = None) -> None:
        """Build all stages from the cases at time 0, and then the equation, control, quantities and scales."""
        self.stages = stages = Stages(self.problem, self.grid, cases, self.settings)
        self.first, self.space = stages.first, stages.space
        self.space.release_search()
        self.data = StackedData(stages)
        is_single = self.grid.count == 1
        self.equation: StateEquation = self.first.equation if is_single else StackedEquation(self.data, self.settings)
        self.controls: Controls = (DeviceControls if self.problem.devices else FieldControls)(self.data, self.equation)
        if reuse is not None:
            responses = self.controls.responses if isinstance(self.controls, DeviceControls) else None
            reuse.exchange([case.equation for case in stages.working_cases], self.equation, responses)
        self.quantities, errors = dict[str, ModelQuantity](), ErrorCollector()
        for key, quantity in self.first.quantities.items():
            with errors.at(key.removesuffix(BETWEEN_NODES)):
                self.quantities[key] = ModelQuantity(stages, quantity.stated)
        errors.raise_any()
        self.with_terms = [quantity for quantity in self.quantities.values() if quantity.gives_terms]
        self._measure()
        # The "paper" schedule and the gradient start (see docs/method.md) are defined for the unscaled lumped masses.
        may_scale = is_single and self.settings.schedule == "fast" and self.settings.start == "interior"
        # At each free node, the factor of at least 1 on the global scale of the state bounds' multiplier.
        self.diagonal_scaling: Array | float = 1.0
        self.is_diagonally_scaled = may_scale and self._set_diagonal_scaling()
        self.margins: Margins = (0.0, 0.0)
        self.kept_bounds = self.data.state_bounds
        self.undershoots: Undershoots | None = None
        self.monotone: Model | None = None
        self._scaled_to: tuple[float, float, Array] | None = None
        self._condensed: Condensed | None = None

    @property
    def beta(self) -> float:
        """The current weight of the control's L1 cost."""
        return self.parameters.beta

    @property
    def limits(self) -> list[ModelQuantity]:
        """All limits. The first is that of the `state_bounds`, even if there are none."""
        return [self.quantities[limit.key] for limit in self.problem.all_limits]

    @property
    def probes(self) -> list[ModelQuantity]:
        """All probes."""
        return [self.quantities[probe.key] for probe in self.problem.keyed("probe")]

    def between_nodes(self, limit: ModelQuantity) -> ModelQuantity | None:
        """Return the quantity that holds a limit on the state between the nodes, or None if none is needed."""
        between = self.quantities.get(limit.key + BETWEEN_NODES)
        return between if between in self.with_terms else None

    def replace_parts(self, parts: dict[str, list[StageQuantity]]) -> None:
        """Replace the `parts` of some quantities, by key, with the same quantities at other places. Collective."""
        for key, quantity_parts in parts.items():
            self.quantities[key].replace_parts(quantity_parts)
        self.with_terms = [quantity for quantity in self.quantities.values() if quantity.gives_terms]
        if self.insulated is not None:
            self.insulated.find_free_constants(self.with_terms)

    @cached_property
    def thin_features(self) -> list[ThinFeature]:
        """The layers, sources and devices of all cases that are thinner than the cells. Collective at first use."""
        features: list[ThinFeature] = []
        for case in self.stages.working_cases:
            case.enter()
            features += [*thin_features(case.forms), *small_balls(case.data, case.quantities.values())]
        return features

    @property
    def notices(self) -> list[str]:
        """Warnings about likely mistakes in the problem's statement."""
        notices = [text for case in self.stages.cases for text in case.forms.radiation.notices(case.data.typical)][:1]
        if notices and np.isclose(self.stages.cases[0].forms.radiation.zero or 0.0, self.problem.units.absolute_zero):
            notices = []  # the state's unit says that the fourth power is taken of the right number
        if self.problem.sensors is not None and self.problem.sensors.are_only_for_fit:
            notices.append("the sensors' readings have times or cases, so only `fit` compares the state with them")
        if mesh_record(self.problem.mesh).is_revolved and not self.problem.axisymmetric:
            notices.append(
                "the mesh's elements are axisymmetric, but `mesh.axisymmetric` is not set, so it is taken as a plane"
            )
        return notices + device_notices(self.stages)

    def _measure(self) -> None:
        """Compute the uncontrolled state and the problem's scales, and detect infeasibility that needs no solve."""
        equation, controls, control = self.equation, self.controls, self.controls.scaled(Scaling(), self.beta)
        try:
            self.insulated = Insulated(controls, self.with_terms) if equation.null_space else None
        except Breakdown:
            raise InputError(SINGULAR) from None
        self.conflict = self.insulated.conflict(control) if self.insulated else ""
        near_target, load = equation.near_target(), control.load(control.weights * control.baseline)
        self.failure, effort = "", 0.0
        try:
            if self.insulated:
                self.uncontrolled_state, effort = self.insulated.uncontrolled_state(load, near_target)
            else:
                self.uncontrolled_state = equation.find_state(load)
        except NoState as error:
            control_name = "given strengths" if self.problem.is_simulation else "starting control"
            self.failure = f"the state equation has no solution for the {control_name}: {error.reason()}"
            self.uncontrolled_state = np.zeros_like(near_target)
        if of_strengths := [
            quantity for quantity in self.quantities.values() if quantity.stated.observable.of_strengths
        ]:
            strength = scales.strength_for_unit_state(controls, self.uncontrolled_state, near_target)
            for quantity in of_strengths:
                quantity.set_gain(strength * (largest(self.comm, np.abs(quantity.first.functional.on_control)) or 1.0))
        terms = [
            term
            for quantity in self.with_terms
            for term in terms_of(quantity, controls, Scaling(), self.uncontrolled_state)
        ]
        self.sizes = scales.measure(controls, control, terms, self.uncontrolled_state, near_target, effort)
        self.initial_scaling = scaling = scales.initial_scaling(controls, self.sizes, self.uncontrolled_state)
        self.stiffness = max(scaling.control_volume / self.sizes.gain, self.sizes.conductance)
        for quantity in self.with_terms:
            quantity.fit_gain(scaling.state)
        self.totals = totals_of(controls, scaling.state, min(self.stiffness * scaling.state, scaling.effort))
        if not (self.conflict or self.problem.is_simulation):
            self.conflict = self._initial_conflict()

    def broken_at_start(self, limit: ModelQuantity) -> Iterator[tuple[str, StageQuantity, dict[str, Array], float]]:
        """Yield each case whose initial state violates a limit: its name, quantity, fields and violation."""
        for number in np.flatnonzero(self.grid.holds_start(limit.stated) & limit.stated.observable.has_initial_value):
            case = self.stages.cases[number]
            case.enter()
            fields = {"state": self.stages.initial[number], "control": case.data.baseline, "strengths": np.zeros(0)}
            part = case.quantities[limit.key]
            violation = part.violation(*part.signed_violations(part.values(fields)))
            if violation > INITIAL_TOLERANCE * self.scale_of(limit):
                yield self.grid.case_names[number], part, fields, violation

    def _initial_conflict(self) -> str:
        """Return a message if an initial state violates a limit, or ""."""
        for limit in self.limits:
            for name, _, _, violation in self.broken_at_start(limit):
                subject = self.problem.units.state_bound if limit.key == "state_bounds" else repr(limit.stated.name)
                where, advice = f" in the case {name!r}" * bool(name), "`when` can let a limit begin later"
                return (
                    f"the initial state already breaks {subject} by "
                    f"{self.problem.amount(violation, limit.stated)}{where}; {advice}"
                )
        return ""

    def _set_diagonal_scaling(self) -> bool:
        """Enlarge the scales of the multiplier and the control at the tiny cells of a graded mesh.

        Returns:
            Whether any scale was changed, on any rank.
        """
        data, free = self.data, self.data.free
        factors = [scales.diagonal_scaling(self.comm, data.mass[free], np.inf)]
        if isinstance(self.controls, FieldControls):
            max_factors = np.maximum(*map(np.abs, data.control_bounds))[free]
            max_factors = max_factors / scales.with_control_scale(self.initial_scaling, self.sizes, 0, 0).control
            factors.append(scales.diagonal_scaling(self.comm, data.coupling[free], max_factors))
        if not anywhere(self.comm, [np.any(factor != 1) for factor in factors]):
            return False
        self.diagonal_scaling = factors[0]
        if isinstance(self.controls, FieldControls):
            self.controls.set_diagonal_scaling(factors[1])
        return True

    def scale_of(self, quantity: ModelQuantity) -> float:
        """Return the typical size of a quantity's values, in the user's units."""
        return quantity.gain * self.initial_scaling.state

    @property
    def default_scaling(self) -> Scaling:
        """The scaling that the problem's data suggest."""
        return scales.with_control_scale(
            self.initial_scaling, self.sizes, self.beta + self.controls.sizing, self.problem.alpha
        )

    @cached_property
    def fixed_excess(self) -> Array:
        """The unavoidable violation of the state bounds at each node.

        At a Dirichlet node this is the violation by the prescribed value. Elsewhere it is half the amount by which the
        lower bound exceeds the upper one.
        """
        data, (lower, upper) = self.data, self.data.state_bounds
        excess = np.maximum(data.fixed_state - upper, lower - data.fixed_state)
        return vectors.compact(np.maximum(vectors.where(data.fixed, excess, (lower - upper) / 2), 0.0))

    def set_margins(self, margins: Margins) -> None:
        """Tighten the lower and the upper state bound by these amounts, which may differ by node, in later solves."""
        self.margins = margins
        self.kept_bounds = self.data.state_bounds[0] + margins[0], self.data.state_bounds[1] - margins[1]

    def tighten_limits(self, margins: dict[str, Margins]) -> None:
        """Tighten the two bounds of some limits, by key, by two numbers each in later solves."""
        for key, quantity in self.quantities.items():
            quantity.set_margins(margins.get(key.removesuffix(BETWEEN_NODES), (0.0, 0.0)))
        self.kept_bounds = self.data.tightened_state_bounds(margins)

    @property
    def point_limits(self) -> list[ModelQuantity]:
        """The limits on the state's value at given points."""
        stated = ((quantity, quantity.stated) for quantity in self.with_terms)
        return [q for q, s in stated if isinstance(s, Limit) and s.is_state and s.at is not None and s.take == "each"]

    def allow_undershoots(self, monotone: "Model") -> None:
        """Relax the limits on the state by SUPG's undershoots. `monotone` is the same problem with upwinding."""
        supg, upwind = (
            Scheme(model.controls, model.uncontrolled_state, bool(model.failure)) for model in (self, monotone)
        )
        self.monotone = monotone
        self.undershoots = Undershoots(
            supg, upwind, self.point_limits, lambda: self.kept_bounds, self.sizes.demanded_change
        )

    def adjoint_at_controls(self, adjoint: Array) -> Array:
        """Return `B^T adjoint` at all local nodes. It differs from the adjoint only under SUPG."""
        free = self.data.free
        return vectors.put(vectors.copy_of(adjoint), free, self.equation.stencil.at_controls(adjoint[free]))

    def direct_switching(self, fields: dict[str, Array]) -> Array | float:
        """Return the part of the switching function that does not pass through the state.

        This is the derivative of the Lagrangian through quantities that depend on the control directly, such as an
        outflow. The model must have one stage. Collective.
        """
        direct = [quantity for quantity in self.with_terms if quantity.first.sees_control]
        return sum(total(self.comm, fields[q.key]) * q.first.functional.on_control for q in direct)

    def rescale(self, scaling: Scaling, origin: Array) -> None:
        """Bring the equation to a scaling in which `y = 0` is the state `origin`. Collective.

        The factorisations are kept if nothing changes.
        """
        before = self._scaled_to
        if before is None or before[:2] != (scaling.state, scaling.effort) or anywhere(self.comm, before[2] != origin):
            self._condensed, self._scaled_to = None, (scaling.state, scaling.effort, origin)
            self.equation.rescale(origin, scaling.state, scaling.effort)

    def linear_system(self, control: Control, observed: Array, mass: Array) -> Condensed | Reduced:
        """Return the solver for the linear systems of the Newton and interior-point steps.

        Args:
            control: the solver's control.
            observed: the scaled weights of the tracking term at the free nodes.
            mass: the weights of the state bounds' multiplier at the free nodes.
        """
        if isinstance(control, DeviceControl):
            return Reduced(control.responses, observed)
        if self.stages.stack.uses_blocks:
            return cast(Condensed, _NoSystem())
        if self._condensed is None:
            stencil, null_space, prefix = self.equation.stencil, self.equation.null_space, self.settings.prefix
            iterative = self.first.iterative and self.grid.count == 1
            levels = (
                prolongations(self.space.function_space, self.data.free)
                if iterative and self.space.degree == 1
                else None
            )
            # Multigrid's sweeps may diverge under SUPG, whose matrix has positive entries off the diagonal.
            falls_back = self.settings.linear_solver == "auto" or self.first.forms.has_supg
            chain = backends(stencil, levels, prefix, falls_back=falls_back)
            weights = mass, np.maximum(mass, control.weights) if (control.weights > mass).any() else mass
            pinned_nodes = None if null_space is None else null_space.pinned_nodes
            self._condensed = Condensed(stencil, weights, chain, prefix, pinned_nodes)
        return self._condensed
