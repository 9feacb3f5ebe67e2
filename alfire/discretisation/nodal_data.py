"""A problem's data at the vertices, in the user's units, and the checks that need those numbers."""

from collections.abc import Set
from copy import copy
from functools import cached_property, reduce
from numbers import Real
from typing import cast

import firedrake as fd
import numpy as np
import ufl

from alfire.discretisation.forms import Forms
from alfire.discretisation.loads import Loads
from alfire.discretisation.tracking import Tracking
from alfire.mesh import tags
from alfire.mesh.edges import has_edges
from alfire.mesh.integrals import NO_WEIGHT, Assembler, integrate, integrate_each
from alfire.statement.clock import is_number
from alfire.statement.equation import Boundary, Dirichlet, Operator, Robin, at_state, coefficient, has_state, numbers_of
from alfire.statement.parameters import parameters_in
from alfire.statement.quantities import Goal, Quantity
from alfire.statement.time_functions import present_value
from alfire.support.aliases import Bounds, Expression
from alfire.support.errors import ErrorCollector, InputError
from alfire.support.parallel import Array, anywhere, largest, peak_position, total
from alfire.support.vectors import compact

EMPTY = "is empty: it holds no part of the mesh"


class NodalData:
    """One stage's data as arrays over the local nodes, in the user's units.

    Attributes:
        mass, observed, coupling: the lumped masses of the mesh, of the tracking goals and of the control region.
        target, remainder: the tracking goals sum to `observed @ (state - target)^2 / 2 + remainder`.
        trackings: each of those goals by its key.
        fixed, fixed_state: which nodes have a Dirichlet value, and that value. `free` lists all other nodes.
        imposed: which free nodes take the control's value.
        control_bounds, state_bounds: the lower and the upper bound, which for the state are the tightest of all limits.
        limited: for each limit on the state at the nodes, by its key: where it holds, and its two bounds.
        rest: the admissible control nearest to 0.
        load, loads: the load of the sources, and those of the devices.

    Raises:
        InputError: with every mistake that shows only in these numbers.
    """

    def __init__(self, forms: Forms) -> None:
        self.forms, self.space = forms, forms.space
        problem, test = forms.problem, forms.test
        self.mesh, self.comm, self.points, self.mass = problem.mesh, self.space.comm, self.space.points, self.space.mass
        # Copies of these data for other parameter values share the next two.
        self._load_parts = [
            Assembler(ufl.Form([part])) for part in forms.load.integrals() if parameters_in(part.integrand())
        ]
        self._limit_nodes: dict[str, Array] = {}
        self.coupling = self.mass if problem.control_region is None else self.space.lumped(forms.over_control(test))
        self.coupling = 0 * self.mass if problem.devices else self.coupling
        mistakes = ErrorCollector()
        with mistakes.at("mesh"):
            self.space.refuse(~(self.mass > 0), "has a cell of no size")
        self._read_targets(mistakes)
        self._read_conditions(mistakes)
        with mistakes.at("control_bounds"):
            self.control_bounds = self.present_control_bounds()
        self._read_limits(mistakes)
        if forms.streamline is not None and not mistakes.found:
            forms.streamline.fit(self.typical)
        self._read_load(mistakes)
        self._read_devices(mistakes)
        if not (problem.devices or anywhere(self.comm, self.coupling)):
            mistakes.add("control_region", EMPTY)
        self._check_coefficients(mistakes)
        mistakes.raise_any()
        self.free, self.baseline = np.flatnonzero(~self.fixed), compact(np.clip(0.0, *self.control_bounds))
        self._read_imposed()
        if not anywhere(self.comm, ~self.fixed):
            raise InputError("mesh: every vertex has a Dirichlet value; use a finer mesh")
        if not anywhere(self.comm, self.footprint[~self.fixed]):
            subject = "device: all lie" if problem.devices else "control_region: lies"
            raise InputError(f"{subject} wholly where a Dirichlet condition fixes the state")

    def parts_using(self, names: Set[str]) -> set[str]:
        """Return the names of the parts of these data that depend on some parameters."""
        problem = self.forms.problem
        parts = {
            "targets": [goal.target for goal in problem.all_goals],
            "conditions": [condition for condition in problem.conditions if isinstance(condition, Dirichlet)],
            "load": self.forms.load,
            "devices": [device.profile for device in problem.devices],
            "operator": self.forms.jacobian,
            "limits": problem.all_limits,
        }
        return {part for part, stated in parts.items() if parameters_in(stated) & names}

    def updated(self, parts: Set[str]) -> "NodalData":
        """Return a copy in which some of the `parts_using` parameters are assembled again, at their present values."""
        other = copy(self)
        other._read_again(parts)
        return other

    def _read_again(self, parts: Set[str]) -> None:
        mistakes = ErrorCollector()
        readers = {
            "targets": self._read_targets,
            "conditions": self._read_conditions,
            "load": self._read_load,
            "devices": self._read_devices,
            "operator": self._check_coefficients,
            "limits": self._read_limits,
        }
        for part, read in readers.items():
            if part in parts:
                read(mistakes)
        mistakes.raise_any()

    def present_control_bounds(self) -> tuple[Array, Array]:
        return self._bounds(self.forms.problem.control_bounds, self.coupling > 0, (0.0, 0.0))

    def _read_conditions(self, mistakes: ErrorCollector) -> None:
        with mistakes.at("bcs"):
            self._read_dirichlet()

    def _read_load(self, mistakes: ErrorCollector) -> None:
        with mistakes.at("source"):
            subject = "or a boundary flux " * bool(self.forms.problem.conditions)
            self.load = self._finite(sum((part() for part in self._load_parts), self._constant_load), subject)

    @cached_property
    def _constant_load(self) -> Array:
        """The part of the load that depends on no parameter."""
        parts = [part for part in self.forms.load.integrals() if not parameters_in(part.integrand())]
        return integrate_each(ufl.Form(parts)) + np.zeros(len(self.mass))

    def _read_devices(self, mistakes: ErrorCollector) -> None:
        with mistakes.at(""):
            self.loads = Loads(self.forms, self.space)

    def _check_coefficients(self, mistakes: ErrorCollector) -> None:
        """A law is checked at the state that the run ends with."""
        operator = self.forms.problem.operator
        for name, value in operator.coefficients(self.mesh).items() if isinstance(operator, Operator) else ():
            with mistakes.at(name):
                if not has_state(value):
                    self._check_coefficient(value, positive=name == "diffusion")
        for condition in (own for own in self.forms.problem.conditions if isinstance(own, Robin)):
            film = coefficient(self.mesh, condition.coefficient, laws=True)
            if not has_state(film) and not (is_number(film) and np.isfinite(present_value(film))):
                with mistakes.at("bcs"):
                    self._finite(integrate(self.forms.over_facets(condition.on, film * self.forms.test)))

    @cached_property
    def typical(self) -> float:
        """A state of the right size: the mean of the target and the readings, or else of the values that bound it."""
        goals = [goal for goal in self.forms.problem.all_goals if goal.is_state and goal.is_listed(goal.target)]
        readings = np.concatenate([[], *(goal.target for goal in goals)])
        weights = np.concatenate([[], *(np.broadcast_to(goal.weight, np.shape(goal.target)) for goal in goals)])
        if weight := total(self.comm, self.observed) + weights.sum():
            return (total(self.comm, self.observed * self.target) + weights @ readings) / weight
        values = np.concatenate([self.fixed_values, *(bound[np.abs(bound) < 1e20] for bound in self.state_bounds)])
        return total(self.comm, values) / max(total(self.comm, len(values)), 1)

    @property
    def has_field_inside(self) -> bool:
        """Whether a control field acts in the cells."""
        problem = self.forms.problem
        return not problem.devices and not isinstance(problem.control_region, Boundary)

    def control_sum(self, fields: dict[str, Array], factors: Array | float) -> float:
        """Return the sum of `factors` times the devices' strengths, or the integral of them times a control field."""
        if self.forms.problem.devices:
            return float(np.sum(factors * fields["strengths"]))
        return total(self.comm, self.coupling @ (factors * fields["control"]))

    @property
    def footprint(self) -> Array:
        """The load of a control of 1 everywhere, or of every device at a strength of 1."""
        loads = self.loads
        return np.ravel((abs(loads.without_supg) + abs(loads.imposing)).sum(axis=1)) if loads.shapes else self.coupling

    def _read_targets(self, mistakes: ErrorCollector) -> None:
        """All squares of the state over regions and boundaries add up to one tracking term."""
        self.trackings: dict[str, Tracking] = {}
        for goal in self.forms.problem.all_goals:
            if goal.is_at_vertices and goal.is_squares:
                with mistakes.at(goal.key if goal.key == "target" else f"{goal.key}: target"):
                    self.trackings[goal.key] = own = self._tracking(goal)
                    if not anywhere(self.comm, own.observed) and goal.weight:
                        mistakes.add("observation_region" if goal.key == "target" else goal.key, EMPTY)
        whole = Tracking.sum(self.comm, list(self.trackings.values()), len(self.mass))
        self.observed, self.target, self.remainder = whole.observed, whole.target, whole.remainder

    def _tracking(self, goal: Goal) -> Tracking:
        forms, target, sizes = self.forms, coefficient(self.mesh, goal.target), self.sizes(goal)
        uniform = isinstance(goal.target, Real)
        # One kernel gives both the target's load and its squares.
        centre, plain, squared = map(fd.Constant, (0.0, 1.0, 0.0))
        moments = forms.over(goal, (target - centre) * (plain + squared * (target - centre)), forms.test)
        load = self._finite(integrate(forms.over(goal, target, forms.test) if uniform else moments))
        values = np.divide(load, sizes, out=np.zeros_like(load), where=sizes > 0)
        # Measured from the mean, so that a large offset such as 293 K does not cancel the digits that count.
        mean = total(self.comm, load) / (total(self.comm, sizes) or 1.0)
        for constant, value in [(centre, mean), (plain, 0.0), (squared, 1.0)]:
            constant.assign(value)
        square = 0.0 if uniform else total(self.comm, integrate(moments))
        remainder = 0.5 * (square - total(self.comm, sizes * (values - mean) ** 2))
        if not np.isfinite(remainder + mean * mean):
            raise InputError("is too large to be squared")
        weight = cast(float, goal.weight)
        return Tracking(sizes if weight == 1 else weight * sizes, values, weight * remainder)

    def sizes(self, quantity: Quantity) -> Array:
        """Each vertex's part of a quantity's region or boundary."""
        if quantity.region is None and quantity.boundary is None:
            return self.mass
        return self.space.lumped(self.forms.over(quantity, fd.Constant(1.0), self.forms.test))

    def vertices_of(self, quantity: Quantity) -> Array:
        """Which lie in a quantity's region or on its boundary, with the edge."""
        return self.space.nodes_in(quantity.region) if quantity.boundary is None else self.sizes(quantity) > 0

    def _read_limits(self, mistakes: ErrorCollector) -> None:
        """The tightest limit on the state holds at each vertex. `limited` has each one's vertices and bounds."""
        self.limited: dict[str, tuple[Array, Array, Array]] = {}
        for limit in (limit for limit in self.forms.problem.all_limits if limit.is_at_vertices):
            with mistakes.at(limit.key):
                if limit.key not in self._limit_nodes:
                    self._limit_nodes[limit.key] = self.vertices_of(limit)
                where, stated = self._limit_nodes[limit.key], (limit.lower, limit.upper)
                bounds = self._with_edges(stated, where, self._bounds(stated, where, (-np.inf, np.inf)))
                self.limited[limit.key] = (where, *bounds)
                if not anywhere(self.comm, where):
                    mistakes.add("state_region" if limit.key == "state_bounds" else limit.key, EMPTY)
        found = list(self.limited.values()) or [(self.mass > 0, self.mass - np.inf, self.mass + np.inf)]
        places, lower, upper = zip(*found[len(found) > 1 and self.forms.problem.state_bounds == (None, None) :])
        self.bounded = reduce(np.logical_or, places)
        self.state_bounds = compact(reduce(np.maximum, lower)), compact(reduce(np.minimum, upper))

    def _read_imposed(self) -> None:
        """`imposed` vertices have the control's value. Their rows are weighted with `imposed_weights`."""
        region = self.forms.problem.control_region
        imposes = isinstance(region, Boundary) and region.enters == "dirichlet"
        self.imposed_weights = self.coupling if imposes else compact(self.loads.imposed_weights)
        self.imposed = (self.imposed_weights > 0) & ~self.fixed

    def _read_dirichlet(self) -> None:
        problem = self.forms.problem
        self.fixed = np.zeros(len(self.mass), bool)
        self.fixed_state = np.zeros(len(self.mass))
        if problem.bcs is None:
            whole = self.space.facet_mass("all")
            walls = self.space.facet_mass(tags.union(self.mesh, problem.walls)) if problem.walls else 0
            self.fixed = whole - walls > 1e-9 * whole
        for condition in problem.conditions:
            if isinstance(condition, Dirichlet):
                here = self.space.facet_mass(condition.on) > 0
                if problem.axisymmetric and not anywhere(self.comm, here):
                    raise InputError(f"{condition.on!r} lies on the axis, which is no boundary")
                self.fixed_state[here] = self._finite(np.where(here, self.space.interpolate(condition.value), 0))[here]
                self.fixed |= here
        self.fixed_values, self.fixed_state = self.fixed_state[self.fixed], compact(self.fixed_state)

    def _bounds(self, pair: Bounds, where: Array, elsewhere: tuple[float, float]) -> tuple[Array, Array]:
        lower, upper = (
            np.where(where, infinite if bound is None else self.space.interpolate(bound, infinite), other)
            for bound, infinite, other in zip(pair, (-np.inf, np.inf), elsewhere)
        )
        self.space.refuse(np.isnan(lower) | np.isnan(upper), "a bound is NaN")
        self.space.refuse(lower > upper, "the lower bound is above the upper bound")
        self.space.refuse(
            (lower == np.inf) | (upper == -np.inf), "a lower bound is +infinity or an upper one -infinity"
        )
        return compact(lower), compact(upper)

    def _with_edges(self, stated: Bounds, where: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        """The state is continuous, so on the edge of a condition the tighter bound holds, if that leaves room."""
        tighter = list(bounds)
        for side, (loosest, choose) in enumerate([(-np.inf, np.fmax), (np.inf, np.fmin)]):
            if stated[side] is not None and has_edges(coefficient(self.mesh, stated[side])):
                sides = choose(*(self.space.interpolate(stated[side], loosest, edge=edge) for edge in (True, False)))
                tighter[side] = choose(bounds[side], np.where(where, sides, loosest))
        room = tighter[0] <= tighter[1]
        return compact(np.where(room, tighter[0], bounds[0])), compact(np.where(room, tighter[1], bounds[1]))

    def _check_coefficient(self, value: Expression, *, positive: bool) -> None:
        numbers, test, dx = numbers_of(value), self.forms.test, self.forms.dx
        if numbers and np.isfinite(numbers).all() and (min(numbers) > 0 or not positive):
            return
        # One kernel finds both faults: the first integral is not finite, or the second is not 0.
        second = fd.Constant(0.0)
        faults = ufl.conditional(ufl.gt(second, 0), _indefinite(value) if positive else 0.0, ufl.inner(value, value))
        self._finite(integrate(form := faults * test * dx))
        if positive:
            second.assign(1.0)
            self.space.refuse(integrate(form) > 0, "is not positive" + " definite" * bool(value.ufl_shape))

    def check_laws(self) -> None:
        """At the state in `forms.state`."""
        operator = self.forms.problem.operator
        if isinstance(operator, Operator) and has_state(diffusion := operator.coefficients(self.mesh)["diffusion"]):
            try:
                self._check_coefficient(at_state(diffusion, self.forms.state), positive=True)
            except InputError as error:
                raise InputError(f"at this state the diffusion {error}") from None
        if (zero := self.forms.radiation.zero) is not None:
            below = np.where(self.radiating, zero - self.forms.state.dat.data_ro, 0.0)
            if (worst := largest(self.comm, below)) > 0:
                where = peak_position(self.comm, below, self.points)
                raise InputError(f"the body radiates at {where}, where it is {worst:.4g} below absolute zero")

    @cached_property
    def radiating(self) -> Array:
        return integrate(self.forms.radiation.places) > NO_WEIGHT * self.mass ** (
            1 - 1 / self.mesh.topological_dimension
        )

    def _finite(self, values: Array, subject: str = "") -> Array:
        self.space.refuse(~np.isfinite(values), subject + "is NaN or infinite")
        return values


def _indefinite(value: Expression) -> Expression:
    """1 where a scalar, or the symmetric part of a matrix, is not positive: Sylvester's criterion."""
    minors = [value]
    if value.ufl_shape:
        part, sizes = ufl.sym(value), range(1, value.ufl_shape[0] + 1)
        minors = [ufl.det(ufl.as_matrix([[part[i, j] for j in range(n)] for i in range(n)])) for n in sizes]
    return sum(ufl.conditional(ufl.gt(minor, 0), 0.0, 1.0) for minor in minors)
