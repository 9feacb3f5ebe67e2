"""The discrete problem as a pyadjoint ReducedFunctional of the control, taped from the forms alone."""

import io
from contextlib import redirect_stdout
from typing import Any

import firedrake as fd
import firedrake.adjoint  # noqa: F401  (it registers Firedrake's types with pyadjoint)
import numpy as np
import pyadjoint
import ufl

from alfire.core.discrete import Iterate
from alfire.discretisation.formulation import Formulation
from alfire.discretisation.model import Model
from alfire.mesh.cuts.quadrature import passes
from alfire.mesh.integrals import integrate
from alfire.solver.optimality import with_state_and_adjoint
from alfire.support.errors import Breakdown
from alfire.support.parallel import Array, largest, total

# Dirichlet values are imposed by a penalty this many times the operator's largest entry, which is exact to rounding.
PENALTY = 1e16
NO_BOUND = 1e100  # stands for an infinite state bound in the forms


class Taped:
    """The tracking term plus the augmented Lagrange term, as a function of the control that pyadjoint differentiates.

    This implements the protocol `Smooth` of `gradient.py`. Arguments and results are nondimensional.
    """

    def __init__(self, formulation: Formulation) -> None:
        model, discrete = formulation.model, formulation.discrete
        self.discrete, self.scaling, self.data = discrete, discrete.scaling, model.first.data
        data, forms = self.data, model.first.forms
        # Mass lumping is quadrature at the vertices. A density of `mass / vertex_volume` gives any lumped mass.
        dx = fd.dx(domain=data.mesh, scheme="KMV", degree=1)
        vertex_volume = integrate(forms.test * dx)

        def field(values: Array) -> fd.Function:
            return data.space.function(values)

        stencil = model.equation.stencil
        stiffness = largest(data.comm, np.abs(stencil.values["K"])) * model.equation.row_unit / self.scaling.state
        self.control, self.mu = field(data.baseline), field(0 * vertex_volume)
        self.rho = fd.Function(fd.FunctionSpace(data.mesh, "DG", 0)).assign(1.0)
        self.weight = field(0 * vertex_volume)
        state = field(formulation.fields(discrete.baseline())["state"])
        dirichlet_values = field(data.fixed_state) + field(data.imposed) * self.control
        dirichlet_penalty = field(PENALTY * (stiffness or 1.0) * (data.fixed | data.imposed) / vertex_volume) * (
            state - dirichlet_values
        )
        residual = ufl.replace(forms.residual, {forms.state: state})
        residual += (
            (dirichlet_penalty - field(data.coupling * ~data.imposed / vertex_volume) * self.control) * forms.test * dx
        )
        if forms.streamline is not None and stencil.has_supg:
            lumped = field(integrate(forms.over_control(forms.streamline.share * forms.test)) / vertex_volume)
            residual += lumped * self.control * forms.test * dx - forms.control_supg_term(self.control)
        residual = sum(passes(residual, subsets=False))
        lower, upper = (field(np.clip(bound, -NO_BOUND, NO_BOUND)) for bound in data.state_bounds)
        above = ufl.max_value(ufl.max_value(self.mu, 0) + self.rho * (state - upper), 0)
        below = ufl.max_value(ufl.max_value(-self.mu, 0) + self.rho * (lower - state), 0)
        cost = (
            field(data.observed / vertex_volume) * (state - field(data.target)) ** 2
            + self.weight * (above**2 + below**2) / self.rho
        )
        self.density = data.mass * ~data.fixed / vertex_volume
        options: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
        newton_options = {
            "snes_linesearch_type": "basic",
            "snes_rtol": 0,
            "snes_atol": 1e-100,
            "snes_stol": 1e-11,
            "snes_divergence_tolerance": 1e300,
        }
        options |= {"snes_type": "ksponly"} if forms.linear else newton_options
        was_annotating = pyadjoint.annotate_tape()
        with pyadjoint.set_working_tape() as tape:
            pyadjoint.continue_annotation()
            try:
                self.parameters = [pyadjoint.Control(function) for function in (self.mu, self.rho, self.weight)]
                control = pyadjoint.Control(self.control)
                fd.NonlinearVariationalSolver(
                    fd.NonlinearVariationalProblem(residual, state), solver_parameters=options
                ).solve()
                self.functional = pyadjoint.ReducedFunctional(fd.assemble(0.5 * cost * dx), control, tape=tape)
            finally:
                if not was_annotating:
                    pyadjoint.pause_annotation()

    def penalise(self, rho: float, mu: Array) -> None:
        """Switch the augmented Lagrange term on, with the penalty parameter `rho` and the multiplier estimate `mu`."""
        self.mu.dat.data_wo[self.data.free] = mu * self.scaling.multiplier
        self.rho.assign(rho * self.scaling.rho)
        self.weight.dat.data_wo[:] = self.density
        for parameter, function in zip(self.parameters, (self.mu, self.rho, self.weight)):
            parameter.update(function)

    def as_control(self, u: Array, fixed_values: Array | float) -> fd.Function:
        """Return `u` as a Function in the user's units, with `fixed_values` at the Dirichlet vertices."""
        values = np.zeros(len(self.data.baseline)) + fixed_values
        values[self.data.free] = u * self.scaling.control
        return self.data.space.function(values, "control")

    def value(self, u: Array) -> float:
        """Return the functional's value at the control `u`, or infinity if the state solve fails."""
        try:
            return float(self.functional(self.as_control(u, self.data.baseline))) / self.scaling.objective
        except fd.ConvergenceError:
            return np.inf

    def gradient(self) -> Array:
        """Return the L2 gradient, which is the adjoint state, at the control last given to `value`."""
        derivative = self.functional.derivative().dat.data_ro[self.data.free] * (
            self.scaling.control / self.scaling.objective
        )
        coupling = self.discrete.control.weights
        return np.divide(derivative, coupling, out=np.zeros_like(coupling), where=coupling > 0)


def taylor_orders(model: Model) -> dict[str, float]:
    """Return the orders of pyadjoint's Taylor test of alfire's "gradient" and, if nonlinear, of its "Hessian"."""
    formulation, data = Formulation(model), model.first.data
    discrete = formulation.discrete
    equation, comm = discrete.equation, discrete.comm
    reduced, probe = Taped(formulation), data.space.generic_field(3.0)[data.free]
    try:
        at = with_state_and_adjoint(discrete, discrete.baseline())
    except Breakdown:  # singular at the baseline, as for an insulated body at 0 that cools by a power law
        y = equation.solve_state(discrete.load(probe), np.ones_like(probe))
        at = with_state_and_adjoint(discrete, Iterate(y, 0 * y, np.clip(probe, *discrete.control.bounds), 0 * y))
    direction = 2 * probe
    slope = total(comm, at.p @ discrete.load(direction))
    curvatures = {"gradient": 0.0}
    if not equation.linear:
        equation.stencil.set_hessian(equation.hessian_values(at.y, at.p))
        change = equation.solver.solve(discrete.load(direction))
        curvatures["Hessian"] = total(comm, change @ (discrete.observed * change + equation.stencil.times["H"](change)))
    point, step, scale = (
        reduced.as_control(at.u, data.baseline),
        reduced.as_control(direction, 0.0),
        discrete.scaling.objective,
    )
    with redirect_stdout(io.StringIO()):
        return {
            name: float(
                pyadjoint.taylor_test(reduced.functional, point, step, dJdm=slope * scale, Hm=curvature * scale)
            )
            for name, curvature in curvatures.items()
        }
