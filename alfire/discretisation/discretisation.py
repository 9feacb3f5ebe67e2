"""Assembles a Problem, and moves between the user's units and unit size."""

from dataclasses import replace
from functools import cached_property
from typing import cast

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from alfire.core.controls import Control, Devices
from alfire.core.discrete import Discrete, Iterate, joined
from alfire.core.rows import Vertices
from alfire.core.terms import Interval, Term
from alfire.core.units import Units
from alfire.discretisation import scaling
from alfire.discretisation.aims import Aim
from alfire.discretisation.assembly import Assembly
from alfire.discretisation.controls import FieldControls
from alfire.discretisation.hierarchy import prolongations
from alfire.discretisation.insulated import Insulated
from alfire.discretisation.undershoots import Undershoots
from alfire.linalg.choice import backends
from alfire.linalg.condensed import Condensed
from alfire.linalg.reduced import Reduced
from alfire.mesh import elements
from alfire.mesh.record import mesh_record
from alfire.statement.problem import Problem
from alfire.support.errors import Breakdown, InputError
from alfire.support.memory import compact
from alfire.support.parallel import Array, anywhere, total
from alfire.support.streams import extremes

FIELDS = ("control", "state", "adjoint", "multiplier")


class Discretisation(Assembly):
    """A Problem assembled once, and measured.

    With `stretched`, the tiny cells of a graded mesh get larger units for the control and the multiplier.
    """

    stage_count = 1

    @PETSc.Log.EventDecorator("alfire assemble")
    def __init__(
        self, problem: Problem, linear_solver: str = "auto", prefix: str = "", *, stretched: bool = False
    ) -> None:
        super().__init__(problem, linear_solver, prefix)
        self.notices = self.forms.radiation.notices(self.data.typical)
        if mesh_record(problem.mesh).is_revolved and not problem.axisymmetric:
            self.notices.append(
                "the mesh's elements are axisymmetric, but `mesh.axisymmetric` is not set, so it is taken as a plane"
            )
        self.data.loads.forget_search()
        self._measure(self.controls.scaled(Units(), problem.beta))
        self.stretch: Array | float = 1.0  # the multiplier's unit at each vertex, over the common one
        self.stretched = stretched and not problem.has_stages and self._stretch()
        self.scaled: tuple[float, float, Array] | None = None
        self.condensed: Condensed | None = None
        # By how much the lower and the upper state bound are kept tighter than the problem states them.
        self.margins: tuple[Array | float, Array | float] = (0.0, 0.0)
        self.undershoots: Undershoots | None = None
        self.monotone: Discretisation | None = None

    def _measure(self, control: Control) -> None:
        """Find the resting state and the problem's sizes, from the `control` in the user's units."""
        equation = self.equation
        try:
            self.insulated = Insulated(self.controls, self.others) if equation.floating else None
        except Breakdown:
            raise InputError(scaling.SINGULAR) from None
        self.conflict = self.insulated.conflict(control) if self.insulated else ""
        wished = self.wished()
        right = control.load(control.weights * control.rest)
        self.resting, effort = (
            self.insulated.resting(right, wished) if self.insulated else (self.starting_state(right, wished), 0.0)
        )
        terms = [term for aim in self.others for term in aim.terms(Units(), self.resting)]
        self.sizes = scaling.measure(self.controls, control, terms, self.resting, wished, effort)
        self.first_units = units = scaling.first_units(equation, self.sizes, self.resting, self.controls.volume)
        self.stiffness = max(units.control_volume / self.sizes.gain, self.sizes.conductance)
        for aim in self.others + self.totals:
            aim.fit(units.state, self.stiffness, units.effort)

    def allow_undershoots(self, monotone: "Discretisation") -> None:
        """Let the limits on the state give way to undershoots. `monotone` is this problem under the upwind scheme."""
        self.monotone, resting_states = monotone, (self.resting, monotone.resting)
        self.undershoots = Undershoots(
            self, monotone, resting_states, lambda: self.kept_bounds, self.stage_count, self.sizes.asked
        )

    def _stretch(self) -> bool:
        """Returns whether any unit is stretched."""
        data, free = self.data, self.free
        factors = [scaling.stretch(self.equation, data.mass[free], np.inf)]
        if isinstance(self.controls, FieldControls):
            widest = np.maximum(*map(np.abs, data.control_bounds))[free]
            widest = widest / scaling.priced(self.first_units, self.sizes, 0, 0).control
            factors.append(scaling.stretch(self.equation, data.coupling[free], widest))
        if not anywhere(self.comm, [np.any(factor != 1) for factor in factors]):
            return False
        self.stretch, self.controls.stretch = factors[0], factors[-1]
        return True

    @cached_property
    def fixed_excess(self) -> Array:
        """By how much the Dirichlet values break the state bounds, or one limit another."""
        data, (lower, upper) = self.data, self.data.state_bounds
        excess = np.maximum(data.fixed_state - upper, lower - data.fixed_state)
        return compact(np.maximum(np.where(data.fixed, excess, (lower - upper) / 2), 0.0))

    def adjoint_at_controls(self, adjoint: Array) -> Array:
        """At all own vertices."""
        result = adjoint.copy()
        result[self.free] = self.equation.stencil.at_controls(adjoint[self.free])
        return result

    def direct_drive(self, fields: dict[str, Array]) -> Array | float:
        """What a control's amount adds to the Lagrangian without moving the state, as through an outflow."""
        aims = (aim for aim in self.others if aim.measure.wide)
        return sum(total(self.comm, fields[aim.key]) * aim.measure.on_control for aim in aims)

    @property
    def kept_bounds(self) -> tuple[Array, Array]:
        """The state bounds with their margins."""
        return self.data.state_bounds[0] + self.margins[0], self.data.state_bounds[1] - self.margins[1]

    def _rescale(self, units: Units, origin: Array) -> None:
        """Bring the equation to these units. The factors are kept while their matrix stays the same."""
        before = self.scaled
        if before is None or before[:2] != (units.state, units.effort) or anywhere(self.comm, before[2] != origin):
            self.condensed, self.scaled = None, (units.state, units.effort, origin)
            self.equation.rescale(origin, units.state, units.effort)

    def _system(self, control: Control, observed: Array, mass: Array) -> Condensed | Reduced:
        if isinstance(control, Devices):
            return Reduced(control.responses, observed)
        if self.condensed is None:
            stencil, floating = self.equation.stencil, self.equation.floating
            levels = prolongations(self.forms.space, self.free) if self.iterative else None
            # Multigrid's sweeps may diverge under the streamline method, whose matrix has positive entries.
            falls_back = self.linear_solver == "auto" or self.forms.tilts
            chain = backends(stencil, stencil.dimension, levels, self.prefix, falls_back=falls_back)
            weights = mass, np.maximum(mass, control.weights) if (control.weights > mass).any() else mass
            self.condensed = Condensed(stencil, weights, chain, self.prefix, floating and floating.pins)
        return self.condensed

    def _bounds(self, units: Units, origin: Array) -> Interval:
        free, unbound = self.free, self.insulated.unbound if self.insulated else False
        unbound = unbound | self.problem._simulated
        lower, upper = (bound[free] for bound in self.kept_bounds)
        if self.undershoots is not None:
            below, above = self.undershoots.at_vertices()
            lower, upper = lower - below, upper + above
        floor, ceiling = (
            compact((np.where(unbound, far, bound) - origin) / units.state)
            for bound, far in [(lower, -np.inf), (upper, np.inf)]
        )
        mass = self.data.mass[free] * self.stretch / units.volume
        return Interval(
            Vertices(self.equation.stencil),
            mass,
            np.minimum(floor, ceiling) if (floor > ceiling).any() else floor,
            ceiling,
        )

    def _terms(self, aim: Aim, units: Units, y: Array) -> list[Term]:
        """Return the terms of a goal or a limit, with the allowances for undershoots at its points."""
        terms, allowances = aim.terms(units, y), self.undershoots.at_points() if self.undershoots else {}
        if aim not in allowances:
            return terms
        interval, (below, above) = cast(Interval, terms[0]), allowances[aim] / (aim.gain * units.state)
        return [replace(interval, lower=interval.lower - below, upper=interval.upper + above)]

    def discrete(
        self, beta: float, units: Units | None = None, origin: Array | None = None, box: Array | None = None
    ) -> Discrete:
        """The problem in `units`, with the state counted from `origin`. It outdates every earlier Discrete.

        A `box` takes the place of the devices' bounds.
        """
        data, free = self.data, self.free
        units = units or scaling.priced(self.first_units, self.sizes, beta + self.controls.sizing, self.problem.alpha)
        origin = self.resting if origin is None else origin
        self._rescale(units, origin)
        control, bounds = self.controls.scaled(units, beta, box), self._bounds(units, origin)
        observed = data.observed[free] * (units.state**2 / units.objective)
        tracking = total(self.comm, (0.5 * data.observed * (data.fixed_state - data.target) ** 2)[data.fixed])
        self.units = units
        self.owners = [(aim, term) for aim in self.others + self.totals for term in self._terms(aim, units, 0 * origin)]
        wishes = [
            aim.target
            for aim in self.others
            if aim.stated.of == "state" and getattr(aim.stated, "target", None) is not None
        ]
        return Discrete(
            equation=self.equation,
            system=self._system(control, observed, bounds.mass),
            units=units,
            dimension=self.equation.stencil.dimension,
            control=control,
            observed=observed,
            target=(data.target[free] - origin) / units.state,
            bounds=bounds,
            others=tuple(term for _, term in self.owners),
            constant=(data.remainder + tracking + self.controls.fixed_cost(beta, box)) / units.objective,
            resting=compact((self.resting - origin) / units.state),
            asked=self.sizes.asked / units.state,
            stiffness=self.stiffness * units.state / units.effort,
            wishes=extremes(np.concatenate([data.target[free][observed > 0], *wishes])) / units.state,
            fixed=extremes(data.fixed_values) / units.state,
            stages=self.stage_count,
        )

    def function(self, name: str, values: Array) -> fd.Function:
        return elements.function(self.forms.space, values, name)

    def by_aim(self, discrete: Discrete, values: Array) -> dict[Aim, list[Array]]:
        """Of values for all terms' rows, those of each aim's terms."""
        found: dict[Aim, list[Array]] = {}
        for (aim, _), part in zip(self.owners, discrete.parts[1:]):
            found.setdefault(aim, []).append(values[part])
        return found

    def cost_of(self, aim: Aim, values: Array) -> float:
        """A goal's part of the objective, if its rows have these values."""
        scaled = values / (aim.gain * self.units.state)
        return self.units.objective * sum(term.cost(scaled) for owner, term in self.owners if owner is aim)

    def fields(self, discrete: Discrete, iterate: Iterate) -> dict[str, Array]:
        """In the user's units: the FIELDS at all own vertices, the "strengths", and by its key each aim's masses.

        Those are the objective's derivatives in its values.
        """
        units, free, state = discrete.units, self.free, self.data.fixed_state.copy()
        adjoint, multiplier = np.zeros_like(state), np.zeros_like(state)
        state[free] = self.equation.origin + iterate.y * units.state
        if self.insulated is not None:
            state[free] = self.insulated.levelled(state[free])
        adjoint[free] = iterate.p * units.adjoint
        multiplier[free] = iterate.nu[discrete.parts[0]] * (units.multiplier * self.stretch)
        masses = self.by_aim(discrete, discrete.mass * iterate.nu * (units.objective / units.state))
        found = {aim.key: np.concatenate(parts) / aim.gain for aim, parts in masses.items()}
        found |= {"state": state, "adjoint": adjoint, "multiplier": multiplier}
        return found | self.controls.to_user(discrete.control, iterate.u, units)

    def iterate(self, discrete: Discrete, fields: dict[str, Array]) -> Iterate:
        """The inverse of `fields`. Masses that are missing, or from another mesh, are taken anew."""
        units, free = discrete.units, self.free
        y = (fields["state"][free] - self.equation.origin) / units.state
        u = np.clip(self.controls.from_user(fields) / units.control, *discrete.control.bounds)
        masses = [discrete.bounds.mass * fields["multiplier"][free] / (units.multiplier * self.stretch)]
        for aim, parts in self.by_aim(discrete, discrete.mass).items():
            given, size = fields.get(aim.key, np.zeros(0)), sum(map(len, parts))
            fits = not anywhere(self.comm, len(given) != size)
            masses.append(given * (aim.gain * units.state / units.objective) if fits else np.zeros(size))
        nu = discrete.admitted(discrete.values(y, u), joined(masses)) / discrete.mass
        return Iterate(y, fields["adjoint"][free] / units.adjoint, u, nu)
