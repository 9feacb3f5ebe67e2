"""Assembles a Problem, and moves between the user's units and unit size."""

from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from alfire.discretisation import scaling
from alfire.discretisation.discrete import Discrete, Iterate
from alfire.discretisation.forms import Forms
from alfire.discretisation.hierarchy import prolongations
from alfire.discretisation.state_equation import StateEquation
from alfire.discretisation.units import Units
from alfire.discretisation.vertices import VertexData
from alfire.linalg.choice import backends, wants_multigrid
from alfire.linalg.condensed import Condensed
from alfire.model.problem import Problem
from alfire.support.errors import Breakdown, InputError
from alfire.support.memory import compact
from alfire.support.parallel import Array, anywhere, largest, total

FIELDS = ("control", "state", "adjoint", "multiplier")


class Discretisation:
    """A Problem assembled once. `failure` says why the starting control has no state, if it has none.

    With `stretched`, the tiny cells of a graded mesh get larger units for the control and the multiplier.
    """

    @PETSc.Log.EventDecorator("alfire assemble")
    def __init__(
        self, problem: Problem, linear_solver: str = "auto", prefix: str = "", *, stretched: bool = False
    ) -> None:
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
        self.resting = self._starting_state(wished)
        self.sizes = scaling.measure(self.equation, self.rest, self.resting, wished)
        self.first_units = units = scaling.first_units(self.equation, self.sizes, self.resting)
        self.stiffness = max(units.control_volume / self.sizes.gain, self.sizes.conductance)
        # The units of the control and of the multiplier at each vertex, over the common ones.
        self.stretch: tuple[Array | float, Array | float] = (1.0, 1.0)
        if stretched:
            widest = (
                np.maximum(*map(np.abs, data.control_bounds))[free] / scaling.priced(units, self.sizes, 0, 0).control
            )
            self.stretch = (
                scaling.stretch(self.equation, data.coupling[free], widest),
                scaling.stretch(self.equation, data.mass[free], np.inf),
            )
        self.stretched = anywhere(self.comm, [np.any(factor != 1) for factor in self.stretch])
        self.system: Condensed | None = None
        # By how much the lower and the upper state bound are kept tighter than the problem states them.
        self.margins: tuple[Array | float, Array | float] = (0.0, 0.0)

    def _starting_state(self, wished: Array) -> Array:
        """The state of the admissible control nearest to 0."""
        right = (self.data.coupling * self.rest)[self.free]
        for guess in [np.zeros_like(wished), wished, wished + largest(self.comm, np.abs(wished), 1.0)]:
            try:
                return self.equation.solve(right, guess)
            except Breakdown:
                if self.forms.linear:
                    raise InputError(scaling.SINGULAR) from None
        self.failure = "the state equation has no solution for the starting control, or Newton's method cannot find it"
        return np.zeros_like(wished)

    @cached_property
    def masses(self) -> tuple[Array, Array]:
        """The weights of the multiplier and of the control, at unit size."""
        data, units = self.data, self.first_units
        mass = data.mass[self.free] * self.stretch[1] / units.volume
        same = data.coupling is data.mass and not anywhere(self.comm, self.stretch[0] != self.stretch[1])
        return mass, mass if same else data.coupling[self.free] * self.stretch[0] / units.control_volume

    def _rescale(self, units: Units, origin: Array) -> Condensed:
        """Bring the equation to these units. The system is kept while its matrix stays the same."""
        equation = self.equation
        same = (equation.state_unit, equation.row_unit) == (units.state, units.effort)
        if self.system is None or not same or origin is not equation.origin:
            self.system = None
            equation.rescale(origin, units.state, units.effort)
            mass, coupling = self.masses
            weights = (mass, mass if coupling is mass else np.maximum(mass, coupling))
            levels = prolongations(self.forms.space, self.free) if self.iterative else None
            dimension = self.problem.mesh.topological_dimension
            chain = backends(self.linear_solver, equation.stencil, dimension, levels, self.prefix)
            self.system = Condensed(equation.stencil, weights, chain, self.prefix)
        return self.system

    def discrete(self, beta: float, units: Units | None = None, origin: Array | None = None) -> Discrete:
        """The problem in `units`, with the state counted from `origin`. It outdates every earlier Discrete."""
        data, free, alpha = self.data, self.free, self.problem.alpha
        units = units or scaling.priced(self.first_units, self.sizes, beta, alpha)
        origin = self.resting if origin is None else origin
        # A control at a Dirichlet vertex moves nothing: it rests, and its cost is a constant.
        tracking = 0.5 * data.observed * (data.fixed_state - data.target) ** 2
        cost = data.coupling * (beta * np.abs(self.rest) + 0.5 * alpha * self.rest**2)
        lower, upper = (compact(bound[free] / (units.control * self.stretch[0])) for bound in data.control_bounds)
        tighter = (data.state_bounds[0] + self.margins[0], data.state_bounds[1] - self.margins[1])
        floor, ceiling = (compact((bound[free] - origin) / units.state) for bound in tighter)
        return Discrete(
            equation=self.equation,
            system=self._rescale(units, origin),
            units=units,
            dimension=self.problem.mesh.topological_dimension,
            mass=self.masses[0],
            observed=data.observed[free] * (units.state**2 / units.objective),
            coupling=self.masses[1],
            target=(data.target[free] - origin) / units.state,
            control_bounds=(lower, upper),
            state_bounds=(floor, ceiling),
            alpha=alpha / units.alpha,
            stretch=self.stretch[0],
            beta=beta / units.adjoint,
            constant=(data.remainder + total(self.comm, (tracking + cost)[data.fixed])) / units.objective,
            resting=compact((self.resting - origin) / units.state),
            asked=self.sizes.asked / units.state,
            stiffness=self.stiffness * units.state / units.effort,
        )

    def tighten(self, lower: Array, upper: Array) -> None:
        """Widen the margins to these, where that leaves room between the bounds."""
        low, high = self.data.state_bounds
        lower, upper = np.maximum(self.margins[0], lower), np.maximum(self.margins[1], upper)
        share = np.divide(
            high - low, 2 * (lower + upper), out=np.ones_like(lower), where=high - low < 2 * (lower + upper)
        )
        self.margins = (share * lower, share * upper)

    def function(self, name: str, values: Array) -> fd.Function:
        function = fd.Function(self.forms.space, name=name)
        function.dat.data_wo[:] = values
        return function

    def fields(self, discrete: Discrete, iterate: Iterate) -> dict[str, Array]:
        """The FIELDS at all own vertices, in the user's units. A control on a bound has that bound's very value."""
        units, free = discrete.units, self.free
        control, state = self.rest.copy(), self.data.fixed_state.copy()
        adjoint, multiplier = np.zeros((2, len(state)))
        control[free] = iterate.u * (units.control * self.stretch[0])
        for scaled, bound in zip(discrete.control_bounds, self.data.control_bounds):
            on_bound = free[iterate.u == scaled]
            control[on_bound] = bound[on_bound]
        state[free] = self.equation.origin + iterate.y * units.state
        adjoint[free] = iterate.p * units.adjoint
        multiplier[free] = iterate.nu * (units.multiplier * self.stretch[1])
        return dict(zip(FIELDS, (np.clip(control, *self.data.control_bounds), state, adjoint, multiplier)))

    def iterate(self, discrete: Discrete, fields: dict[str, Array]) -> Iterate:
        """The inverse of `fields`."""
        u, y, p, nu = (fields[name][self.free] for name in FIELDS)
        units = discrete.units
        control = np.clip(u / (units.control * self.stretch[0]), *discrete.control_bounds)
        return Iterate(
            (y - self.equation.origin) / units.state,
            p / units.adjoint,
            control,
            nu / (units.multiplier * self.stretch[1]),
        )
