"""Assembles a problem's data at the nodes, in the user's units, and runs the input checks that need those values."""

from collections.abc import Callable, Set
from copy import copy
from functools import cached_property, reduce
from numbers import Real
from typing import Any, cast

import firedrake as fd
import numpy as np
import ufl

from alfire.discretisation.coefficient_checks import check_coefficients, indefinite
from alfire.discretisation.forms import Forms, jumps_of
from alfire.discretisation.loads import Loads
from alfire.discretisation.tracking import Tracking
from alfire.mesh import tags
from alfire.mesh.edges import has_coordinate_comparisons
from alfire.mesh.integrals import NO_WEIGHT, Assembler, integrate, integrate_each
from alfire.statement.equation import (
    Boundary,
    Dirichlet,
    Operator,
    at_state,
    coefficient,
    has_state,
)
from alfire.statement.parameters import parameters_in
from alfire.statement.problem import Problem
from alfire.statement.quantities import Goal, Limit, Quantity
from alfire.support.aliases import Bounds
from alfire.support.errors import ErrorCollector, InputError
from alfire.support.parallel import Array, anywhere, largest, peak_position, total
from alfire.support.vectors import compact

EMPTY = "is empty: it holds no part of the mesh"
INFINITE_BOUND = 1e20  # a bound of this magnitude stands for infinity, and says nothing about the typical state
# A node carries a control only if the region holds this fraction of its mass, relative to the best covered node. A
# smaller fraction would put a huge density outside the region.
LEAST_CONTROLLED = 1e-4
FACET_MASS_TOLERANCE = 1e-9  # two lumped boundary masses of a node are equal if they differ by at most this fraction


