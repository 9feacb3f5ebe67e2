"""The optimum without mesh error, its uncertainty, and the cells that cause it. `docs/accuracy.md` has the reasons."""

from dataclasses import dataclass
from functools import cached_property
from time import perf_counter

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from alfire.discretisation.estimate.bounds import Bounds, Excess
from alfire.discretisation.estimate.finer import FinerModel
from alfire.discretisation.estimate.quantities import FinerQuantity, QuantityEstimate
from alfire.discretisation.formulation import Formulation
from alfire.discretisation.model import Model
from alfire.mesh.elements import function, owned_cells, with_halo
from alfire.mesh.integrals import assemble, integrate
from alfire.statement.equation import coefficient
from alfire.statement.quantities import Limit
from alfire.support.aliases import Expression
from alfire.support.parallel import Array, gathered, largest, total

# Of a cell's error, the finer model leaves at least this share. It leaves all where the fields bend by 1/BEND of
# their change across the cell, as a parabola does at its apex, or a field at a singularity.
LEAST_SHARE, BEND = 0.1, 4.0
# The uncertain shares of what a freer control would gain, and of what the bounds cost between the vertices.
CONTROL_SHARE, BETWEEN_SHARE = 0.5, 0.75
# And of what the diffusion that stabilises a flow changes in the objective.
UPWIND_SHARE = 0.25


@dataclass(frozen=True)
class Assessment:
    """In the user's units. `error_indicator` is each own cell's part of `uncertainty`.

    `excess` is each own cell's violation, and `margins` by how much each bound should be tighter at each own vertex.
    `state_shift` is how far the state moves under the finer model, at most, where a bound acts, and `state_error` anywhere.
    `findings` are those of the other goals and limits, `excesses` those of all limits, and `energies` has each cell's
    part of the state's error.
    """

    objective: float
    uncertainty: float
    state_violation: float
    state_shift: float
    error_indicator: Array
    excess: Array
    margins: tuple[Array, Array]
    findings: dict[str, QuantityEstimate]
    excesses: dict[str, float]
    state_error: float
    energies: Array


