"""Assembles a Problem, measures its size, and moves between the user's units and unit size."""

from dataclasses import replace
from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from alfire.discretisation.discrete import Discrete, Iterate, Units
from alfire.discretisation.forms import Forms
from alfire.discretisation.hierarchy import prolongations
from alfire.discretisation.state_equation import StateEquation
from alfire.discretisation.vertices import VertexData
from alfire.linalg.choice import backends, wants_multigrid
from alfire.linalg.condensed import Condensed
from alfire.model.problem import Problem
from alfire.support.errors import Breakdown, InputError
from alfire.support.memory import compact
from alfire.support.parallel import Array, anywhere, largest, total

FIELDS = ("control", "state", "adjoint", "multiplier")


class Discretisation:
    """A Problem assembled once. `failure` says why the starting control has no state, if it has none."""

    @PETSc.Log.EventDecorator("alfire assemble")
    def __init__(self, problem: Problem, linear_solver: str = "auto", prefix: str = "") -> None:
        self.problem, self.comm = problem, problem.mesh.comm
        self.linear_solver, self.prefix = linear_solver, prefix
        self.forms = Forms(problem)
        self.data = data = VertexData(self.forms)
        self.free = free = data.free
        self.rest = compact(np.clip(0.0, *data.control_bounds))
        # By how much the Dirichlet values break the state bounds.
        excess = np.abs(data.fixed_state - np.clip(data.fixed_state, *data.state_bounds))
        self.fixed_excess = compact(np.where(data.fixed, excess, 0.0))
        self.iterative = wants_multigrid(linear_solver, problem.mesh.topological_dimension, self.forms.space.dim())
        self.equation = StateEquation(data, np.zeros(len(free)), prefix, iterative=self.iterative)
        if self.forms.linear and anywhere(self.comm, ~np.isfinite(self.equation.stencil.values["K"])):
            raise InputError("operator: a coefficient is NaN or infinite")
        self.failure = ""
        mean = total(self.comm, data.observed * data.target) / total(self.comm, data.observed)
        wished = np.clip(np.where(data.observed > 0, data.target, mean), *data.state_bounds)[free]
        start = self._starting_state(wished)
        self._choose_units(start, self._gain([start] if self.forms.linear else [start, wished]))
        self.equation.rescale(start, self.units.state, self.units.control * self.units.control_volume)

    def _starting_state(self, wished: Array) -> Array:
        """The state of the admissible control nearest to 0."""
        right = (self.data.coupling * self.rest)[self.free]
        for guess in [np.zeros_like(wished), wished, wished + largest(self.comm, np.abs(wished), 1.0)]:
            try:
                return self.equation.solve(right, guess)
            except Breakdown:
                if self.forms.linear:
                    raise InputError(SINGULAR) from None
        self.failure = "the state equation has no solution for the starting control, or Newton's method cannot find it"
        return np.zeros_like(wished)

    def _gain(self, states: list[Array]) -> float:
        """How far a control of 1 moves the state: the least over the linearisations at `states`."""
        stencil, coupling = self.equation.stencil, self.data.coupling[self.free]
        gains = []
        for state in states:
            self.equation.linearise(state)
            try:
                response = self.equation.solver.solve(coupling)
            except Breakdown:
                continue
            # A singular matrix rarely gives a zero pivot. It gives a response whose own rounding exceeds its cause.
            rounding = np.finfo(float).eps * np.abs(stencil.values["K"][stencil.on_diagonal] * response)
            if total(self.comm, rounding) < 0.05 * total(self.comm, coupling):
                gains.append(largest(self.comm, np.abs(response)))
        if not gains and self.forms.linear:
            raise InputError(SINGULAR)
        diagonal = total(self.comm, np.abs(stencil.values["K"][stencil.on_diagonal]))
        return min(gains, default=total(self.comm, coupling) / diagonal if 0 < diagonal < np.inf else 1.0)

    def _choose_units(self, start: Array, gain: float) -> None:
        """The state's unit is the change that the target and bounds ask for, or that the control can give."""
        data, free, comm = self.data, self.free, self.comm
        observed = total(comm, data.observed)
        self.miss = (total(comm, data.observed[free] * (data.target[free] - start) ** 2) / observed) ** 0.5
        violation = largest(comm, np.abs(start - np.clip(start, *(bound[free] for bound in data.state_bounds))))
        reach = gain * max(largest(comm, np.abs(bound - self.rest)[free]) for bound in data.control_bounds)
        # Less than this is lost in the rounding of the starting state.
        least = 1e-6 * largest(comm, np.abs(start))
        state = max(min(max(self.miss, violation), reach or np.inf), least) or (reach if 0 < reach < np.inf else gain)
        objective = observed * state * max(self.miss, state)
        self.units = Units(state, state / gain, objective, total(comm, data.mass), total(comm, data.coupling))

    @cached_property
    def masses(self) -> tuple[Array, Array]:
        """The lumped masses of the mesh and of the control region, at unit size."""
        data = self.data
        mass = data.mass[self.free] / self.units.volume
        return mass, mass if data.coupling is data.mass else data.coupling[self.free] / self.units.control_volume

    @cached_property
    def system(self) -> Condensed:
        mass, coupling = self.masses
        weights = (mass, mass if coupling is mass else np.maximum(mass, coupling))
        levels = prolongations(self.forms.space, self.free) if self.iterative else None
        chain = backends(
            self.linear_solver, self.equation.stencil, self.problem.mesh.topological_dimension, levels, self.prefix
        )
        return Condensed(self.equation.stencil, weights, chain, self.prefix)

    def discrete(self, beta: float) -> Discrete:
        data, free, alpha, units = self.data, self.free, self.problem.alpha, self.units
        effort = units.control * units.control_volume * max(beta, alpha * units.control)
        units = replace(units, objective=max(units.objective, effort))
        # A control at a Dirichlet vertex moves nothing: it rests, and its cost is a constant.
        tracking = 0.5 * data.observed * (data.fixed_state - data.target) ** 2
        cost = data.coupling * (beta * np.abs(self.rest) + 0.5 * alpha * self.rest**2)
        lower, upper = (compact(bound[free] / units.control) for bound in data.control_bounds)
        floor, ceiling = (compact((bound[free] - self.equation.origin) / units.state) for bound in data.state_bounds)
        return Discrete(
            equation=self.equation,
            system=self.system,
            units=units,
            dimension=self.problem.mesh.topological_dimension,
            mass=self.masses[0],
            observed=data.observed[free] * (units.state**2 / units.objective),
            coupling=self.masses[1],
            target=(data.target[free] - self.equation.origin) / units.state,
            control_bounds=(lower, upper),
            state_bounds=(floor, ceiling),
            alpha=alpha / units.alpha,
            beta=beta / units.adjoint,
            constant=(data.remainder + total(self.comm, (tracking + cost)[data.fixed])) / units.objective,
        )

    def function(self, name: str, values: Array) -> fd.Function:
        function = fd.Function(self.forms.space, name=name)
        function.dat.data_wo[:] = values
        return function

    def fields(self, discrete: Discrete, iterate: Iterate) -> dict[str, Array]:
        """The FIELDS at all own vertices, in the user's units. A control on a bound has that bound's very value."""
        units, free = discrete.units, self.free
        control, state = self.rest.copy(), self.data.fixed_state.copy()
        adjoint, multiplier = np.zeros((2, len(state)))
        control[free] = iterate.u * units.control
        for scaled, bound in zip(discrete.control_bounds, self.data.control_bounds):
            on_bound = free[iterate.u == scaled]
            control[on_bound] = bound[on_bound]
        state[free] = self.equation.origin + iterate.y * units.state
        adjoint[free] = iterate.p * units.adjoint
        multiplier[free] = iterate.nu * units.multiplier
        return dict(zip(FIELDS, (np.clip(control, *self.data.control_bounds), state, adjoint, multiplier)))

    def iterate(self, discrete: Discrete, fields: dict[str, Array]) -> Iterate:
        """The inverse of `fields`."""
        u, y, p, nu = (fields[name][self.free] for name in FIELDS)
        units = discrete.units
        control = np.clip(u / units.control, *discrete.control_bounds)
        return Iterate((y - self.equation.origin) / units.state, p / units.adjoint, control, nu / units.multiplier)


SINGULAR = (
    "operator: is singular, so a control does not determine the state. Each separate piece of the mesh needs "
    "a Dirichlet or Robin condition, or a reaction term"
)
