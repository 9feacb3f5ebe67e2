"""The optimum without mesh error, its uncertainty, and the cells that cause it. `docs/accuracy.md` has the reasons."""

from dataclasses import dataclass
from functools import cached_property
from time import perf_counter

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from alfire.discretisation.discretisation import Discretisation
from alfire.discretisation.estimate.aims import Finding, FinerAim
from alfire.discretisation.estimate.bounds import Bounds, Excess
from alfire.discretisation.estimate.finer import FinerModel
from alfire.mesh.elements import function, own_cells, with_halo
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
    """In the user's units. `doubt` is each own cell's part of `uncertainty`.

    `excess` is each own cell's violation, and `margins` by how much each bound should be tighter at each own vertex.
    `drift` is how far the state moves under the finer model, at most, where a bound acts, and `state_error` anywhere.
    `findings` are those of the other goals and limits, `excesses` those of all limits, and `energies` has each cell's
    part of the state's error.
    """

    objective: float
    uncertainty: float
    state_violation: float
    drift: float
    doubt: Array
    excess: Array
    margins: tuple[Array, Array]
    findings: dict[str, Finding]
    excesses: dict[str, float]
    state_error: float
    energies: Array


class Estimator:
    @PETSc.Log.EventDecorator("alfire estimate")
    def __init__(self, assembled: Discretisation) -> None:
        self.assembled, self.data, self.comm = assembled, assembled.data, assembled.comm
        began = perf_counter()
        self.model = FinerModel(assembled)
        self.bounds = Bounds(self.model)
        problem = self.model.problem
        stated = [*problem.all_goals, *(limit for limit in problem.all_limits if not limit.is_at_vertices)]
        aims = [
            FinerAim(self.model, assembled.aims[own._key], own) for own in stated if np.any(getattr(own, "weight", 1))
        ]
        self.integrals, self.others = ([aim for aim in aims if aim.is_integral == own] for own in (True, False))
        self.cells = fd.FunctionSpace(self.model.mesh, "DG", 0)
        self.seconds = perf_counter() - began

    @PETSc.Log.EventDecorator("alfire estimate")
    def assess(self, fields: dict[str, Array], beta: float, *, tracking: bool = True) -> Assessment:
        """Without `tracking`, only the multiplier drives the adjoint, as in a proof of infeasibility."""
        model, data, comm = self.model, self.data, self.comm
        masses, adjoint = data.mass * fields["multiplier"], fields["adjoint"] * ~data.imposed
        if not tracking:
            adjoint = self._response(masses, fields)
        y = model.state(fields["control"], fields["strengths"], fields["state"])
        counting = [aim for aim in self.others if tracking or isinstance(aim.stated, Limit)]
        force = sum((aim.force(fields) for aim in counting if aim.aim.key in fields), np.zeros(len(y)))
        for aim in self.integrals if tracking else ():
            squares = model.forms.over(aim.stated, aim.squares(model.forms.state, aim.target))
            force += integrate(fd.derivative(squares, model.forms.state))
        p = model.adjoint(masses, force, adjoint)
        dy, dp = y - model.prolong(fields["state"]), p - model.prolong(adjoint) * ~model.held
        envelope = self.assembled.undershoots.envelope(fields) if self.assembled.undershoots else None
        excesses = self.bounds.excesses(y, fields["state"], envelope)
        price, between = self._prices(masses, excesses)
        findings = {aim.aim.key: aim.finding(fields, self.sizes) for aim in counting}
        price += sum(found.cost for found in findings.values()) + total(comm, adjoint @ model.spilled)
        between = between + sum(found.between for found in findings.values())
        prices = {aim.key: gathered(comm, fields[aim.key])[0] for aim in self.assembled.totals}
        weights = beta + prices.get("budget", 0.0), prices.get("net", 0.0)
        state_energy, adjoint_energy, shift, cost, gain, rule = self._integrals(fields, *weights, dy, dp, adjoint)
        shift = shift + sum(found.doubt for found in findings.values())
        # The totals enter by their prices, since a control that changes its sign within a cell uses less of a budget.
        price -= sum(value * getattr(model.problem, name) for name, value in prices.items())
        for device, s in zip(model.problem.devices, fields["strengths"]):
            price += (weights[0] + beta * (device.cost - 1)) * abs(s) + (weights[1] + model.problem.alpha / 2 * s) * s
            price += device.fixed_cost * bool(s)

        share = np.clip(self._bend(y, dy) * self._bend(p, dp), LEAST_SHARE, 1.0)
        parts = [share * np.sqrt(np.abs(state_energy * adjoint_energy)), BETWEEN_SHARE * between]
        if (diffuse := self.assembled.equation.diffuse) is not None:
            state = fields["state"] - self.data.typical
            work = state * diffuse(adjoint) + adjoint * diffuse(state) - diffuse(state * adjoint)
            parts.append(UPWIND_SHARE * self._to_cells(np.abs(work) / 2))
        if tracking:
            parts += [shift, CONTROL_SHARE * np.abs(gain), np.abs(rule)]
        doubt = sum(parts)
        excess = np.maximum(np.maximum(*(side.in_cells for side in excesses)), 0)
        aims, moves = self.assembled.aims, np.abs(model.at_vertices(dy))
        passed = self.bounds.worst | {
            key: own.excess for key, own in findings.items() if isinstance(aims[key].stated, Limit)
        }
        drifts = [self._drift(aim, fields) for aim in counting if isinstance(aim.stated, Limit)]
        return Assessment(
            objective=total(comm, cost - gain + between / 2) + price,
            uncertainty=total(comm, doubt),
            state_violation=max(0.0, *(value for key, value in passed.items() if aims[key].stated.of == "state")),
            drift=max([largest(comm, moves[masses != 0]), *drifts]),
            doubt=doubt,
            excess=excess + sum(own.broken / aims[key].gain for key, own in findings.items()),
            margins=(excesses[0].margins, excesses[1].margins),
            findings=findings,
            excesses=passed,
            state_error=largest(comm, moves),
            energies=np.abs(state_energy),
        )

    def _drift(self, finer: FinerAim, fields: dict[str, Array]) -> float:
        """Of a limit's rows that act, in units that make them as large as a state."""
        moves = np.abs(finer.aim.values(fields, finer.measure) - finer.aim.values(fields))
        return largest(self.comm, moves[finer.aim.masses(fields, len(moves)) != 0]) / finer.aim.gain

    def _response(self, masses: Array, fields: dict[str, Array]) -> Array:
        """To the limits' multipliers alone."""
        equation, adjoint = self.assembled.equation, np.zeros(len(masses))
        for aim in (aim for aim in self.assembled.others if isinstance(aim.stated, Limit)):
            masses = masses + aim.measure.product(transpose=True)(fields[aim.key])
        found = equation.solver.solve(masses[equation.free], transpose=True)
        adjoint[equation.free] = found * ~equation.imposed * (equation.state_unit / equation.row_unit)
        return adjoint

    def _prices(self, masses: Array, excesses: list[Excess]) -> tuple[float, Array]:
        """What it costs to bring the state back within its bounds: at the vertices, and by cell between them."""
        price, between = 0.0, np.zeros(len(masses))
        for active, side in zip((masses < 0, masses > 0), excesses):
            price += np.abs(masses[active]) @ side.at_vertices[active]
            between[active] = np.abs(masses[active]) * np.maximum(side.around[active] - side.at_vertices[active], 0)
        return total(self.comm, price), self._to_cells(between)

    def _to_cells(self, parts: Array) -> Array:
        """Each vertex's part goes to its cells, by their sizes."""
        space = self.model.linear_space
        return self.sizes * with_halo(space, parts / self.data.mass)[own_cells(space)].mean(axis=1)

    @cached_property
    def sizes(self) -> Array:
        return assemble(fd.TestFunction(self.cells) * self.model.forms.dx(degree=2)).dat.data_ro_with_halos[
            own_cells(self.cells)[:, 0]
        ]

    def _bend(self, values: Array, errors: Array) -> Array:
        """For each cell, from 0 where a field is straight to 1 where the mesh does not resolve it."""
        model = self.model
        bubbles = errors - model.prolong(model.at_vertices(errors))
        field, bubble = (with_halo(model.space, part)[own_cells(model.space)] for part in (values, bubbles))
        return np.minimum(BEND * np.abs(bubble).max(axis=1) / (np.ptp(field, axis=1) + 1e-300), 1.0)

    def _integrals(
        self, fields: dict[str, Array], beta: float, net: float, dy: Array, dp: Array, adjoint: Array
    ) -> Array:
        """By cell: the two errors' energies, the state's shift, the objective, the control's gain, the rule's error."""
        model, forms = self.model, self.model.forms
        space = fd.VectorFunctionSpace(model.mesh, "DG", 0, dim=6)
        test, u, dy, dp = fd.TestFunction(space), model.control, model.function(dy), model.function(dp)
        weights = fd.Constant(beta), fd.Constant(model.problem.alpha), fd.Constant(net)

        def cost(control: Expression) -> Expression:
            return weights[0] * abs(control) + weights[1] / 2 * control**2 + weights[2] * control

        form = model.energy(dy, test[0]) + model.energy(dp, test[1])
        if not model.problem.devices:
            drive = self.assembled.adjoint_at_controls(fields["adjoint"]) + net
            p, best = self._best_control(drive + self.assembled.direct_drive(fields), beta, weights)
            form += forms.over_control(
                cost(u) * test[3] + (cost(u) - cost(best) + (p - weights[2]) * (u - best)) * test[4]
            )
        # The Lagrangian's data terms count with this rule and these samples of measured data, less the solver's.
        targets, source = model.as_solved
        for aim in self.integrals:
            stated, solved = aim.stated, aim.aim.key in targets
            form += forms.over(stated, aim.squares(forms.state, aim.target), test[3] + test[5] * solved)
            form += forms.over(stated, aim.squares(dy), test[2])
            if solved:
                form -= forms.over(stated, aim.squares(forms.state, targets[aim.aim.key]), test[5], forms.solvers_dx)
        p = function(model.linear_space, adjoint) * test[5]
        form += coefficient(model.mesh, model.problem.source) * p * forms.dx
        form -= coefficient(model.mesh, source) * p * forms.solvers_dx
        return assemble(form).dat.data_ro_with_halos[own_cells(space)[:, 0]].T

    def _best_control(
        self, adjoint: Array, beta: float, weights: tuple[Expression, ...]
    ) -> tuple[Expression, Expression]:
        """The adjoint, and the control that suits it at every point, and not only at the vertices."""
        space, alpha, u = self.model.linear_space, self.model.problem.alpha, self.model.control.dat.data_ro
        lower, upper = self.data.control_bounds
        # The solver's tolerance is taken out, or far bounds would multiply it.
        least = np.where(u == upper, -np.inf, -alpha * u - beta * np.where(u < 0, -1, 1))
        most = np.where(u == lower, np.inf, -alpha * u + beta * np.where(u > 0, -1, 1))
        p = function(space, np.clip(adjoint, least, most))
        far = 2 * largest(self.comm, np.abs(u))
        low, high = (function(space, np.clip(bound, -far, far)) for bound in (lower, upper))
        drive = -ufl.sign(p) * ufl.max_value(abs(p) - weights[0], 0)
        free = drive / weights[1] if alpha else ufl.sign(drive) * fd.Constant(far)
        return p, ufl.max_value(low, ufl.min_value(high, free))
