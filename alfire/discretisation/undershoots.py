"""Measures the undershoots of SUPG, and relaxes the limits on the state by that much.

By the maximum principle, a load that heats lowers the exact state nowhere. The SUPG solution still dips beside a sharp
load. The part of each load's response that has the wrong sign is therefore an error of the scheme, and the *corrected
state* is the discrete state without those parts. A limit may be relaxed by the difference between the two, which is
called its *allowance*. Overshoots are treated symmetrically, and the word "undershoot" stands for both.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import cast

import numpy as np
import ufl

from alfire.core.scaling import Scaling
from alfire.discretisation.controls import Controls
from alfire.discretisation.device_controls import DeviceControls
from alfire.discretisation.model_quantity import ModelQuantity
from alfire.mesh.elements import greatest_at_nodes, owned_cells, with_halo
from alfire.mesh.integrals import NO_WEIGHT, integrate
from alfire.statement.equation import Operator
from alfire.support import vectors
from alfire.support.errors import Breakdown
from alfire.support.parallel import Array, anywhere, largest

# Undershoots are known only for the last design, so an allowance must match them to this fraction of the state's scale.
UNDERSHOOT_TOLERANCE = 1e-4
# This fraction is enough once every allowance is a true undershoot of the previous design: small undershoots move from
# solve to solve, and the error estimate warns only of larger violations.
TIGHTENED_TOLERANCE = 1e-3
# A bound is first relaxed by this multiple of a trial design's undershoot, since the next design may be stronger.
HEADROOM = 2.0
# The safety factor on the response to sinks, which covers the discretisation error of that response.
SINK_SAFETY = 2.0
# SUPG's oscillations alternate in sign from cell to cell, so each lies within this many cells of an undershoot. With
# fewer, a plume in clean water leaves its control so small a feasible set that the solver stalls.
NEARBY_CELLS = 3
# Upwinding smears a response, which then reaches farther than the exact one and has lower peaks. Where SUPG's response
# exceeds the upwind one by this factor, the load has no true effect and the excess is spurious.
SPURIOUS_RATIO = 20.0
# Far from an undershoot, oscillations leave a control field almost no slack at a bound, and the interior-point method
# stalls. So if there is any undershoot, such rows are relaxed by this fraction of the state's scale.
MIN_ALLOWANCE = 1e-5
MIN_INFLOW_SINE = 0.1  # the sine of the angle below which a flow runs along a wall, and does not enter through it
ROUNDING = 1e-9  # entries of a load below this fraction of the largest are ignored in finding its sign
SIGNS = np.array([[1.0], [-1.0]])  # multiplying by these turns a (lower, upper) pair into two lower bounds
Fields = dict[str, Array]


@dataclass(frozen=True)
class Scheme:
    """A problem discretised with one scheme for the convection: SUPG or upwinding.

    Attributes:
        controls: the discretised control, with its data and state equation.
        uncontrolled_state: the state under the admissible control nearest to 0, at the free vertices.
        has_no_state: whether the solve for that state failed.
    """

    controls: Controls
    uncontrolled_state: Array
    has_no_state: bool


class Undershoots:
    """The allowances by which the limits on the state are relaxed, in the user's units. Most methods are collective.

    A *row* is a local free vertex, or a point of a limit. Arrays of shape (2, rows) hold the lower and the upper side.
    A *design* is a control with its state. An allowance starts as the undershoot that the data cause. `loosen` adds the
    undershoot of a trial design, `tighten` removes what the undershoots of a solved design do not justify, and
    `release_unused` removes what the accepted design does not use.

    Where the uncontrolled state lies on a lower bound, the control must not lower it at all. But a control that cools
    leaves oscillations of both signs around it, and only the positive ones are known to be errors. So such a row may
    also be relaxed by the size of the positive ones nearby, up to the data's undershoot nearby.

    Args:
        supg: the problem under SUPG.
        upwind: the same problem under the upwind scheme, which is monotone.
        points: the limits on the state at given points.
        state_bounds: a function that returns the current state bounds at all local vertices.
        scale: the change of the state that the problem demands.

    Attributes:
        allowances, initial_allowances: the current allowances, and those before any solve.
        is_tightened: whether the allowances have been lowered, so that none exceeds the last design's undershoot in the
            same row.
        data_correction: the corrected uncontrolled state minus the discrete one, at the free vertices.
        data_undershoot: the undershoot of the uncontrolled state in each row.
        slack: the distance of the corrected uncontrolled state from each bound.
        oscillation_allowance: the most by which a row is relaxed for the oscillations described above.
        min_allowance: the value below which `tighten` and `loosen` set no allowance.
        load_signs: the sign of the load of each group of devices, if the maximum principle holds and that load has one
            sign.
    """

    def __init__(
        self,
        supg: Scheme,
        upwind: Scheme,
        points: list[ModelQuantity],
        state_bounds: Callable[[], tuple[Array, Array]],
        scale: float,
    ) -> None:
        self.controls, self.monotone, self.data = supg.controls, upwind.controls, supg.controls.data
        self.comm, self.free = self.data.comm, vectors.dense(self.data.free)
        self.state_bounds, self.stage_count, self.points = state_bounds, self.data.grid.count, points
        self.control, self.monotone_control = (side.scaled(Scaling(), 0.0) for side in (self.controls, self.monotone))
        self.weights = vectors.dense(self.control.weights)
        self.baseline_fields = self.controls.to_user(self.control, self.control.baseline, Scaling())
        uncontrolled_state, upwind_state = (
            vectors.dense(supg.uncontrolled_state),
            vectors.dense(upwind.uncontrolled_state),
        )
        # The exact uncontrolled state lies between `floors[0]` and `-floors[1]`.
        self.floors = np.full((2, len(uncontrolled_state)), -np.inf)
        self.load_signs: dict[int, float] = {}
        with suppress(Breakdown):
            if not upwind.has_no_state and _has_maximum_principle(self.monotone):
                self.load_signs = self._load_signs()
                self.floors = np.array([self._lower_bound(side, upwind_state) for side in (0, 1)])
        self.data_correction = np.clip(uncontrolled_state, *(SIGNS * self.floors)) - uncontrolled_state
        corrected = self._row_values(uncontrolled_state + self.data_correction, self.data.fixed_state)
        self.slack = SIGNS * corrected - self._signed_bounds()  # negative where the corrected state violates a bound
        self.data_undershoot = np.maximum(SIGNS * self._row_values(self.data_correction), 0.0)
        self.oscillation_allowance = self._nearby_undershoots(self.data_correction) - np.abs(self.slack)
        # A limit cannot truly be violated if it holds without control, and the control only moves the state away.
        always_satisfied = (self.slack > -UNDERSHOOT_TOLERANCE * scale) & ~self._can_lower_and_raise()[:, None]
        initial = np.maximum(
            np.maximum(self.data_undershoot, self.oscillation_allowance), HEADROOM * scale * always_satisfied
        )
        is_field = not isinstance(self.controls, DeviceControls)
        self.min_allowance = (
            MIN_ALLOWANCE * scale * (is_field & (self.oscillation_allowance > -UNDERSHOOT_TOLERANCE * scale))
        )
        greatest = [[largest(self.comm, side)] for side in self.data_undershoot]
        initial = np.maximum(initial, np.minimum(self.min_allowance, greatest))
        self.initial_allowances: Array = initial * np.isfinite(self._signed_bounds())
        self.allowances: Array = self.initial_allowances
        self.is_tightened = False

    def largest_allowance(self, limit: ModelQuantity) -> float:
        """Return the largest allowance of one limit on any rank, or 0 for a limit that is never relaxed."""
        if limit in self.points:
            return largest(self.comm, self.at_points()[limit].ravel())
        if not limit.stated.is_at_nodes:
            return 0.0
        return largest(self.comm, self.at_vertices()[:, limit.support()[self.free] > 0].ravel())

    def at_vertices(self) -> Array:
        """Return the allowances of the state bounds at the free vertices."""
        return self.allowances[:, : len(self.free)]

    def at_points(self) -> dict[ModelQuantity, Array]:
        """Return the allowances of each limit at points."""
        return dict(zip(self.points, self._by_limit(self.allowances)))

    def prices(self, fields: Fields) -> Array:
        """Return each row's shadow price: the decrease of the objective for a unit relaxation of its bound."""
        at_vertices = vectors.dense(self.data.mass * fields["multiplier"])[self.free]
        return np.maximum(-SIGNS * np.concatenate([at_vertices, *(fields[limit.key] for limit in self.points)]), 0.0)

    def tighten(self, fields: Fields, scale: float) -> bool:
        """Check that a solved design's undershoots justify the allowances that it uses, and lower them if not.

        The next design has slightly different undershoots again. It passes if what it uses of each allowance is at most
        one of its undershoots nearby.

        Args:
            fields: the solved design.
            scale: the state's scale.

        Returns:
            True if the design failed, so that the problem must be solved again.
        """
        used = np.minimum(self._violation(fields), self.allowances)
        if not anywhere(self.comm, (used > UNDERSHOOT_TOLERANCE * scale).ravel()):
            return False
        correction = self._control_correction(fields)
        oscillations = np.minimum(
            self.oscillation_allowance, self.data_undershoot + self._nearby_undershoots(correction)[::-1]
        )
        undershoot = np.maximum(self._undershoot(correction), oscillations)
        accepted = np.maximum(
            undershoot, self._nearby_undershoots(self.data_correction + correction) * self.is_tightened
        )
        unexplained = np.maximum(used - accepted, 0.0)
        if not anywhere(
            self.comm,
            (unexplained > (TIGHTENED_TOLERANCE if self.is_tightened else UNDERSHOOT_TOLERANCE) * scale).ravel(),
        ):
            return False
        # If a row fails again, its undershoot shrinks with its allowance. Lowering it further ends that slow descent.
        lowered = np.maximum(undershoot - unexplained * self.is_tightened, self.min_allowance)
        self.allowances, self.is_tightened = np.minimum(self.allowances, lowered), True
        return True

    def shortfall(self, trial: Fields, scale: float, *, everywhere: bool) -> Array:
        """Return by how much the allowances must grow to cover the undershoots of a trial design.

        Args:
            trial: the fields of that design.
            scale: the state's scale.
            everywhere: whether a control field also gets allowances in rows that the uncontrolled state violates. It
                has to act there anyway, and its oscillations only make the design a little safer. Devices always get
                them, since one may stand where the others have just raised the state to its bound.
        """
        correction = self._control_correction(trial)
        wanted = np.maximum(self._undershoot(correction), self._undershoot(HEADROOM * correction))
        everywhere = everywhere or isinstance(self.controls, DeviceControls)
        eligible = np.isfinite(self._signed_bounds()) & (everywhere | (self.slack > -UNDERSHOOT_TOLERANCE * scale))
        return np.maximum(wanted - self.allowances, 0.0) * eligible

    def loosen(self, shortfall: Array) -> None:
        """Raise the allowances by a `shortfall`."""
        self.allowances, self.is_tightened = np.maximum(self.allowances + shortfall, self.min_allowance), False

    def release_unused(self, fields: Fields) -> None:
        """Reduce the allowances to what an accepted design uses of them."""
        self.allowances = np.clip(self._violation(fields), 0.0, self.allowances)

    def reset(self, allowances: Array | None = None) -> None:
        """Restore earlier `allowances`, by default the initial ones, before another solve of the same model."""
        self.allowances = self.initial_allowances if allowances is None else allowances
        self.is_tightened = allowances is not None

    def used_point_allowances(self, fields: Fields) -> list[float]:
        """Return for each limit at `points` the largest part of an allowance that the state in `fields` uses."""
        used = np.minimum(self._violation(fields), self.allowances)
        return [largest(self.comm, part.ravel()) for part in self._by_limit(used)]

    def envelope(self, fields: Fields) -> tuple[Array, Array]:
        """Return a lower and an upper bound on the exact state of a design, at all local vertices."""
        floors = self.floors.copy()
        for sign, response, _ in self._group_responses(fields):
            floors[int(sign > 0)] -= SINK_SAFETY * np.abs(response)
        envelope = np.tile(fields["state"], (2, 1))
        envelope[:, self.free] = SIGNS * floors
        return envelope[0], envelope[1]

    def _by_limit(self, values: Array) -> list[Array]:
        """Split an array of shape (2, rows) into the columns of each limit at `points`, dropping the vertices."""
        ends = np.cumsum([len(self.free), *(len(limit.bounds[0]) for limit in self.points)])
        return np.split(values, ends, axis=1)[1:-1]

    def _row_values(self, state: Array, fixed: Array | float = 0.0) -> Array:
        """Return the rows' values for a state that is given at the free vertices, and is `fixed` at the others."""
        return self._row_values_in(self.baseline_fields | {"state": self._at_all_vertices(state, fixed)})

    def _at_all_vertices(self, state: Array, fixed: Array | float = 0.0) -> Array:
        """Extend `state` from the free vertices to all local vertices, with `fixed` at the Dirichlet vertices."""
        values = np.zeros(len(self.data.mass)) + vectors.dense(fixed)
        values[self.free] = state
        return values

    def _row_values_in(self, fields: Fields) -> Array:
        """Return the rows' values in these fields."""
        return np.concatenate(
            [vectors.dense(fields["state"])[self.free], *(limit.values(fields) for limit in self.points)]
        )

    def _signed_bounds(self) -> Array:
        """Return the rows' bounds including their margins, as the two rows `lower` and `-upper`."""
        vertices = [vectors.dense(bound)[self.free] for bound in self.state_bounds()]
        points = [limit.kept_bounds for limit in self.points]
        return SIGNS * np.hstack([vertices, *points])

    def _violation(self, fields: Fields) -> Array:
        """Return how far each row lies beyond its bounds. It is negative within them."""
        return self._signed_bounds() - SIGNS * self._row_values_in(fields)

    def _undershoot(self, control_correction: Array) -> Array:
        """Return how far each row lies below, and how far above, its value in the corrected state."""
        return np.maximum(SIGNS * self._row_values(self.data_correction + control_correction), 0.0)

    def _nearby_undershoots(self, correction: Array) -> Array:
        """Return the greatest undershoot and overshoot within `NEARBY_CELLS` cells of each row."""
        return np.array([self._row_values(self._greatest_nearby(side)) for side in SIGNS * correction])

    def _greatest_nearby(self, values: Array) -> Array:
        """Return at each free vertex the largest value within `NEARBY_CELLS` cells, and at least 0.

        The maximum is also taken over all stages, since the oscillations alternate in time too.
        """
        space = self.data.first.space.function_space
        cells, greatest = owned_cells(space), np.max(np.split(self._at_all_vertices(values), self.stage_count), axis=0)
        for _ in range(NEARBY_CELLS):
            greatest = greatest_at_nodes(space, cells, with_halo(space, greatest)[cells].max(axis=1, keepdims=True))
        return np.tile(greatest, self.stage_count)[self.free]

    def _control_correction(self, fields: Fields) -> Array:
        """Return the change of the state that removes the spurious oscillations from the response to each group.

        A response is spurious where it has the wrong sign. Where the load has no true effect, it is spurious up to the
        size of the wrong-signed values nearby.
        """
        correction = np.zeros(len(self.free))
        for sign, response, upwind_response in self._group_responses(fields):
            wrong_sign = np.maximum(-sign * response, 0.0)
            oscillations = np.clip(
                sign * response - SPURIOUS_RATIO * np.abs(upwind_response), 0.0, self._greatest_nearby(wrong_sign)
            )
            correction += sign * (wrong_sign - oscillations)
        return correction

    def _group_responses(self, fields: Fields) -> Iterator[tuple[float, Array, Array]]:
        """Yield the load's sign and the SUPG and upwind responses, for the heating and cooling of each group."""
        change = vectors.dense(self.controls.from_user(fields) - self.control.baseline)
        for group, load_sign in self.load_signs.items():
            for sign in (1.0, -1.0):
                amounts = (
                    np.where((self._group_of_unknowns() == group) & (sign * change > 0), change, 0.0) * self.weights
                )
                if anywhere(self.comm, amounts):
                    with suppress(Breakdown):
                        supg_response = _response(self.controls, self.control.load(amounts))
                        yield (
                            sign * load_sign,
                            supg_response,
                            _response(self.monotone, self.monotone_control.load(amounts)),
                        )

    def _group_of_unknowns(self) -> Array:
        """Return the index of the device group of each local control unknown. A control field is one group."""
        return np.arange(len(self.weights)) % self._group_count

    @property
    def _group_count(self) -> int:
        """The number of device groups, or 1 for a control field."""
        controls = self.controls
        return controls.groups.count if isinstance(controls, DeviceControls) else 1

    def _load_signs(self) -> dict[int, float]:
        """Return the sign of each group's load. A device whose profile has both signs is left out."""
        signs = {}
        for group in range(self._group_count):
            load = vectors.dense(self.monotone_control.load(self.weights * (self._group_of_unknowns() == group)))
            heating, cooling = (largest(self.comm, sign * load) for sign in (1, -1))
            if min(heating, cooling) <= ROUNDING * max(heating, cooling):
                signs[group] = 1.0 if heating > cooling else -1.0
        return signs

    def _can_lower_and_raise(self) -> Array:
        """Return whether an admissible control may lower the exact state anywhere, and whether one may raise it."""
        if len(self.load_signs) < self._group_count:
            return np.array([True, True])
        signs = np.array(list(self.load_signs.values()))[self._group_of_unknowns()]
        changes = np.array([signs * vectors.dense(bound - self.control.baseline) for bound in self.control.bounds])
        return np.array([anywhere(self.comm, side.ravel()) for side in (changes < 0, changes > 0)])

    def _lower_bound(self, side: int, upwind_state: Array) -> Array:
        """Return a lower bound on the exact uncontrolled state if `side` is 0, and on its negative if `side` is 1.

        For any constant `c`, the state is at least `c` minus the response to `max(A(c) - load, 0)`, which contains all
        sinks that draw it below `c`. The constants tried are the extreme bounds and the minimum of `upwind_state`, the
        uncontrolled state of the upwind scheme. If no limit bounds this side, the result is minus infinity.
        """
        comm, monotone, sign, bounds = self.comm, self.monotone, SIGNS[side, 0], self._signed_bounds()[side]
        floor, bounds = np.full(len(self.free), -np.inf), bounds[np.isfinite(bounds)]
        if not anywhere(comm, len(bounds) > 0):
            return floor
        constants = {largest(comm, bounds, -np.inf)}
        constants |= {-largest(comm, -values, -np.inf) for values in (bounds, sign * upwind_state)}
        inlets = self._inflow_vertices()
        for constant in sorted(constants):
            sinks = np.maximum(sign * _residual(monotone, sign * constant), 0.0)
            if anywhere(comm, inlets):
                sinks = np.maximum(sinks, inlets * sign * _residual(self.controls, sign * constant))
            # The upwind response has the right sign but is smeared. The SUPG response has the right peaks.
            response = np.maximum(*(np.abs(_response(scheme, sinks)) for scheme in (monotone, self.controls)))
            floor = np.maximum(floor, constant - SINK_SAFETY * response)
        return floor if monotone.equation.linear else np.minimum(floor, sign * upwind_state)

    def _inflow_vertices(self) -> Array:
        """Return the mask of the free vertices on the inflow boundary.

        There the upwind scheme offsets the boundary flux against sources that the flow carries away at once.
        """
        forms, mesh = self.data.first.forms, self.data.first.mesh
        velocity = cast(Operator, forms.problem.operator).coefficients(mesh)["convection"]
        enters = ufl.lt(
            ufl.dot(velocity, ufl.FacetNormal(mesh)), -MIN_INFLOW_SINE * ufl.sqrt(ufl.dot(velocity, velocity))
        )
        areas = integrate(forms.over_facets("all", ufl.conditional(enters, 1.0, 0.0) * forms.test))
        return (areas > NO_WEIGHT * largest(self.comm, areas))[self.free % max(len(areas), 1)]


def _response(controls: Controls, load: Array) -> Array:
    """Return `K^-1 load` in the user's units."""
    equation = controls.equation
    return vectors.dense(equation.solver.solve(vectors.dense(load))) * (equation.state_unit / equation.row_unit)


def _residual(controls: Controls, constant: float) -> Array:
    """Return `A(constant)` minus the baseline control's load, for a constant state and in the user's units."""
    equation, control = controls.equation, controls.scaled(Scaling(), 0.0)
    residual = equation.assembled((constant - equation.origin) / equation.state_unit) * equation.row_unit
    return vectors.dense(residual - control.load(control.weights * control.baseline))


def _has_maximum_principle(monotone: Controls) -> bool:
    """Return whether heating everywhere raises the state everywhere, which makes the upwind `K` an M-matrix.

    The result is False for a problem with a pure Neumann component.
    """
    if monotone.equation.null_space is not None:
        return False
    return not anywhere(monotone.comm, _response(monotone, vectors.dense(monotone.data.mass[monotone.free])) <= 0)
