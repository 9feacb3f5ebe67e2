"""Assembles a Problem, and moves between the user's units and unit size."""

from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from alfire.discretisation import scaling
from alfire.discretisation.discrete import Discrete, Iterate
from alfire.discretisation.extras import ExtendedEquation, Extras, Readings
from alfire.discretisation.forms import Forms
from alfire.discretisation.hierarchy import prolongations
from alfire.discretisation.insulated import Insulated
from alfire.discretisation.state_equation import StateEquation
from alfire.discretisation.undershoots import Undershoots
from alfire.discretisation.units import Units
from alfire.discretisation.vertices import VertexData
from alfire.linalg.choice import backends, wants_multigrid
from alfire.linalg.condensed import Condensed
from alfire.linalg.floating import floating_pieces
from alfire.linalg.reduced import Reduced, Responses, require_response_room
from alfire.model.problem import Problem
from alfire.support.errors import Breakdown, InputError
from alfire.support.memory import compact
from alfire.support.parallel import Array, anywhere, largest, total

FIELDS = ("control", "state", "adjoint", "multiplier")
EXTRAS = ("strengths", "prices")  # of the devices, and of the totals
TOTAL_WEIGHT = 0.25  # of a total's multiplier, where all the vertices together weigh 1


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
        if problem.devices:
            require_response_room(self.comm, self.forms.space.dof_dset.size, len(problem.devices))
        self.data = data = VertexData(self.forms)
        self.free = free = data.free
        self.rest = data.rest
        # By how much the Dirichlet values break the state bounds.
        excess = np.abs(data.fixed_state - np.clip(data.fixed_state, *data.state_bounds))
        self.fixed_excess = compact(np.where(data.fixed, excess, 0.0))
        self.iterative = wants_multigrid(linear_solver, problem.mesh.topological_dimension, self.forms.space.dim())
        self.equation = StateEquation(data, np.zeros(len(free)), prefix, iterative=self.iterative)
        if self.forms.linear and anywhere(self.comm, ~np.isfinite(self.equation.stencil.values["K"])):
            raise InputError("operator: a coefficient is NaN or infinite")
        self.failure = ""
        self.extras = Extras(data, self.rest)
        self.insulated = Insulated(self.equation, self.extras) if self.equation.floating else None
        self.conflict = self.insulated.conflict() if self.insulated else ""
        wished = np.clip(np.where(data.observed > 0, data.target, data.typical), *data.state_bounds)[free]
        right = self.equation.stencil.tilt((data.coupling * self.rest)[free]) + self.extras.loads @ self.extras.rest
        self.resting, effort = (
            self.insulated.resting(right, wished) if self.insulated else (self._starting_state(right, wished), 0.0)
        )
        self.sizes = scaling.measure(self.equation, self.extras, self.rest, self.resting, wished, effort)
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
        self.k = self.extras.stiffnesses(self.stiffness * units.state, units.state, units.effort)
        self.responses = Responses(
            self.equation.stencil, self.equation.solver, self.extras.loads, self.equation.floating
        )
        self.scaled: tuple[float, float, Array] | None = None
        self.condensed: Condensed | None = None
        # By how much the lower and the upper state bound are kept tighter than the problem states them.
        self.margins: tuple[Array | float, Array | float] = (0.0, 0.0)
        self.notices = self.forms.radiation.notices(data.typical)
        if getattr(problem.mesh, "alfire_revolved", False) and not problem.axisymmetric:
            self.notices.append(
                "the mesh's elements are axisymmetric, but `mesh.axisymmetric` is not set, so it is taken as a plane"
            )
        self.undershoots: Undershoots | None = None
        if (
            self.forms.tilts
            and not (self.insulated or self.failure)
            and any(b is not None for b in problem.state_bounds)
        ):
            state = data.fixed_state.copy()
            state[free] = self.resting
            load = self.untilted_load(self.rest, self.extras.rest)
            self.undershoots = Undershoots(self.equation, state, load, self.sizes.asked)

    def untilted_load(self, control: Array, strengths: Array) -> Array:
        """At all own vertices. With devices, the `control` does not count."""
        return self.data.coupling * control + self.data.loads.untilted @ strengths

    def adjoint_at_controls(self, adjoint: Array) -> Array:
        """At all own vertices."""
        result = adjoint.copy()
        result[self.free] = self.equation.stencil.at_controls(adjoint[self.free])
        return result

    @property
    def kept_bounds(self) -> tuple[Array, Array]:
        """The state bounds with their margins."""
        return self.data.state_bounds[0] + self.margins[0], self.data.state_bounds[1] - self.margins[1]

    def _starting_state(self, right: Array, wished: Array) -> Array:
        """The state of the admissible control nearest to 0, whose load is `right`."""
        guesses = [np.zeros_like(wished), wished, np.abs(wished) + largest(self.comm, np.abs(wished), 1.0)]
        if not self.forms.linear:
            self.equation.linearise(guesses[2])
            if floating_pieces(self.equation.stencil, self.equation.imposed, "KT").shape[1]:
                raise InputError("operator: an insulated body is supported only with a linear equation")
        # A law for temperatures in kelvin means nothing near 0.
        for guess in guesses[1 + (not anywhere(self.comm, wished)) :] + guesses[:1] if self.forms.has_laws else guesses:
            try:
                return self.equation.state_of(right, guess)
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

    def _rescale(self, units: Units, origin: Array) -> None:
        """Bring the equation to these units. The factors are kept while their matrix stays the same."""
        before = self.scaled
        if before is None or before[:2] != (units.state, units.effort) or anywhere(self.comm, before[2] != origin):
            self.condensed, self.scaled = None, (units.state, units.effort, origin)
            self.equation.rescale(origin, units.state, units.effort)

    def _system(self, equation: StateEquation | ExtendedEquation, observed: Array) -> Condensed | Reduced:
        if isinstance(equation, ExtendedEquation) and self.extras.devices:
            return Reduced(self.responses, equation.k[: self.extras.devices], observed)
        if self.condensed is None:
            (mass, coupling), stencil = self.masses, self.equation.stencil
            weights = (mass, mass if coupling is mass else np.maximum(mass, coupling))
            levels = prolongations(self.forms.space, self.free) if self.iterative else None
            # Multigrid's sweeps may diverge under the streamline method, whose matrix has positive entries.
            falls_back = self.linear_solver == "auto" or self.forms.tilts
            chain = backends(
                stencil, self.problem.mesh.topological_dimension, levels, self.prefix, falls_back=falls_back
            )
            self.condensed = Condensed(stencil, weights, chain, self.prefix)
        return self.condensed

    def _readings(self, units: Units, origin: Array) -> Readings | None:
        loads, state = self.data.loads, self.data.fixed_state.copy()
        if not len(loads.readings):
            return None
        state[self.free] = origin
        values = (loads.readings - self.comm.allreduce(loads.sensors.T @ state)) / units.state
        weights = loads.weights * (units.state**2 / units.objective)
        readings = Readings(self.comm, loads.sensors.tocsr()[self.free], values, weights)
        self.equation.sense(readings.curvature())
        return readings

    def discrete(
        self, beta: float, units: Units | None = None, origin: Array | None = None, switched_off: Array | bool = False
    ) -> Discrete:
        """The problem in `units`, with the state counted from `origin`. It outdates every earlier Discrete."""
        data, free, alpha, extras, tail = self.data, self.free, self.problem.alpha, self.extras, self.extras.tail
        units = units or scaling.priced(self.first_units, self.sizes, beta, alpha)
        resting = tail.join(self.resting, self._extra_states(self.rest[free], extras.rest))
        origin = resting if origin is None else origin
        self._rescale(units, tail.head(origin))
        equation = ExtendedEquation(self.equation, extras, self.k, tail.of(origin)) if tail.count else self.equation
        # A control at a Dirichlet vertex moves nothing: it rests, and its cost is a constant.
        tracking = 0.5 * data.observed * (data.fixed_state - data.target) ** 2
        cost = data.coupling * (beta * np.abs(self.rest) + 0.5 * alpha * self.rest**2)
        lower, upper = (
            compact(
                tail.join(bound[free] / self.stretch[0], extras.column(np.where(switched_off, 0, own), 0))
                / units.control
            )
            for bound, own in zip(data.control_bounds, extras.bounds)
        )
        tighter = self.kept_bounds
        if self.undershoots is not None:
            tighter = tighter[0] - self.undershoots.allowances[0], tighter[1] + self.undershoots.allowances[1]
        unbound = self.insulated.unbound if self.insulated else False
        floor, ceiling = (
            compact((tail.join(np.where(unbound, far, bound[free]), own) - origin) / units.state)
            for bound, own, far in zip(tighter, extras.state_bounds(self.k), (-np.inf, np.inf))
        )
        observed, readings = (
            data.observed[free] * (units.state**2 / units.objective),
            self._readings(units, tail.head(origin)),
        )
        stretch = self.stretch[0]
        return Discrete(
            equation=equation,
            system=self._system(equation, observed),
            units=units,
            dimension=self.problem.mesh.topological_dimension,
            mass=tail.join(self.masses[0], TOTAL_WEIGHT),
            observed=tail.join(observed, 0.0),
            coupling=tail.join(self.masses[1], extras.column(1 / units.control_volume, 0.0)),
            target=tail.join((data.target[free] - tail.head(origin)) / units.state, 0.0),
            control_bounds=(lower, upper),
            state_bounds=(floor, ceiling),
            alpha=alpha / units.alpha,
            stretch=tail.join(stretch, 1.0) if isinstance(stretch, np.ndarray) else stretch,
            beta=beta / units.adjoint,
            constant=(data.remainder + total(self.comm, (tracking + cost)[data.fixed])) / units.objective,
            resting=compact((resting - origin) / units.state),
            asked=self.sizes.asked / units.state,
            stiffness=self.stiffness * units.state / units.effort,
            extras=tail,
            totals=extras.totals,
            readings=readings,
        )

    def _extra_states(self, control: Array, strengths: Array) -> Array:
        """In the user's units, for a `control` at the free vertices."""
        if not self.extras.totals:
            return strengths / self.k
        parts = self.data.coupling[self.free] * control
        amounts = {
            "budget": total(self.comm, np.abs(parts)) + np.abs(strengths).sum(),
            "net": total(self.comm, parts) + strengths.sum(),
        }
        return self.extras.column(strengths, np.array([amounts[name] for name in self.extras.totals])) / self.k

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
        """The FIELDS at all own vertices, and the EXTRAS, in the user's units.

        A control on a bound has that bound's very value. The control of devices is their density.
        """
        units, free, data, extras = discrete.units, self.free, self.data, self.extras
        head, state = extras.tail.head, data.fixed_state.copy()
        control, (adjoint, multiplier) = self.rest.copy(), np.zeros((2, len(state)))
        control[free] = head(iterate.u) * (units.control * self.stretch[0])
        own = extras.tail.of(iterate.u)[: extras.devices]
        strengths = np.clip(own * units.control, *extras.bounds)
        for scaled, bound, limit in zip(discrete.control_bounds, data.control_bounds, extras.bounds):
            on_bound = free[head(iterate.u == scaled)]
            control[on_bound] = bound[on_bound]
            strengths = np.where(own == limit / units.control, limit, strengths)
        control = (
            data.loads.untilted @ strengths / data.mass if extras.devices else np.clip(control, *data.control_bounds)
        )
        state[free] = self.equation.origin + head(iterate.y) * units.state
        if self.insulated is not None:
            state[free] = self.insulated.levelled(state[free])
        adjoint[free] = head(iterate.p) * units.adjoint
        multiplier[free] = head(iterate.nu) * (units.multiplier * self.stretch[1])
        prices = (extras.tail.of(iterate.nu) * (TOTAL_WEIGHT * units.objective / units.state) / self.k)[
            extras.devices :
        ]
        return dict(zip(FIELDS + EXTRAS, (control, state, adjoint, multiplier, strengths, prices)))

    def iterate(self, discrete: Discrete, fields: dict[str, Array]) -> Iterate:
        """The inverse of `fields`."""
        u, y, p, nu = (fields[name][self.free] for name in FIELDS)
        strengths, prices = (fields.get(name, np.zeros(0)) for name in EXTRAS)
        units, extras, join = discrete.units, self.extras, self.extras.tail.join
        sensed = self.comm.allreduce(extras.loads.T @ p)
        own_nu = extras.column(0.0, prices) * self.k * (units.state / (TOTAL_WEIGHT * units.objective))
        return Iterate(
            y=(join(y, self._extra_states(u, strengths)) - discrete.equation.origin) / units.state,
            p=join(p, extras.column(sensed, prices)) / units.adjoint,
            u=np.clip(
                join(u / self.stretch[0], extras.column(strengths, 0.0)) / units.control, *discrete.control_bounds
            ),
            nu=join(nu / (units.multiplier * self.stretch[1]), own_nu),
        )
