"""A problem's data at the vertices, in the user's units, and the checks that need those numbers."""

from collections.abc import Callable
from functools import cached_property, reduce
from numbers import Real
from typing import cast

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl
from pyop2 import op2
from ufl.algorithms import extract_coefficients

from alfire.discretisation.forms import Forms
from alfire.discretisation.loads import Loads
from alfire.discretisation.tracking import Tracking
from alfire.mesh import tags
from alfire.mesh.edges import has_edges, settled
from alfire.mesh.elements import broken_space
from alfire.mesh.integrals import NO_WEIGHT, Assembler, integrate, integrate_each
from alfire.mesh.vertices import vertex_points
from alfire.statement.clock import is_number, varies
from alfire.statement.equation import Boundary, Dirichlet, Operator, Robin, at_state, coefficient, has_state, numbers_of
from alfire.statement.quantities import Goal, Quantity
from alfire.statement.time_functions import present_value
from alfire.support.aliases import Bounds, Expression, Field, Region, Tags
from alfire.support.errors import InputError, Mistakes
from alfire.support.memory import compact
from alfire.support.parallel import Array, anywhere, bounding_box, largest, peak_position, total

EMPTY = "is empty: it holds no part of the mesh"


class VertexData:
    """Arrays over this rank's own vertices.

    `mass`, `observed` and `coupling` are the lumped masses of the mesh, the observation region and the control
    region. The state is `fixed_state` where `fixed`, and equals the control where `imposed`. `free`
    lists the vertices that are not fixed, and `rest` is the admissible control nearest to 0.
    """

    def __init__(self, forms: Forms) -> None:
        self.forms = forms
        problem, test = forms.problem, forms.test
        self.mesh, self.comm = problem.mesh, problem.mesh.comm
        self.points = vertex_points(self.mesh)
        # Copies of these data at other times share them.
        self.varying_loads = [
            Assembler(ufl.Form([part])) for part in forms.load.integrals() if varies(part.integrand())
        ]
        self.facet_masses, self.closures = dict[str, sp.csr_matrix](), dict[str, Array]()
        self.mass = integrate(fd.Constant(1.0) * test * forms.dx)  # the kernel of every other number too
        self.coupling = self.mass if problem.control_region is None else self._weights(forms.over_control(test))
        self.coupling = 0 * self.mass if problem.devices else self.coupling
        mistakes = Mistakes()
        with mistakes.at("mesh"):
            self.refuse(~(self.mass > 0), "has a cell of no size")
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
        self.free, self.rest = np.flatnonzero(~self.fixed), compact(np.clip(0.0, *self.control_bounds))
        self._read_imposed()
        if not anywhere(self.comm, ~self.fixed):
            raise InputError("mesh: every vertex has a Dirichlet value; use a finer mesh")
        if not anywhere(self.comm, self.footprint[~self.fixed]):
            subject = "device: all lie" if problem.devices else "control_region: lies"
            raise InputError(f"{subject} wholly where a Dirichlet condition fixes the state")

    def readers(self) -> dict[str, Callable[["VertexData", Mistakes], None]]:
        """For each part that varies in time, what reads it again into a copy of these data."""
        problem, kind = self.forms.problem, VertexData
        parts = {
            "targets": ([goal.target for goal in problem.all_goals], kind._read_targets),
            "conditions": ([own for own in problem.conditions if isinstance(own, Dirichlet)], kind._read_conditions),
            "load": (self.forms.load, kind._read_load),
            "devices": ([device.profile for device in problem.devices], kind._read_devices),
            "operator": (self.forms.jacobian, kind._check_coefficients),
            "limits": (problem.all_limits, kind._read_limits),
        }
        return {name: read for name, (stated, read) in parts.items() if varies(stated)}

    def present_control_bounds(self) -> tuple[Array, Array]:
        return self._bounds(self.forms.problem.control_bounds, self.coupling > 0, (0.0, 0.0))

    def _read_conditions(self, mistakes: Mistakes) -> None:
        with mistakes.at("bcs"):
            self._read_dirichlet()

    def _read_load(self, mistakes: Mistakes) -> None:
        with mistakes.at("source"):
            subject = "or a boundary flux " * bool(self.forms.problem.conditions)
            self.load = self._finite(sum((part() for part in self.varying_loads), self.steady_load), subject)

    @cached_property
    def steady_load(self) -> Array:
        """The part of the load that does not vary in time."""
        steady = [part for part in self.forms.load.integrals() if not varies(part.integrand())]
        return integrate_each(ufl.Form(steady)) + np.zeros(len(self.mass))

    def _read_devices(self, mistakes: Mistakes) -> None:
        with mistakes.at(""):
            self.loads = Loads(self.forms, self.mesh, getattr(self, "loads", None))

    def _check_coefficients(self, mistakes: Mistakes) -> None:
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
        goals = [goal for goal in self.forms.problem.all_goals if goal.of == "state" and goal.is_listed(goal.target)]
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

    @property
    def axes(self) -> list[Array]:
        """Each coordinate of the vertices."""
        return list(self.points.T)

    @property
    def footprint(self) -> Array:
        """The load of a control of 1 everywhere, or of every device at a strength of 1."""
        loads = self.loads
        return np.ravel((abs(loads.untilted) + abs(loads.imposing)).sum(axis=1)) if loads.shapes else self.coupling

    def _read_targets(self, mistakes: Mistakes) -> None:
        """All squares of the state over regions and boundaries add up to one tracking term."""
        self.trackings: dict[str, Tracking] = {}
        for goal in self.forms.problem.all_goals:
            if goal.is_at_vertices and goal.is_squares:
                with mistakes.at(goal._key if goal._key == "target" else f"{goal._key}: target"):
                    self.trackings[goal._key] = own = self._tracking(goal)
                    if not anywhere(self.comm, own.observed) and goal.weight:
                        mistakes.add("observation_region" if goal._key == "target" else goal._key, EMPTY)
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
        return self._weights(self.forms.over(quantity, fd.Constant(1.0), self.forms.test))

    def vertices_of(self, quantity: Quantity) -> Array:
        """Which lie in a quantity's region or on its boundary, with the edge."""
        return self._closure(quantity.region) if quantity.boundary is None else self.sizes(quantity) > 0

    def _read_limits(self, mistakes: Mistakes) -> None:
        """The tightest limit on the state holds at each vertex. `limited` has each one's vertices and bounds."""
        self.limited: dict[str, tuple[Array, Array, Array]] = {}
        for limit in (limit for limit in self.forms.problem.all_limits if limit.is_at_vertices):
            with mistakes.at(limit._key):
                if limit._key not in self.closures:
                    self.closures[limit._key] = self.vertices_of(limit)
                where, stated = self.closures[limit._key], (limit.lower, limit.upper)
                bounds = self._with_edges(stated, where, self._bounds(stated, where, (-np.inf, np.inf)))
                self.limited[limit._key] = (where, *bounds)
                if not anywhere(self.comm, where):
                    mistakes.add("state_region" if limit._key == "state_bounds" else limit._key, EMPTY)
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
            whole = self.facet_mass("all")
            walls = self.facet_mass(tags.union(self.mesh, problem.walls)) if problem.walls else 0
            self.fixed = whole - walls > 1e-9 * whole
        for condition in problem.conditions:
            if isinstance(condition, Dirichlet):
                here = self.facet_mass(condition.on) > 0
                if problem.axisymmetric and not anywhere(self.comm, here):
                    raise InputError(f"{condition.on!r} lies on the axis, which is no boundary")
                self.fixed_state[here] = self._finite(np.where(here, self.at_vertices(condition.value), 0))[here]
                self.fixed |= here
        self.fixed_values, self.fixed_state = self.fixed_state[self.fixed], compact(self.fixed_state)

    def facet_mass(self, on: Tags) -> Array:
        """Return each own vertex's part of some facets."""
        if str(on) not in self.facet_masses:
            weights = self._weights(self.forms.over_facets(on, fd.Constant(1.0) * self.forms.test))
            self.facet_masses[str(on)] = sp.csr_matrix(weights)
        return self.facet_masses[str(on)].toarray()[0]

    def _weights(self, form: ufl.Form) -> Array:
        """A lumped mass, without the rounding that a basis function leaves on a facet where it is 0."""
        weights = integrate(form)
        d = self.mesh.topological_dimension + self.forms.problem.axisymmetric
        on_facets = form.integrals()[0].integral_type() != "cell"
        return np.where(weights > NO_WEIGHT * np.abs(self.mass) ** ((d - on_facets) / d), weights, 0.0)

    def _closure(self, region: Region) -> Array:
        """The vertices of the cells within a region, and those at which its condition holds."""
        if region is None:
            return np.ones(len(self.mass), bool)
        inside, dx = tags.indicator(self.mesh, region), self.forms.dx
        if not tags.is_condition(region):
            return self._weights(inside * self.forms.test * dx) > 0
        within = fd.Function(fd.FunctionSpace(self.mesh, "DG", 0))
        within.dat.data_wo[:] = integrate((1 - inside) * fd.TestFunction(within.function_space()) * dx) == 0
        on_edge = np.fmax(*(self.at_vertices(inside, edge=edge) for edge in (True, False))) > 0.5
        return (self._weights(within * self.forms.test * dx) > 0) | on_edge

    def probe(self, frequency: float) -> Array:
        """A smooth positive field that has none of a mesh's symmetries, and depends on no numbering."""
        low, high = bounding_box(self.comm, self.points).T
        return 1.5 + np.sin(1 + frequency * (self.points - low) / (high - low) @ np.sqrt([2, 3, 5][: len(low)]))

    def at_vertices(self, value: Field, loosest: float = np.inf, *, edge: bool | None = None) -> Array:
        """Where a value jumps between cells, a vertex takes the one farthest from `loosest`. `edge` is `settled`'s."""
        if is_number(value):
            return np.full(len(self.mass), present_value(value))
        if not (isinstance(value, fd.Function) and value.function_space() == self.forms.space):
            expression, value = (
                settled(self.mesh, coefficient(self.mesh, value), edge=edge),
                fd.Function(self.forms.space),
            )
            if all(c.ufl_element().sobolev_space <= ufl.H1 for c in extract_coefficients(expression)):
                value.interpolate(expression)
            else:
                return self._over_cells(expression, loosest)
        return value.dat.data_ro.copy()

    def _over_cells(self, expression: Expression, loosest: float) -> Array:
        """A kernel's minimum skips a NaN, so a second pass looks for those."""

        def extreme(value: Expression, start: float) -> Array:
            function = fd.Function(self.forms.space)
            function.dat.data_wo_with_halos[:] = start
            fd.assemble(
                fd.interpolate(value, self.forms.space, access=op2.MIN if start > 0 else op2.MAX), tensor=function
            )
            return function.dat.data_ro.copy()

        corners = fd.Function(broken_space(self.mesh, 1, variant="equispaced"))
        values = corners.interpolate(expression).dat.data
        undefined = np.isnan(values)
        result = extreme(expression, loosest)
        if anywhere(self.comm, undefined):
            values[:] = undefined
            result[extreme(corners, 0.0) > 0.5] = np.nan
        return result

    def _bounds(self, pair: Bounds, where: Array, elsewhere: tuple[float, float]) -> tuple[Array, Array]:
        lower, upper = (
            np.where(where, infinite if bound is None else self.at_vertices(bound, infinite), other)
            for bound, infinite, other in zip(pair, (-np.inf, np.inf), elsewhere)
        )
        self.refuse(np.isnan(lower) | np.isnan(upper), "a bound is NaN")
        self.refuse(lower > upper, "the lower bound is above the upper bound")
        self.refuse((lower == np.inf) | (upper == -np.inf), "a lower bound is +infinity or an upper one -infinity")
        return compact(lower), compact(upper)

    def _with_edges(self, stated: Bounds, where: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        """The state is continuous, so on the edge of a condition the tighter bound holds, if that leaves room."""
        tighter = list(bounds)
        for side, (loosest, choose) in enumerate([(-np.inf, np.fmax), (np.inf, np.fmin)]):
            if stated[side] is not None and has_edges(coefficient(self.mesh, stated[side])):
                sides = choose(*(self.at_vertices(stated[side], loosest, edge=edge) for edge in (True, False)))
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
            self.refuse(integrate(form) > 0, "is not positive" + " definite" * bool(value.ufl_shape))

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
        self.refuse(~np.isfinite(values), subject + "is NaN or infinite")
        return values

    def refuse(self, bad: Array, text: str) -> None:
        if anywhere(self.comm, bad):
            raise InputError(f"{text} near {peak_position(self.comm, bad, self.points)}")


def _indefinite(value: Expression) -> Expression:
    """1 where a scalar, or the symmetric part of a matrix, is not positive: Sylvester's criterion."""
    minors = [value]
    if value.ufl_shape:
        part, sizes = ufl.sym(value), range(1, value.ufl_shape[0] + 1)
        minors = [ufl.det(ufl.as_matrix([[part[i, j] for j in range(n)] for i in range(n)])) for n in sizes]
    return sum(ufl.conditional(ufl.gt(minor, 0), 0.0, 1.0) for minor in minors)