class NodalData:
    """One stage's data as arrays over the local nodes, in the user's units. Construction is collective.

    Attributes:
        problem: the case. It is that of the `forms`, but for a failed device.
        mass, observed, coupling: the lumped masses of the mesh, of the tracking goals and of the control region.
        target, remainder: the tracking goals sum to `observed @ (state - target)^2 / 2 + remainder`.
        trackings: each tracking goal by its key. Lumping is only of second order, so for elements of degree 2 there are
            none, and such goals have terms of their own.
        all_tracking: the lumped sum of those goals for either degree, which serves for scales and pictures.
        fixed, fixed_state: the mask of the Dirichlet nodes, and their values in an array over all nodes.
        fixed_values: the values at the Dirichlet nodes alone.
        free: the indices of the nodes without a Dirichlet value.
        imposed, imposed_weights: the mask of the free nodes at which a Dirichlet control sets the state, and the
            weights of their rows `y = u`.
        control_bounds, state_bounds: the lower and the upper bound, which for the state are the tightest of all limits.
        limited: for each nodal limit on the state, by its key: the mask of its nodes, and its two bounds.
        bounded: the mask of the nodes at which any of those limits applies.
        baseline: the admissible control nearest to 0.
        load, loads: the load vector of the sources, and those of the devices.

    Args:
        forms: the stage's forms.
        nodes_only: whether limits on the state hold at the nodes alone, as the gradient start requires.
        loads: those of devices with the same shapes. Under SUPG they depend on more, and are assembled again.
        trackings: those of the same goals, if they have been assembled.

    Raises:
        InputError: with all errors in the input that show only in these values.
    """

    def __init__(
        self,
        forms: Forms,
        *,
        nodes_only: bool = False,
        loads: Loads | None = None,
        trackings: dict[str, Tracking] | None = None,
    ) -> None:
        self.forms, self.space, self._nodes_only = forms, forms.space, nodes_only
        self.problem = problem = forms.problem
        self.mesh, self.comm, self.points, self.mass = problem.mesh, self.space.comm, self.space.points, self.space.mass
        # The copies that `updated` makes share these assemblers and this cache.
        varying = [Assembler(ufl.Form([part])) for part in forms.load.integrals() if parameters_in(part.integrand())]
        self._varying_load: Callable[[], Any] = lambda: sum(part() for part in varying)
        self._limit_nodes: dict[str, Array] = {}
        self._diffusion_faults: Assembler | None = None
        if isinstance(problem.operator, Operator) and has_state(
            law := problem.operator.coefficients(self.mesh)["diffusion"]
        ):
            self._diffusion_faults = Assembler(indefinite(at_state(law, forms.state)) * forms.test * forms.dx)
        self.coupling = self.mass if problem.control_region is None else self._control_weights()
        self.coupling = 0 * self.mass if problem.devices else self.coupling
        errors = ErrorCollector()
        with errors.at("mesh"):
            self.space.raise_where(~(self.mass > 0), "has a cell of no size")
        self._read_targets(errors, trackings)
        self._read_conditions(errors)
        with errors.at("control_bounds"):
            self.control_bounds = self.present_control_bounds()
        self._read_limits(errors)
        if (forms.streamline or forms.laminate) and not errors.messages:
            forms.fit(self.typical)
        self._read_load(errors)
        if loads is None or forms.has_supg or loads.has_supg:
            self._read_devices(errors)
        else:
            self.loads = loads
        if not (problem.devices or anywhere(self.comm, self.coupling)):
            errors.add("control_region", EMPTY)
        check_coefficients(self.forms, errors)
        errors.raise_any()
        self.free, self.baseline = np.flatnonzero(~self.fixed), compact(np.clip(0.0, *self.control_bounds))
        self._read_imposed()
        if not anywhere(self.comm, ~self.fixed):
            raise InputError("mesh: every vertex has a Dirichlet value; use a finer mesh")
        if not anywhere(self.comm, self.footprint[~self.fixed]):
            subject = "device: all lie" if problem.devices else "control_region: lies"
            raise InputError(f"{subject} wholly where a Dirichlet condition fixes the state")

    def _control_weights(self) -> Array:
        """Return the lumped mass of the control region, without the nodes whose cells it hardly enters."""
        weights = self.space.lumped(self.forms.over_control(self.forms.test))
        if not tags.is_condition(self.forms.problem.control_region):
            return weights
        fractions = weights / np.where(self.mass > 0, self.mass, np.inf)
        return np.where(fractions > LEAST_CONTROLLED * largest(self.comm, fractions), weights, 0.0)

    def has_places_between_nodes(self, quantity: Quantity) -> bool:
        """Return whether a quantity on a region or a boundary needs places that are no nodes. Collective.

        It does for elements of degree 2, and where its region, a bound or its target has an edge within a cell. The
        allowances for SUPG's undershoots exist only at the nodes, so under SUPG a limit on the state holds only there.
        """
        if self.space.degree > 1:
            return True
        if quantity.is_at_nodes and isinstance(quantity, Limit) and (self._nodes_only or self.forms.has_supg):
            return False
        return (tags.is_condition(quantity.region) or bool(jumps_of(quantity))) and self.forms.cover(quantity).is_cut

    @cached_property
    def couples_nodes(self) -> bool:
        """Whether a goal or a limit has rows that each depend on all nodes of a cell. Collective."""
        problem = self.forms.problem
        with_rows = [stated for stated in [*problem.all_goals, *problem.all_limits] if stated.key not in self.trackings]
        pointwise = [stated for stated in with_rows if stated.at is None and not stated.is_one_number]
        return any(stated.couples_vertices for stated in with_rows) or any(
            map(self.has_places_between_nodes, pointwise)
        )

    def parts_using(self, names: Set[str]) -> set[str]:
        """Return the names of the parts of the data that depend on any of the parameters `names`."""
        problem = self.forms.problem
        parts = {
            "targets": [goal.target for goal in problem.all_goals],
            "conditions": [condition for condition in problem.conditions if isinstance(condition, Dirichlet)],
            "load": self.forms.load,
            "devices": [device.profile for device in problem.devices],
            "gains": [[device.gain, device.pattern_shape] for device in problem.devices],
            "operator": [self.forms.jacobian, problem.contacts],
            "limits": problem.all_limits,
        }
        return {part for part, stated in parts.items() if parameters_in(stated) & names}

    def updated(self, parts: Set[str]) -> "NodalData":
        """Return a copy with `parts`, as named by `parts_using`, reassembled for the current parameter values."""
        other = copy(self)
        other._reassemble(parts)
        return other

    def with_failure(self, problem: Problem) -> "NodalData":
        """Return a copy for a `problem` that differs only in which devices have failed."""
        other = copy(self)
        other.problem = problem
        return other.updated({"gains"})

    def with_superposed_load(self, superpose: Callable[[Callable[[], Array]], Callable[[], Array]]) -> "NodalData":
        """Return a copy in which `updated` superposes the varying load, by a `TimeAverages.superposed`."""
        other = copy(self)
        other._varying_load = superpose(self._varying_load)
        return other

    def _reassemble(self, parts: Set[str]) -> None:
        errors = ErrorCollector()
        readers = {
            "targets": self._read_targets,
            "conditions": self._read_conditions,
            "load": self._read_load,
            "devices": self._read_devices,
            "gains": self._read_gains,
            "operator": lambda errors: check_coefficients(self.forms, errors),
            "limits": self._read_limits,
        }
        for part, read in readers.items():
            if part in parts:
                read(errors)
        errors.raise_any()

    def present_control_bounds(self) -> tuple[Array, Array]:
        """Return the control's bounds at the current time. Both are 0 outside the control region."""
        return self._bounds(self.forms.problem.control_bounds, self.coupling > 0, (0.0, 0.0))

    def _read_conditions(self, errors: ErrorCollector) -> None:
        with errors.at("bcs"):
            self._read_dirichlet()

    def _read_load(self, errors: ErrorCollector) -> None:
        """Assemble `load`, the load vector of the sources and the boundary fluxes."""
        with errors.at("source"):
            subject = "or a boundary flux " * bool(self.forms.problem.conditions)
            self.load = self.space.finite(self._constant_load + self._varying_load(), subject)

    @cached_property
    def _constant_load(self) -> Array:
        """The part of the load that depends on no parameter."""
        parts = [part for part in self.forms.load.integrals() if not parameters_in(part.integrand())]
        return integrate_each(ufl.Form(parts)) + np.zeros(len(self.mass))

    def _read_devices(self, errors: ErrorCollector) -> None:
        with errors.at(""):
            self.loads = Loads(self.forms, self.space).with_gains_of(self.problem.devices)

    def _read_gains(self, errors: ErrorCollector) -> None:
        with errors.at(""):
            self.loads = self.loads.with_gains_of(self.problem.devices)

    @cached_property
    def typical(self) -> float:
        """A typical value of the state. Collective.

        This is the weighted mean of the targets and the sensor readings. Without those it is the mean of the Dirichlet
        values and the finite state bounds.
        """
        goals = [goal for goal in self.forms.problem.all_goals if goal.is_state and goal.is_listed(goal.target)]
        readings = np.concatenate([[], *(goal.target for goal in goals)])
        weights = np.concatenate([[], *(np.broadcast_to(goal.weight, np.shape(goal.target)) for goal in goals)])
        observed, target = self.all_tracking.observed, self.all_tracking.target
        if weight := total(self.comm, observed) + weights.sum():
            return (total(self.comm, observed * target) + weights @ readings) / weight
        values = np.concatenate(
            [self.fixed_values, *(bound[np.abs(bound) < INFINITE_BOUND] for bound in self.state_bounds)]
        )
        return total(self.comm, values) / max(total(self.comm, len(values)), 1)

    @property
    def has_field_inside(self) -> bool:
        """Whether a control field acts in the cells."""
        problem = self.forms.problem
        return not problem.devices and not isinstance(problem.control_region, Boundary)

    def control_sum(self, fields: dict[str, Array], factors: Array | float) -> float:
        """Return the sum of `factors` times the devices' strengths, or the integral of `factors` times the control."""
        if self.forms.problem.devices:
            return float(np.sum(factors * fields["strengths"]))
        return total(self.comm, self.coupling @ (factors * fields["control"]))

    @property
    def footprint(self) -> Array:
        """The load of a control of 1 everywhere, or of every device at a strength and a gain of 1."""
        return self.loads.footprint if self.loads.shapes else self.coupling

    def _read_targets(self, errors: ErrorCollector, known: dict[str, Tracking] | None = None) -> None:
        """Combine all least-squares goals on the state over regions and boundaries into one tracking term."""
        self.trackings: dict[str, Tracking] = {}
        for goal in self.forms.problem.all_goals:
            if goal.is_at_nodes and goal.is_squares:
                with errors.at(goal.key if goal.key == "target" else f"{goal.key}: target"):
                    self.trackings[goal.key] = tracking = (known or {}).get(goal.key) or self._tracking(goal)
                    if not anywhere(self.comm, tracking.observed) and goal.weight:
                        errors.add("observation_region" if goal.key == "target" else goal.key, EMPTY)
        self.all_tracking = combined = Tracking.sum(self.comm, list(self.trackings.values()), len(self.mass))
        if self.space.degree > 1:
            self.trackings, combined = {}, Tracking.sum(self.comm, [], len(self.mass))
        self.observed, self.target, self.remainder = combined.observed, combined.target, combined.remainder

    def _tracking(self, goal: Goal) -> Tracking:
        """Return a least-squares goal as a lumped tracking term.

        The nodal target is the lumped L2 projection of the goal's target. The remainder restores the integral of the
        target's square.
        """
        forms, target, masses = self.forms, coefficient(self.mesh, goal.target), self.sizes(goal)
        uniform = isinstance(goal.target, Real)
        # One kernel gives both the target's load and its squares.
        centre, linear_factor, square_factor = map(fd.Constant, (0.0, 1.0, 0.0))
        moments = forms.over(goal, (target - centre) * (linear_factor + square_factor * (target - centre)), forms.test)
        load = self.space.finite(integrate(forms.over(goal, target, forms.test) if uniform else moments))
        values = np.divide(load, masses, out=np.zeros_like(load), where=masses > 0)
        # The squares are taken about the mean, so that a large offset such as 293 K causes no cancellation.
        mean = total(self.comm, load) / (total(self.comm, masses) or 1.0)
        for constant, value in [(centre, mean), (linear_factor, 0.0), (square_factor, 1.0)]:
            constant.assign(value)
        square = 0.0 if uniform else total(self.comm, integrate(moments))
        remainder = 0.5 * (square - total(self.comm, masses * (values - mean) ** 2))
        if not np.isfinite(remainder + mean * mean):
            raise InputError("is too large to be squared")
        weight = cast(float, goal.weight)
        return Tracking(masses if weight == 1 else weight * masses, values, weight * remainder)

    def sizes(self, quantity: Quantity) -> Array:
        """Return the lumped mass of a quantity's region or boundary."""
        if quantity.region is None and quantity.boundary is None:
            return self.mass
        return self.space.lumped(self.forms.over(quantity, fd.Constant(1.0), self.forms.test))

    def nodes_of(self, quantity: Quantity) -> Array:
        """Return the mask of the nodes in the closure of a quantity's region or boundary."""
        return self.space.nodes_in(quantity.region) if quantity.boundary is None else self.sizes(quantity) > 0

    def _read_limits(self, errors: ErrorCollector) -> None:
        """Set `limited`, `bounded` and `state_bounds`. At each vertex the tightest limit on the state holds."""
        self.limited: dict[str, tuple[Array, Array, Array]] = {}
        for limit in (limit for limit in self.forms.problem.all_limits if limit.is_at_nodes):
            with errors.at(limit.key):
                if limit.key not in self._limit_nodes:
                    self._limit_nodes[limit.key] = self.nodes_of(limit)
                where, stated = self._limit_nodes[limit.key], (limit.lower, limit.upper)
                bounds = self._tightened_at_jumps(stated, where, self._bounds(stated, where, (-np.inf, np.inf)))
                self.limited[limit.key] = (where, *bounds)
                if not (anywhere(self.comm, where) or anywhere(self.comm, len(self.forms.cover(limit).parts))):
                    errors.add("state_region" if limit.key == "state_bounds" else limit.key, EMPTY)
        entries = list(self.limited.values()) or [(self.mass > 0, self.mass - np.inf, self.mass + np.inf)]
        # The first entry is that of the `state_bounds`, even if the problem has none.
        skip_first = len(entries) > 1 and self.forms.problem.state_bounds == (None, None)
        masks, lower, upper = zip(*entries[skip_first:])
        self.bounded = reduce(np.logical_or, masks)
        self.state_bounds = compact(reduce(np.maximum, lower)), compact(reduce(np.minimum, upper))

    def _read_imposed(self) -> None:
        """Set `imposed` and `imposed_weights`, for a Dirichlet control field or Dirichlet devices."""
        region = self.forms.problem.control_region
        imposes = isinstance(region, Boundary) and region.enters == "dirichlet"
        self.imposed_weights = self.coupling if imposes else compact(self.loads.imposed_weights)
        self.imposed = (self.imposed_weights > 0) & ~self.fixed

    def _read_dirichlet(self) -> None:
        """Set `fixed`, `fixed_state` and `fixed_values` from the Dirichlet conditions.

        If the problem states no `bcs`, the state is 0 on all of the boundary except where a control acts.
        """
        problem = self.forms.problem
        self.fixed = np.zeros(len(self.mass), bool)
        self.fixed_state = np.zeros(len(self.mass))
        if problem.bcs is None:
            boundary_mass = self.space.facet_mass("all")
            wall_mass = self.space.facet_mass(tags.union(self.mesh, problem.walls)) if problem.walls else 0
            self.fixed = boundary_mass - wall_mass > FACET_MASS_TOLERANCE * boundary_mass
        for condition in problem.conditions:
            if isinstance(condition, Dirichlet):
                on_boundary = self.space.facet_mass(condition.on) > 0
                if problem.axisymmetric and not anywhere(self.comm, on_boundary):
                    raise InputError(f"{condition.on!r} lies on the axis, which is no boundary")
                self.fixed_state[on_boundary] = self.space.finite(
                    np.where(on_boundary, self.space.interpolate(condition.value), 0)
                )[on_boundary]
                self.fixed |= on_boundary
        self.fixed_values, self.fixed_state = self.fixed_state[self.fixed], compact(self.fixed_state)

    def _bounds(self, pair: Bounds, where: Array, elsewhere: tuple[float, float]) -> tuple[Array, Array]:
        """Interpolate and check a pair of bounds at the nodes of the mask `where`. Other nodes get `elsewhere`."""
        lower, upper = (
            np.where(where, infinite if bound is None else self.space.interpolate(bound, infinite), other)
            for bound, infinite, other in zip(pair, (-np.inf, np.inf), elsewhere)
        )
        self.space.raise_where(np.isnan(lower) | np.isnan(upper), "a bound is NaN")
        self.space.raise_where(lower > upper, "the lower bound is above the upper bound")
        self.space.raise_where(
            (lower == np.inf) | (upper == -np.inf), "a lower bound is +infinity or an upper one -infinity"
        )
        return compact(lower), compact(upper)

    def _tightened_at_jumps(self, stated: Bounds, where: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        """Return `bounds`, with the tighter one-sided limit at nodes where a conditional in the `stated` bounds jumps.

        The state is continuous, so it must satisfy both one-sided limits. A node at which the lower bound would then
        exceed the upper one is left unchanged.
        """
        tighter = list(bounds)
        for side, (loosest, choose) in enumerate([(-np.inf, np.fmax), (np.inf, np.fmin)]):
            if stated[side] is not None and has_coordinate_comparisons(coefficient(self.mesh, stated[side])):
                tighter_limit = choose(
                    *(self.space.interpolate(stated[side], loosest, edge=edge) for edge in (True, False))
                )
                tighter[side] = choose(bounds[side], np.where(where, tighter_limit, loosest))
        is_feasible = tighter[0] <= tighter[1]
        return compact(np.where(is_feasible, tighter[0], bounds[0])), compact(
            np.where(is_feasible, tighter[1], bounds[1])
        )

    def check_laws(self) -> None:
        """Check that the state in `forms.state` is physically admissible. Collective.

        Raises:
            InputError: if a state-dependent diffusion is not positive definite, or a radiating node is below
                absolute zero.
        """
        if self._diffusion_faults is not None:
            self.space.raise_where(
                self._diffusion_faults.again().dat.data_ro != 0, "at this state the diffusion is not positive"
            )
        if (zero := self.forms.radiation.zero) is not None:
            below = np.where(self.radiating, zero - self.forms.state.dat.data_ro, 0.0)
            if (worst := largest(self.comm, below)) > 0:
                where = peak_position(self.comm, below, self.points)
                raise InputError(f"the body radiates at {where}, where it is {worst:.4g} below absolute zero")

    @cached_property
    def radiating(self) -> Array:
        """The mask of the nodes at which the equation has a radiation term."""
        return self.space.lumped_in(self.forms.radiation.places) > NO_WEIGHT * self.mass ** (
            1 - 1 / self.mesh.topological_dimension
        )