class Estimator:
    @PETSc.Log.EventDecorator("alfire estimate")
    def __init__(self, model: Model) -> None:
        self.model, self.data, self.comm = model, model.first.data, model.comm
        began = perf_counter()
        self.finer = FinerModel(model)
        self.bounds = Bounds(self.finer)
        problem = self.finer.problem
        stated = [*problem.all_goals, *(limit for limit in problem.all_limits if not limit.is_at_vertices)]
        quantities = [
            FinerQuantity(self.finer, model.quantities[own.key], own)
            for own in stated
            if np.any(getattr(own, "weight", 1))
        ]
        self.integrals, self.others = (
            [quantity for quantity in quantities if quantity.is_integral == own] for own in (True, False)
        )
        self.cells = fd.FunctionSpace(self.finer.mesh, "DG", 0)
        self.seconds = perf_counter() - began

    @PETSc.Log.EventDecorator("alfire estimate")
    def assess(self, formulation: Formulation, fields: dict[str, Array], *, tracking: bool = True) -> Assessment:
        """Without `tracking`, only the multiplier drives the adjoint, as in a proof of infeasibility."""
        finer, data, comm, beta = self.finer, self.data, self.comm, formulation.model.beta
        duals, adjoint = data.mass * fields["multiplier"], fields["adjoint"] * ~data.imposed
        if not tracking:
            adjoint = self._response(duals, fields)
        y = finer.state(fields["control"], fields["strengths"], fields["state"])
        counting = [quantity for quantity in self.others if tracking or isinstance(quantity.stated, Limit)]
        force = sum(
            (quantity.force(fields) for quantity in counting if quantity.stated.key in fields), np.zeros(len(y))
        )
        for quantity in self.integrals if tracking else ():
            squares = finer.forms.over(quantity.stated, quantity.squares(finer.forms.state, quantity.target))
            force += integrate(fd.derivative(squares, finer.forms.state))
        p = finer.adjoint(duals, force, adjoint)
        dy, dp = y - finer.prolong(fields["state"]), p - finer.prolong(adjoint) * ~finer.held
        envelope = self.model.undershoots.envelope(fields) if self.model.undershoots else None
        excesses = self.bounds.excesses(y, fields["state"], envelope)
        price, between = self._prices(duals, excesses)
        findings = {quantity.stated.key: quantity.finding(formulation, fields, self.sizes) for quantity in counting}
        price += sum(found.cost for found in findings.values()) + total(comm, adjoint @ finer.incompatibility)
        between = between + sum(found.between for found in findings.values())
        prices = {quantity.key: gathered(comm, fields[quantity.key])[0] for quantity in self.model.totals}
        weights = beta + prices.get("budget", 0.0), prices.get("net", 0.0)
        state_energy, adjoint_energy, shift, cost, gain, rule = self._integrals(fields, *weights, dy, dp, adjoint)
        shift = shift + sum(found.error_indicator for found in findings.values())
        # The totals enter by their prices, since a control that changes its sign within a cell uses less of a budget.
        price -= sum(value * getattr(finer.problem, name) for name, value in prices.items())
        for device, s in zip(finer.problem.devices, fields["strengths"]):
            price += (weights[0] + beta * (device.cost - 1)) * abs(s) + (weights[1] + finer.problem.alpha / 2 * s) * s
            price += device.fixed_cost * bool(s)

        share = np.clip(self._bend(y, dy) * self._bend(p, dp), LEAST_SHARE, 1.0)
        parts = [share * np.sqrt(np.abs(state_energy * adjoint_energy)), BETWEEN_SHARE * between]
        if (diffuse := self.model.first.equation.diffuse) is not None:
            state = fields["state"] - self.data.typical
            work = state * diffuse(adjoint) + adjoint * diffuse(state) - diffuse(state * adjoint)
            parts.append(UPWIND_SHARE * self._to_cells(np.abs(work) / 2))
        if tracking:
            parts += [shift, CONTROL_SHARE * np.abs(gain), np.abs(rule)]
        error_indicator = sum(parts)
        excess = np.maximum(np.maximum(*(side.in_cells for side in excesses)), 0)
        quantities, moves = self.model.quantities, np.abs(finer.at_vertices(dy))
        passed = self.bounds.worst | {
            key: own.excess for key, own in findings.items() if isinstance(quantities[key].stated, Limit)
        }
        state_shifts = [self._drift(quantity, fields) for quantity in counting if isinstance(quantity.stated, Limit)]
        return Assessment(
            objective=total(comm, cost - gain + between / 2) + price,
            uncertainty=total(comm, error_indicator),
            state_violation=max(0.0, *(value for key, value in passed.items() if quantities[key].stated.is_state)),
            state_shift=max([largest(comm, moves[duals != 0]), *state_shifts]),
            error_indicator=error_indicator,
            excess=excess + sum(own.broken / quantities[key].gain for key, own in findings.items()),
            margins=(excesses[0].margins, excesses[1].margins),
            findings=findings,
            excesses=passed,
            state_error=largest(comm, moves),
            energies=np.abs(state_energy),
        )

    def _drift(self, limit: FinerQuantity, fields: dict[str, Array]) -> float:
        """Of a limit's rows that act, in units that make them as large as a state."""
        moves = np.abs(limit.part.values(fields, limit.functional) - limit.part.values(fields))
        return largest(self.comm, moves[limit.quantity.duals(fields) != 0]) / limit.quantity.gain

    def _response(self, duals: Array, fields: dict[str, Array]) -> Array:
        """To the limits' multipliers alone."""
        equation, adjoint = self.model.equation, np.zeros(len(duals))
        for quantity in (quantity for quantity in self.model.with_terms if isinstance(quantity.stated, Limit)):
            duals = duals + quantity.first.functional.product(transpose=True)(fields[quantity.key])
        found = equation.solver.solve(duals[equation.free], transpose=True)
        adjoint[equation.free] = found * ~equation.imposed * (equation.state_unit / equation.row_unit)
        return adjoint

    def _prices(self, duals: Array, excesses: list[Excess]) -> tuple[float, Array]:
        """What it costs to bring the state back within its bounds: at the vertices, and by cell between them."""
        price, between = 0.0, np.zeros(len(duals))
        for active, side in zip((duals < 0, duals > 0), excesses):
            price += np.abs(duals[active]) @ side.at_vertices[active]
            between[active] = np.abs(duals[active]) * np.maximum(side.around[active] - side.at_vertices[active], 0)
        return total(self.comm, price), self._to_cells(between)

    def _to_cells(self, parts: Array) -> Array:
        """Each vertex's part goes to its cells, by their sizes."""
        space = self.finer.linear_space
        return self.sizes * with_halo(space, parts / self.data.mass)[owned_cells(space)].mean(axis=1)

    @cached_property
    def sizes(self) -> Array:
        return assemble(fd.TestFunction(self.cells) * self.finer.forms.dx(degree=2)).dat.data_ro_with_halos[
            owned_cells(self.cells)[:, 0]
        ]

    def _bend(self, values: Array, errors: Array) -> Array:
        """For each cell, from 0 where a field is straight to 1 where the mesh does not resolve it."""
        finer = self.finer
        bubbles = errors - finer.prolong(finer.at_vertices(errors))
        field, bubble = (with_halo(finer.space, part)[owned_cells(finer.space)] for part in (values, bubbles))
        return np.minimum(BEND * np.abs(bubble).max(axis=1) / (np.ptp(field, axis=1) + 1e-300), 1.0)

    def _integrals(
        self, fields: dict[str, Array], beta: float, net: float, dy: Array, dp: Array, adjoint: Array
    ) -> Array:
        """By cell: the two errors' energies, the state's shift, the objective, the control's gain, the rule's error."""
        finer, forms = self.finer, self.finer.forms
        space = fd.VectorFunctionSpace(finer.mesh, "DG", 0, dim=6)
        test, u, dy, dp = fd.TestFunction(space), finer.control, finer.function(dy), finer.function(dp)
        weights = fd.Constant(beta), fd.Constant(finer.problem.alpha), fd.Constant(net)

        def cost(control: Expression) -> Expression:
            return weights[0] * abs(control) + weights[1] / 2 * control**2 + weights[2] * control

        form = finer.energy(dy, test[0]) + finer.energy(dp, test[1])
        if not finer.problem.devices:
            switching = self.model.adjoint_at_controls(fields["adjoint"]) + net
            p, best = self._best_control(switching + self.model.direct_switching(fields), beta, weights)
            form += forms.over_control(
                cost(u) * test[3] + (cost(u) - cost(best) + (p - weights[2]) * (u - best)) * test[4]
            )
        # The Lagrangian's data terms count with this rule and these samples of measured data, less the solver's.
        targets, source = finer.as_solved
        for quantity in self.integrals:
            stated, solved = quantity.stated, quantity.stated.key in targets
            form += forms.over(stated, quantity.squares(forms.state, quantity.target), test[3] + test[5] * solved)
            form += forms.over(stated, quantity.squares_of_change(dy), test[2])
            if solved:
                form -= forms.over(
                    stated, quantity.squares(forms.state, targets[quantity.stated.key]), test[5], forms.space.dx
                )
        p = function(finer.linear_space, adjoint) * test[5]
        form += coefficient(finer.mesh, finer.problem.source) * p * forms.dx
        form -= coefficient(finer.mesh, source) * p * forms.space.dx
        return assemble(form).dat.data_ro_with_halos[owned_cells(space)[:, 0]].T

    def _best_control(
        self, adjoint: Array, beta: float, weights: tuple[Expression, ...]
    ) -> tuple[Expression, Expression]:
        """The adjoint, and the control that suits it at every point, and not only at the vertices."""
        space, alpha, u = self.finer.linear_space, self.finer.problem.alpha, self.finer.control.dat.data_ro
        lower, upper = self.data.control_bounds
        # The solver's tolerance is taken out, or far bounds would multiply it.
        least = np.where(u == upper, -np.inf, -alpha * u - beta * np.where(u < 0, -1, 1))
        most = np.where(u == lower, np.inf, -alpha * u + beta * np.where(u > 0, -1, 1))
        p = function(space, np.clip(adjoint, least, most))
        far = 2 * largest(self.comm, np.abs(u))
        low, high = (function(space, np.clip(bound, -far, far)) for bound in (lower, upper))
        switching = -ufl.sign(p) * ufl.max_value(abs(p) - weights[0], 0)
        free = switching / weights[1] if alpha else ufl.sign(switching) * fd.Constant(far)
        return p, ufl.max_value(low, ufl.min_value(high, free))
