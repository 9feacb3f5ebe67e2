"""An estimate of the optimal objective without discretisation error, with its uncertainty and cell error indicators.

`docs/accuracy.md` explains the method. A solution's `fields` are those of `Formulation.fields`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from time import perf_counter

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from alfire.discretisation.estimate.bounds import Bounds, Excess
from alfire.discretisation.estimate.finer import FinerModel
from alfire.discretisation.estimate.quantities import FinerQuantity, QuantityEstimate
from alfire.discretisation.estimate.remainder import Change, Remainder
from alfire.discretisation.formulation import Formulation
from alfire.discretisation.model import Model
from alfire.discretisation.model_quantity import ModelQuantity
from alfire.discretisation.quantities.peaks import side_violations
from alfire.discretisation.quantities.stage_quantity import BETWEEN_NODES, StageQuantity
from alfire.mesh.elements import by_cell, function
from alfire.mesh.integrals import assemble, integrate
from alfire.statement.equation import coefficient
from alfire.statement.quantities import Limit
from alfire.support.aliases import Expression
from alfire.support.parallel import Array, gathered, largest, total

# The fractions that count as uncertain: of the gain from a control that is not restricted to degree 1, and of the cost
# of keeping the bounds between the vertices.
CONTROL_SHARE, BETWEEN_SHARE = 0.5, 0.75
# The fraction that counts as uncertain of the change in the objective due to the upwind scheme's artificial diffusion.
UPWIND_SHARE = 0.25
# The fraction that counts as uncertain of the work of `Laminate.uncertain_part`.
LAMINATE_SHARE = 1.0
# If the kinks make up all of a simulation's error, the worst one's indicator is this multiple of the greatest energy.
KINK_WEIGHT = 10.0
STATE_ENERGY, ADJOINT_ENERGY, SHIFT, COST, GAIN, QUADRATURE, WORK = range(7)  # the rows of `_cell_integrals`


@dataclass(frozen=True)
class Assessment:
    """The result of an error estimate, in the user's units.

    Attributes:
        objective: the estimated optimum without discretisation error.
        uncertainty: the uncertainty of `objective`.
        state_violation: the greatest violation of any limit on the state by the finer state, or 0.
        state_shift: the greatest change of the state under the finer model where a limit is active.
        error_indicator: each owned cell's contribution to `uncertainty`.
        excess: the violation of the limits in each owned cell.
        margins: by how much the lower and the upper state bound should be tightened at each owned vertex.
        quantity_estimates: by key, the estimates for the goals and limits other than integrals of squares and state
            bounds.
        excesses: by key, the signed violation of every limit.
        sides: for elements of degree 2, by key, every limit's signed violation of its lower and of its upper bound.
        state_error: the greatest change of the state under the finer model, between the nodes too, plus `kink_error`.
        kink_error: the greatest error of the state within a cell in which the diffusion jumps. No degree shows it.
        energies: each owned cell's contribution to the energy of the state's error.
    """

    objective: float
    uncertainty: float
    state_violation: float
    state_shift: float
    error_indicator: Array
    excess: Array
    margins: tuple[Array, Array]
    quantity_estimates: dict[str, QuantityEstimate]
    excesses: dict[str, float]
    sides: dict[str, Array]
    state_error: float
    kink_error: float
    energies: Array


class Estimator:
    """Estimates the discretisation error of solutions on one mesh. Construction is collective.

    Attributes:
        seconds: the time that construction took.
    """

    @PETSc.Log.EventDecorator("alfire estimate")
    def __init__(self, model: Model) -> None:
        self.model, self.data, self.comm = model, model.first.data, model.comm
        began = perf_counter()
        self.finer = FinerModel(model)
        self.bounds, self._remainder = Bounds(self.finer), Remainder(self.finer)
        problem = self.finer.problem
        self._stated = {
            entry.key: entry for entry in [*problem.all_goals, *problem.all_limits, *problem.keyed("probe")]
        }
        self._quantities: dict[StageQuantity, FinerQuantity] = {}
        self.cells = fd.FunctionSpace(self.finer.mesh, "DG", 0)
        self.seconds = perf_counter() - began

    def finer_quantity(self, quantity: ModelQuantity) -> FinerQuantity:
        """Return a goal, a limit or a probe on the finer model, at the quantity's present places."""
        if quantity.first not in self._quantities:
            stated = replace(self._stated[quantity.key.removesuffix(BETWEEN_NODES)], key=quantity.key)
            self._quantities[quantity.first] = FinerQuantity(self.finer, quantity, stated)
        return self._quantities[quantity.first]

    def _goals_and_limits(self) -> tuple[list[FinerQuantity], list[FinerQuantity]]:
        """Return the goals that are integrals of squares, and all other goals and limits but the state bounds."""
        model = self.model
        chosen = [model.quantities[goal.key] for goal in model.problem.all_goals if np.any(goal.weight)]
        chosen += filter(None, (model.between_nodes(q) if q.stated.is_at_nodes else q for q in model.limits))
        quantities = list(map(self.finer_quantity, chosen))
        return [q for q in quantities if q.is_integral], [q for q in quantities if not q.is_integral]

    @PETSc.Log.EventDecorator("alfire estimate")
    def assess(self, formulation: Formulation, fields: dict[str, Array], *, tracking: bool = True) -> Assessment:
        """Solve the finer model's state and adjoint equations for a solution's `fields`, and estimate the error.

        Without `tracking`, only the limits' multipliers load the adjoint, as in a proof of infeasibility. Collective.
        """
        finer, data, comm, beta = self.finer, self.data, self.comm, formulation.model.beta
        duals, adjoint = data.mass * fields["multiplier"], fields["adjoint"] * ~data.imposed
        if not tracking:
            adjoint = self._adjoint_of_limits(duals, fields)
        y = finer.state(fields["control"], fields["strengths"], fields["state"])
        integrals, others = self._goals_and_limits()
        relevant = [quantity for quantity in others if tracking or isinstance(quantity.stated, Limit)]
        adjoint_load = sum(
            (quantity.adjoint_load(fields) for quantity in relevant if quantity.stated.key in fields), np.zeros(len(y))
        )
        peak_loads = adjoint_load + finer.point_loads(duals)
        for quantity in integrals if tracking else ():
            squares = finer.forms.over(quantity.stated, quantity.squares(finer.forms.state, quantity.target))
            adjoint_load += integrate(fd.derivative(squares, finer.forms.state))
        p = finer.adjoint(duals, adjoint_load, adjoint)
        dy, dp = y - finer.prolong(fields["state"]), p - finer.prolong(adjoint) * ~finer.is_dirichlet
        envelope = self.model.undershoots.envelope(fields) if self.model.undershoots else None
        excesses = self.bounds.excesses(
            y, fields["state"], envelope, {} if envelope else self._exact_peaks(fields, duals)
        )
        correction, between = self._violation_costs(duals, excesses)
        findings = {quantity.stated.key: quantity.estimate(formulation, fields, self.sizes) for quantity in relevant}
        correction += sum(estimate.cost for estimate in findings.values()) + total(
            comm, adjoint @ finer.incompatibility
        )
        between = between + sum(estimate.between for estimate in findings.values())
        prices = {quantity.key: gathered(comm, fields[quantity.key])[0] for quantity in self.model.totals}
        weights = beta + prices.get("budget", 0.0), prices.get("net", 0.0)
        state_energy, adjoint_energy, shift, cost, gain, quadrature_error, work = self._cell_integrals(
            fields, integrals, *weights, dy, dp, adjoint
        )
        in_contacts = finer.forms.contacts.energies
        state_energy, adjoint_energy = state_energy + in_contacts(dy, dy), adjoint_energy + in_contacts(dp, dp)
        work = work + in_contacts(dy, dp) * (self.model.space.degree > 1)
        shift = shift + sum(estimate.error_indicator for estimate in findings.values())
        # Limits on totals enter by their multipliers: a control that changes sign within a cell uses less of a budget.
        correction -= sum(value * getattr(finer.problem, name) for name, value in prices.items())
        for device, strength in zip(finer.problem.devices, fields["strengths"]):
            correction += (weights[0] + beta * (device.cost - 1)) * abs(strength) + (
                weights[1] + finer.problem.alpha / 2 * strength
            ) * strength
            correction += device.fixed_cost * bool(strength)

        remainder = self._remainder.of(Change(y, dy, state_energy), Change(p, dp, adjoint_energy), work, peak_loads)
        parts = [remainder, BETWEEN_SHARE * between]
        laminate_error, kinks = self._laminate_errors(y, p)
        parts.append(LAMINATE_SHARE * laminate_error)
        if (diffuse := self.model.first.equation.apply_upwind_diffusion) is not None:
            state = fields["state"] - self.data.typical
            upwind = state * diffuse(adjoint) + adjoint * diffuse(state) - diffuse(state * adjoint)
            parts.append(UPWIND_SHARE * self._to_cells(np.abs(upwind) / 2))
        if tracking:
            parts += [shift, CONTROL_SHARE * np.abs(gain), np.abs(quadrature_error)]
        error_indicator = sum(parts)
        excess = np.maximum(np.maximum(*(side.in_cells for side in excesses)), 0)
        quantities, state_changes = self.model.quantities, np.abs(finer.inject(dy))
        violations, sides = self._violations(findings, fields)
        state_shifts = [
            self._active_row_shift(quantity, fields) for quantity in relevant if isinstance(quantity.stated, Limit)
        ]
        return Assessment(
            objective=total(comm, cost - gain + between / 2) + correction,
            uncertainty=total(comm, error_indicator),
            state_violation=max(0.0, *(value for key, value in violations.items() if quantities[key].stated.is_state)),
            state_shift=max([largest(comm, state_changes[duals != 0]), *state_shifts]),
            error_indicator=error_indicator,
            excess=excess + sum(estimate.cell_violations / quantities[key].gain for key, estimate in findings.items()),
            margins=(excesses[0].margins, excesses[1].margins),
            quantity_estimates=findings,
            excesses=violations,
            sides=sides,
            state_error=largest(comm, np.abs(dy)) + largest(comm, kinks),
            kink_error=largest(comm, kinks),
            energies=np.abs(state_energy) + self._kink_energies(kinks, state_energy, state_changes),
        )

    def _exact_peaks(self, fields: dict[str, Array], duals: Array) -> dict[str, Array]:
        """Return the `FinerQuantity.exact_peaks` of each limit that is part of the state bounds, by key."""
        peaks = {}
        for limit in self.model.limits if self.model.problem.devices else ():
            if limit.stated.is_at_nodes and any(bound is not None for bound in limit.stated.data):
                quantity, places = self.finer_quantity(limit), limit.first.places
                at_places = np.pad(duals[places.chosen], (0, len(places.sizes) - len(places.chosen)))
                violations = quantity.fine.signed_violations(quantity.fine.values(fields))
                peaks[limit.key] = quantity.exact_peaks(fields, violations, quantity.fine.side_prices(at_places))
        return peaks

    def _violations(
        self, findings: dict[str, QuantityEstimate], fields: dict[str, Array]
    ) -> tuple[dict[str, float], dict[str, Array]]:
        """Return the `excesses` and the `sides` of an `Assessment`."""
        limits = self.model.limits
        if self.model.space.degree > 1:  # the lattice would miss more of a peak than the finer model gains
            sides = {limit.key: side_violations(self.finer_quantity(limit).fine, fields) for limit in limits}
            return {key: float(violations.max()) for key, violations in sides.items()}, sides
        excesses = self.bounds.worst | {
            limit.key: findings[limit.key].excess for limit in limits if limit.key in findings
        }
        for limit in limits:
            if limit.stated.is_at_nodes and limit.first.places.samples is not None:
                fine = self.finer_quantity(limit).fine
                excesses[limit.key] = max(
                    excesses[limit.key], fine.violation(*fine.signed_violations(fine.values(fields)))
                )
        return excesses, {}

    def _laminate_errors(self, y: Array, p: Array) -> Array:
        """Return each cell's laminate error in the objective and in the state. The finer model has the same errors."""
        finer, forms = self.finer, self.finer.forms
        if forms.laminate is None:
            return np.zeros((2, len(self.sizes)))
        space, uncertain = fd.VectorFunctionSpace(finer.mesh, "DG", 0, dim=3), forms.laminate.uncertain_part()
        state, adjoint = (ufl.grad(finer.function(values)) for values in (y, p))
        pairs = [(uncertain, state), (uncertain, adjoint), (forms.laminate.matrices, state)]
        energies = ufl.as_vector([ufl.dot(matrix * gradient, gradient) for matrix, gradient in pairs])
        of_state, of_adjoint, whole = np.abs(by_cell(assemble(ufl.dot(energies, fd.TestFunction(space)) * forms.dx)).T)
        # The state's change across a cell may lie anywhere in the uncertain share of its resistance.
        ranges = np.ptp(finer.in_cells(y), axis=1)
        return np.array([np.sqrt(of_state * of_adjoint), ranges * of_state / np.where(whole > 0, whole, np.inf)])

    def _kink_energies(self, kinks: Array, energies: Array, changes: Array) -> Array:
        """Return an indicator for each cell's kink, in the units of the `energies` of the state's nodal `changes`.

        The worst is KINK_WEIGHT times the greatest energy, times the square of the kinks' share of the state's error.
        """
        if not (kink := largest(self.comm, kinks)):
            return kinks
        weight = (kink / (kink + largest(self.comm, changes))) ** 2 * (largest(self.comm, np.abs(energies)) or 1.0)
        return KINK_WEIGHT * weight * (kinks / kink) ** 2

    def _active_row_shift(self, limit: FinerQuantity, fields: dict[str, Array]) -> float:
        """Return the greatest change of a limit's active rows under the finer model, scaled to the size of a state."""
        changes = np.abs(limit.fine.values(fields) - limit.stage_quantity.values(fields))
        return largest(self.comm, changes[limit.quantity.duals(fields) != 0]) / limit.quantity.gain

    def _adjoint_of_limits(self, duals: Array, fields: dict[str, Array]) -> Array:
        """Solve for the solver's adjoint whose only load is the limits' multipliers."""
        equation, adjoint = self.model.equation, np.zeros(len(duals))
        for quantity in (quantity for quantity in self.model.with_terms if isinstance(quantity.stated, Limit)):
            duals = duals + quantity.first.functional.product(transpose=True)(fields[quantity.key])
        solution = equation.solver.solve(duals[equation.free], transpose=True)
        adjoint[equation.free] = solution * ~equation.imposed * (equation.state_unit / equation.row_unit)
        return adjoint

    def _violation_costs(self, duals: Array, excesses: list[Excess]) -> tuple[float, Array]:
        """Return the first-order cost of restoring the state bounds: in all at the nodes, and by cell elsewhere."""
        at_vertices, between = 0.0, np.zeros(len(duals))
        for active, side in zip((duals < 0, duals > 0), excesses):
            at_vertices += np.abs(duals[active]) @ side.at_vertices[active]
            between[active] = np.abs(duals[active]) * np.maximum(side.around[active] - side.at_vertices[active], 0)
        return total(self.comm, at_vertices), self._to_cells(between)

    def _to_cells(self, parts: Array) -> Array:
        """Distribute each node's value over its cells, in proportion to their sizes."""
        return self.sizes * self.model.space.shares_of_cells(parts)

    @cached_property
    def sizes(self) -> Array:
        """The size of each owned cell."""
        return by_cell(assemble(fd.TestFunction(self.cells) * self.finer.forms.dx(degree=2)))

    def _cell_integrals(
        self,
        fields: dict[str, Array],
        integrals: list[FinerQuantity],
        beta: float,
        net: float,
        dy: Array,
        dp: Array,
        adjoint: Array,
    ) -> Array:
        """Integrate the terms of the estimate over each owned cell.

        Args:
            fields: the solver's solution.
            integrals: the goals that are integrals of squares.
            beta: the weight of the L1 cost, plus the multiplier of the budget.
            net: the multiplier of the net total.
            dy, dp: the finer state and adjoint, minus the solver's.
            adjoint: the solver's adjoint.

        Returns:
            Seven rows: the energy of `dy`, the energy of `dp`, the goals' squares of `dy`, the objective, the gain from
                the pointwise optimal control, the quadrature error of the data, and for degree 2 the work of `dy`
                on `dp`.
        """
        finer, forms = self.finer, self.finer.forms
        space = fd.VectorFunctionSpace(finer.mesh, "DG", 0, dim=WORK + 1)
        test, u, dy, dp = fd.TestFunction(space), finer.control, finer.function(dy), finer.function(dp)
        weights = fd.Constant(beta), fd.Constant(finer.problem.alpha), fd.Constant(net)

        def cost(control: Expression) -> Expression:
            return weights[0] * abs(control) + weights[1] / 2 * control**2 + weights[2] * control

        form = forms.energy(dy, test[STATE_ENERGY]) + forms.energy(dp, test[ADJOINT_ENERGY])
        if self.model.space.degree > 1:
            form += forms.energy(dy, test[WORK], dp)
        if not finer.problem.devices and self.model.space.degree == 1:
            switching = self.model.adjoint_at_controls(fields["adjoint"]) + net
            p, best = self._best_control(switching + self.model.direct_switching(fields), beta, weights)
            form += forms.over_control(
                cost(u) * test[COST] + (cost(u) - cost(best) + (p - weights[2]) * (u - best)) * test[GAIN]
            )
        # The quadrature error: the Lagrangian's data terms with the finer model's rule and samples of measured data,
        # minus the same terms with the solver's.
        targets, source = finer.as_solved
        solver_dx = forms.dx(degree=self.model.space.quadrature_degree)
        for quantity in integrals:
            stated, solved = quantity.stated, quantity.stated.key in targets
            form += forms.over(
                stated, quantity.squares(forms.state, quantity.target), test[COST] + test[QUADRATURE] * solved
            )
            form += forms.over(stated, quantity.squares_of_change(dy), test[SHIFT])
            if solved:
                form -= forms.over(
                    stated, quantity.squares(forms.state, targets[quantity.stated.key]), test[QUADRATURE], solver_dx
                )
        p = function(finer.coarse_space, adjoint) * test[QUADRATURE]
        form += coefficient(finer.mesh, finer.problem.source) * p * forms.dx
        form -= coefficient(finer.mesh, source) * p * solver_dx
        return by_cell(assemble(form)).T

    def _best_control(
        self, switching: Array, beta: float, weights: tuple[Expression, ...]
    ) -> tuple[Expression, Expression]:
        """Return the clipped switching function, and the control that is optimal for it at every point of each cell.

        The control's bounds are capped at twice the greatest modulus of the discrete control. `weights` begins with the
        weights of the L1 and the L2 cost.
        """
        space, alpha, u = self.finer.coarse_space, self.finer.problem.alpha, self.finer.control.dat.data_ro
        lower, upper = self.data.control_bounds
        # Clip the switching function to the optimality conditions, or distant bounds would amplify the solver's error.
        least = np.where(u == upper, -np.inf, -alpha * u - beta * np.where(u < 0, -1, 1))
        most = np.where(u == lower, np.inf, -alpha * u + beta * np.where(u > 0, -1, 1))
        p = function(space, np.clip(switching, least, most))
        cap = 2 * largest(self.comm, np.abs(u))
        low, high = (function(space, np.clip(bound, -cap, cap)) for bound in (lower, upper))
        thresholded = -ufl.sign(p) * ufl.max_value(abs(p) - weights[0], 0)
        unconstrained = thresholded / weights[1] if alpha else ufl.sign(thresholded) * fd.Constant(cap)
        return p, ufl.max_value(low, ufl.min_value(high, unconstrained))
