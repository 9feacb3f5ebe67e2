"""Measures the undershoots of SUPG, and lets the limits on the state give way by that much.

By the maximum principle, a load that heats lowers the true state nowhere. Under SUPG the state dips beside a sharp
load all the same. The part of each load's response that has the wrong sign is therefore an error of the scheme, and
the *corrected state* is the discrete one without those parts. A limit may give way by the difference
between the two. Overshoots are the mirror image, and the word "undershoot" stands for both.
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

# An undershoot is known only for the design of the last solve, so it is matched to this share of the state's scale.
# Once every allowance is a true undershoot of the design before, the second share is enough: small dips wander from
# solve to solve, and it is the violation from which the estimate warns.
MATCH, LOOSE_MATCH = 1e-4, 1e-3
# A bound first gives way by so many times a trial design's undershoot, since the next design may be stronger.
HEADROOM = 2.0
# The response to the data's sinks counts so many times, to cover its own discretisation error.
SINK_SAFETY = 2.0
# SUPG's wiggles alternate in sign from one cell to the next, so each lies within so many cells of a dip. With fewer,
# a plume in clean water leaves its control so little room that the solver stalls.
REACH = 3
# Upwinding smears a response, so it reaches farther than the true one and has lower peaks. Where SUPG's is so many
# times greater, the load has not truly arrived.
UNREACHED = 20.0
# Far from a dip, wiggles leave a control field almost no room at a bound, and the interior iteration stalls. So if
# there is an undershoot at all, such rows give way by this share of the state's scale.
LEAST_ROOM = 1e-5
GRAZING = 0.1  # the sine of the angle below which a flow runs along a wall, and does not enter through it
ROUNDING = 1e-9  # a load's entries below this share of its greatest have no sign
SIGNS = np.array([[1.0], [-1.0]])  # they turn the lower and the upper side into lower ones
Fields = dict[str, Array]


@dataclass(frozen=True)
class Scheme:
    """A problem under one scheme for the flow. `uncontrolled_state` is its state under the admissible control nearest to 0."""

    controls: Controls
    uncontrolled_state: Array
    has_no_state: bool


class Undershoots:
    """The allowances by which the limits on the state give way, in the user's units.

    A *row* is a local free vertex, or a point of a limit. Arrays of shape (2, rows) have the lower and the upper side.
    An allowance starts as the undershoot that the data cause. `loosen` adds that of a trial design, `tighten` takes
    back what a solved design does not bear out, and `settle` what the accepted one does not use.

    Where the resting state lies on a bound, the control must not lower it at all. But a control that cools leaves
    ripples of both signs in its surroundings, and only those that warm are known to be errors. So such a row may also
    give way by the size of those nearby, as far as the data undershoot nearby too. That is its `ripple_room`.

    Args:
        supg: the problem under SUPG.
        upwind: the same problem under the upwind scheme, which is monotone.
        points: the limits on the state at given points.
        state_bounds: returns the present state bounds at all local vertices.
        scale: the change of the state that the problem asks for.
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
        self.rest_fields = self.controls.to_user(self.control, self.control.baseline, Scaling())
        uncontrolled_state, monotone_resting = (
            vectors.dense(supg.uncontrolled_state),
            vectors.dense(upwind.uncontrolled_state),
        )
        # The true resting state lies between the first row and minus the second.
        self.floors = np.full((2, len(uncontrolled_state)), -np.inf)
        self.load_signs: dict[int, float] = {}
        with suppress(Breakdown):
            if not upwind.has_no_state and _has_maximum_principle(self.monotone):
                self.load_signs = self._load_signs()
                self.floors = np.array([self._floor(side, monotone_resting) for side in (0, 1)])
        self.data_correction = np.clip(uncontrolled_state, *(SIGNS * self.floors)) - uncontrolled_state
        corrected = self._rows(uncontrolled_state + self.data_correction, self.data.fixed_state)
        self.slack = SIGNS * corrected - self._bounds()  # of the corrected resting state; negative beyond a bound
        self.data_undershoot = np.maximum(SIGNS * self._rows(self.data_correction), 0.0)
        self.ripple_room = self._nearby(self.data_correction) - np.abs(self.slack)
        # No design truly breaks a limit that holds at rest, and from which the control can only move the state away.
        unbreakable = (self.slack > -MATCH * scale) & ~self._can_approach()[:, None]
        first = np.maximum(np.maximum(self.data_undershoot, self.ripple_room), HEADROOM * scale * unbreakable)
        is_field = not isinstance(self.controls, DeviceControls)
        self.least_room = LEAST_ROOM * scale * (is_field & (self.ripple_room > -MATCH * scale))
        greatest = [[largest(self.comm, side)] for side in self.data_undershoot]
        first = np.maximum(first, np.minimum(self.least_room, greatest))
        self.first_allowances: Array = first * np.isfinite(self._bounds())
        self.allowances: Array = self.first_allowances
        self.measured = False  # whether no allowance exceeds the undershoot of the last design in its own row

    def greatest_for(self, limit: ModelQuantity) -> float:
        """Return the greatest allowance of one limit, over its places on all ranks. It is 0 if that never gives way."""
        if limit in self.points:
            return largest(self.comm, self.at_points()[limit].ravel())
        if not limit.stated.is_at_vertices:
            return 0.0
        return largest(self.comm, self.at_vertices()[:, limit.support()[self.free] > 0].ravel())

    def at_vertices(self) -> Array:
        """Return the allowances of the state bounds at the free vertices."""
        return self.allowances[:, : len(self.free)]

    def at_points(self) -> dict[ModelQuantity, Array]:
        """Return the allowances of each limit at points."""
        return dict(zip(self.points, self._by_limit(self.allowances)))

    def prices(self, fields: Fields) -> Array:
        """Return what the objective gains if a row's bound gives way by 1."""
        at_vertices = vectors.dense(self.data.mass * fields["multiplier"])[self.free]
        return np.maximum(-SIGNS * np.concatenate([at_vertices, *(fields[limit.key] for limit in self.points)]), 0.0)

    def tighten(self, fields: Fields, scale: float) -> bool:
        """Check a solved design against its own undershoots, and if it fails, lower the allowances to those.

        The next design has slightly different undershoots again. It passes if what it uses of each allowance is at
        most one of its undershoots nearby. `scale` is the state's scale. Returns whether the design has failed.
        """
        used = np.minimum(self._violation(fields), self.allowances)
        if not anywhere(self.comm, (used > MATCH * scale).ravel()):
            return False
        correction = self._control_correction(fields)
        ripples = np.minimum(self.ripple_room, self.data_undershoot + self._nearby(correction)[::-1])
        undershoot = np.maximum(self._undershoot(correction), ripples)
        accepted = np.maximum(undershoot, self._nearby(self.data_correction + correction) * self.measured)
        unexplained = np.maximum(used - accepted, 0.0)
        if not anywhere(self.comm, (unexplained > (LOOSE_MATCH if self.measured else MATCH) * scale).ravel()):
            return False
        # A row that fails again has an undershoot that shrinks with its allowance. Going beyond it ends that chase.
        lowered = np.maximum(undershoot - unexplained * self.measured, self.least_room)
        self.allowances, self.measured = np.minimum(self.allowances, lowered), True
        return True

    def shortfall(self, trial: Fields, scale: float, *, everywhere: bool) -> Array:
        """Return by how much the allowances would have to grow to suit a `trial` design.

        `scale` is the state's scale. Unless it is `everywhere`, a control field gets no room in rows that the resting
        state breaks: it has to work there anyway, and its wiggles only make the design a little safer. Devices always
        do, since one may stand where the others have just brought the state up to its bound.
        """
        correction = self._control_correction(trial)
        wanted = np.maximum(self._undershoot(correction), self._undershoot(HEADROOM * correction))
        everywhere = everywhere or isinstance(self.controls, DeviceControls)
        eligible = np.isfinite(self._bounds()) & (everywhere | (self.slack > -MATCH * scale))
        return np.maximum(wanted - self.allowances, 0.0) * eligible

    def loosen(self, shortfall: Array) -> None:
        """Raise the allowances by a `shortfall`."""
        self.allowances, self.measured = np.maximum(self.allowances + shortfall, self.least_room), False

    def settle(self, fields: Fields) -> None:
        """Take back the part of the allowances that an accepted design does not use."""
        self.allowances = np.clip(self._violation(fields), 0.0, self.allowances)

    def reset(self, allowances: Array | None = None) -> None:
        """Go back to earlier `allowances`, by default the first, before another solve of the same assembly."""
        self.allowances = self.first_allowances if allowances is None else allowances
        self.measured = allowances is not None

    def passed(self, fields: Fields) -> list[float]:
        """Return by how much the fields use the allowances of each limit at `points`."""
        used = np.minimum(self._violation(fields), self.allowances)
        return [largest(self.comm, part.ravel()) for part in self._by_limit(used)]

    def envelope(self, fields: Fields) -> tuple[Array, Array]:
        """Return a floor and a ceiling for the true state of a design, at all local vertices."""
        floors = self.floors.copy()
        for sign, response, _ in self._responses(fields):
            floors[int(sign > 0)] -= SINK_SAFETY * np.abs(response)
        envelope = np.tile(fields["state"], (2, 1))
        envelope[:, self.free] = SIGNS * floors
        return envelope[0], envelope[1]

    def _by_limit(self, values: Array) -> list[Array]:
        """Return the columns of each limit at `points`, from an array with one for each row."""
        ends = np.cumsum([len(self.free), *(len(limit.bounds[0]) for limit in self.points)])
        return np.split(values, ends, axis=1)[1:-1]

    def _rows(self, state: Array, fixed: Array | float = 0.0) -> Array:
        """Return the rows' values for a state that is given at the free vertices, and is `fixed` at the others."""
        return self._values(self.rest_fields | {"state": self._at_all_vertices(state, fixed)})

    def _at_all_vertices(self, state: Array, fixed: Array | float = 0.0) -> Array:
        """Return values at the free vertices, filled up with `fixed` at the others."""
        whole = np.zeros(len(self.data.mass)) + vectors.dense(fixed)
        whole[self.free] = state
        return whole

    def _values(self, fields: Fields) -> Array:
        """Return the rows' values in these fields."""
        return np.concatenate(
            [vectors.dense(fields["state"])[self.free], *(limit.values(fields) for limit in self.points)]
        )

    def _bounds(self) -> Array:
        """Return the rows' bounds with their margins, each side as a lower one."""
        vertices = [vectors.dense(bound)[self.free] for bound in self.state_bounds()]
        points = [limit.kept_bounds for limit in self.points]
        return SIGNS * np.hstack([vertices, *points])

    def _violation(self, fields: Fields) -> Array:
        """Return how far each row lies beyond its bounds. It is negative within them."""
        return self._bounds() - SIGNS * self._values(fields)

    def _undershoot(self, control_correction: Array) -> Array:
        """Return how far each row lies below, and above, that of the corrected state."""
        return np.maximum(SIGNS * self._rows(self.data_correction + control_correction), 0.0)

    def _nearby(self, correction: Array) -> Array:
        """Return the greatest undershoot and overshoot within `REACH` cells of each row."""
        return np.array([self._rows(self._greatest_nearby(side)) for side in SIGNS * correction])

    def _greatest_nearby(self, values: Array) -> Array:
        """Return at each free vertex the greatest value within `REACH` cells, and at least 0.

        It is the greatest of all stages, since wiggles alternate in time too.
        """
        space = self.data.first.space.function_space
        cells, greatest = owned_cells(space), np.max(np.split(self._at_all_vertices(values), self.stage_count), axis=0)
        for _ in range(REACH):
            greatest = greatest_at_nodes(space, cells, with_halo(space, greatest)[cells].max(axis=1, keepdims=True))
        return np.tile(greatest, self.stage_count)[self.free]

    def _control_correction(self, fields: Fields) -> Array:
        """Return what must be added to the state to remove the wiggles of each part of the control.

        A wiggle has the wrong sign, or it lies where the load does not reach and is no greater than such a dip nearby.
        """
        correction = np.zeros(len(self.free))
        for sign, response, smeared in self._responses(fields):
            dips = np.maximum(-sign * response, 0.0)
            ripples = np.clip(sign * response - UNREACHED * np.abs(smeared), 0.0, self._greatest_nearby(dips))
            correction += sign * (dips - ripples)
        return correction

    def _responses(self, fields: Fields) -> Iterator[tuple[float, Array, Array]]:
        """Yield the sign, the SUPG response and the monotone one, of the heating and the cooling of each group."""
        change = vectors.dense(self.controls.from_user(fields) - self.control.baseline)
        for part, load_sign in self.load_signs.items():
            for sign in (1.0, -1.0):
                amounts = np.where((self._parts() == part) & (sign * change > 0), change, 0.0) * self.weights
                if anywhere(self.comm, amounts):
                    with suppress(Breakdown):
                        sharp = _response(self.controls, self.control.load(amounts))
                        yield sign * load_sign, sharp, _response(self.monotone, self.monotone_control.load(amounts))

    def _parts(self) -> Array:
        """Return the group of devices to which each local entry of the control belongs. A field is one group."""
        return np.arange(len(self.weights)) % self._part_count

    @property
    def _part_count(self) -> int:
        """Return the number of groups of devices, or 1 for a field."""
        controls = self.controls
        return controls.groups.count if isinstance(controls, DeviceControls) else 1

    def _load_signs(self) -> dict[int, float]:
        """Return the sign of each group's load. A device whose profile has both signs is left out."""
        signs = {}
        for part in range(self._part_count):
            load = vectors.dense(self.monotone_control.load(self.weights * (self._parts() == part)))
            heating, cooling = (largest(self.comm, sign * load) for sign in (1, -1))
            if min(heating, cooling) <= ROUNDING * max(heating, cooling):
                signs[part] = 1.0 if heating > cooling else -1.0
        return signs

    def _can_approach(self) -> Array:
        """Return whether some admissible control may truly lower the resting state, and whether one may raise it."""
        if len(self.load_signs) < self._part_count:
            return np.array([True, True])
        signs = np.array(list(self.load_signs.values()))[self._parts()]
        changes = np.array([signs * vectors.dense(bound - self.control.baseline) for bound in self.control.bounds])
        return np.array([anywhere(self.comm, side.ravel()) for side in (changes < 0, changes > 0)])

    def _floor(self, side: int, monotone_resting: Array) -> Array:
        """Return a lower bound on the true resting state times the side's sign.

        For any constant `c`, the state is at least `c` less the response to `max(A(c) - load, 0)`, which holds all
        that draws it below `c`. The constants tried are the extreme bounds and the least monotone state.
        """
        comm, monotone, sign, bounds = self.comm, self.monotone, SIGNS[side, 0], self._bounds()[side]
        floor, bounds = np.full(len(self.free), -np.inf), bounds[np.isfinite(bounds)]
        if not anywhere(comm, len(bounds) > 0):
            return floor
        levels = {largest(comm, bounds, -np.inf)}
        levels |= {-largest(comm, -values, -np.inf) for values in (bounds, sign * monotone_resting)}
        inlets = self._inlets()
        for level in sorted(levels):
            sinks = np.maximum(sign * _residual(monotone, sign * level), 0.0)
            if anywhere(comm, inlets):
                sinks = np.maximum(sinks, inlets * sign * _residual(self.controls, sign * level))
            # The monotone response has the right sign but is smeared. That of SUPG has the right peaks.
            response = np.maximum(*(np.abs(_response(scheme, sinks)) for scheme in (monotone, self.controls)))
            floor = np.maximum(floor, level - SINK_SAFETY * response)
        return floor if monotone.equation.linear else np.minimum(floor, sign * monotone_resting)

    def _inlets(self) -> Array:
        """Return which free vertices lie on a wall through which the flow enters.

        There the monotone scheme sets the wall's flux off against sources that the flow carries away at once.
        """
        forms, mesh = self.data.first.forms, self.data.first.mesh
        flow = cast(Operator, forms.problem.operator).coefficients(mesh)["convection"]
        enters = ufl.lt(ufl.dot(flow, ufl.FacetNormal(mesh)), -GRAZING * ufl.sqrt(ufl.dot(flow, flow)))
        areas = integrate(forms.over_facets("all", ufl.conditional(enters, 1.0, 0.0) * forms.test))
        return (areas > NO_WEIGHT * largest(self.comm, areas))[self.free % max(len(areas), 1)]


def _response(controls: Controls, load: Array) -> Array:
    """Return `K^-1 load` in the user's units."""
    equation = controls.equation
    return vectors.dense(equation.solver.solve(vectors.dense(load))) * (equation.state_unit / equation.row_unit)


def _residual(controls: Controls, level: float) -> Array:
    """Return `A(level)` less the resting control's load, for a constant state and in the user's units."""
    equation, control = controls.equation, controls.scaled(Scaling(), 0.0)
    residual = equation.assembled((level - equation.origin) / equation.state_unit) * equation.row_unit
    return vectors.dense(residual - control.load(control.weights * control.baseline))


def _has_maximum_principle(monotone: Controls) -> bool:
    """Return whether heating everywhere raises the state everywhere, which makes the upwind `K` an M-matrix."""
    if monotone.equation.null_space is not None:
        return False
    return not anywhere(monotone.comm, _response(monotone, vectors.dense(monotone.data.mass[monotone.free])) <= 0)
