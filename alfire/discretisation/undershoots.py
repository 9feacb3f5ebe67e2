"""Keeps the streamline method's undershoots from deciding a design.

Beside a sharp source the discrete state dips below its surroundings, and the true one does not. A bound at that level
would then be "infeasible", or would keep a heater off. The maximum principle tells such a dip from a true one: the
state is at least any constant, less the response to all that lowers it. Overshoots are the mirror image.
"""

from contextlib import suppress
from functools import cached_property
from typing import cast

import numpy as np
import ufl

from alfire.discretisation.points import NO_WEIGHT, integrate
from alfire.discretisation.state_equation import StateEquation
from alfire.model.equation import Operator
from alfire.support.elements import greatest_at_nodes, own_cells, with_halo
from alfire.support.errors import Breakdown
from alfire.support.parallel import Array, anywhere, largest, spread

# Of the state's range. A state within this of a bound lies on it; wiggles as small as this have no pattern.
NEAR = 5e-4
SPARE = 2.0  # a bound that is brought back gives way by so many times the undershoot, since the control will change
GRAZING = 0.1  # a flow that meets a wall at a smaller angle runs along it
SIGNS = (1.0, -1.0)  # they turn each bound into a lower one


class Undershoots:
    """Each bound gives way by its `allowances`, at this rank's own vertices and in the user's units.

    At first it is lifted wherever the `resting` state lies on it. `asked` is the change that the problem asks for.
    """

    def __init__(self, equation: StateEquation, resting: Array, load: Array, asked: float) -> None:
        self.equation, self.data, self.comm, self.asked = equation, equation.data, equation.comm, asked
        self.resting, self.allowances = resting, [np.zeros_like(resting) for _ in SIGNS]
        near = self._near(resting)
        for side, (bound, state, true) in enumerate(self._sides(resting, load)):
            broken = self._around(1.0 * (true < bound - near)) > 0
            self.allowances[side][(state <= bound + near) & ~broken] = np.inf

    def review(self, state: Array, load: Array, *, may_lift: bool) -> bool:
        """Adapt the allowances to a result, whose control has this `load`. Returns whether it must be solved again.

        A bound that is held against an undershoot is lifted. One that is truly broken where it was lifted comes back.
        """
        near, changed = self._near(state), False
        for side, (bound, found, true) in enumerate(self._sides(state, load)):
            allowance, dip = self.allowances[side], true - found
            held = (found <= bound - allowance + near) & (dip > near)
            if anywhere(self.comm, (allowance > 0) & (true < bound - SPARE * near)):
                room = np.where(allowance > 0, bound - SIGNS[side] * self.resting + near, 0.0)
                self.allowances[side] = np.maximum(SPARE * self._around(dip), room) * (allowance > 0)
            elif may_lift and anywhere(self.comm, held):
                allowance[dip > 0] = np.inf
            else:
                continue
            changed = True
        return changed

    def envelope(self, state: Array, load: Array) -> tuple[Array, Array]:
        """The true state of a control's untilted `load` lies between these."""
        return self._floor(0, state, load), -self._floor(1, state, load)

    def _sides(self, state: Array, load: Array) -> list[tuple[Array, Array, Array]]:
        """Each bound as a lower one, with the state, and the state without its undershoots."""
        return [
            (sign * bound, sign * state, np.maximum(sign * state, self._floor(side, state, load)))
            for side, (sign, bound) in enumerate(zip(SIGNS, self.data.state_bounds))
        ]

    def _floor(self, side: int, state: Array, load: Array) -> Array:
        """Of the state times the side's sign: the best from two constants, the bound's and the greatest that serves."""
        equation, data, comm, sign = self.equation, self.data, self.comm, SIGNS[side]
        bound, floor = sign * data.state_bounds[side], np.full(len(state), -np.inf)
        if not anywhere(comm, np.isfinite(bound)):
            return floor
        highest = min(
            largest(comm, sign * state, -np.inf), -largest(comm, -sign * state[data.fixed | data.imposed], -np.inf)
        )
        levels = sorted({min(-largest(comm, -bound[np.isfinite(bound)], -np.inf), highest), highest})
        with data.forms.untilted():
            sources = sign * (integrate(data.forms.load) + load)
            losses = [sign * self._losses(sign * level) for level in (*levels, highest + self._near(state) / NEAR)]
            growth = losses[-1] - losses[0]
        # A body that gains more as it gets hotter has no maximum principle.
        if anywhere(
            comm, growth < -1e-9 * largest(comm, np.abs(equation.stencil.diagonal)) * self._unit * self._near(state)
        ):
            return floor
        for level, loss in zip(levels, losses):
            lowering, response = np.maximum(loss - sources, 0), np.zeros(len(state))
            if anywhere(comm, self.inlets):
                tilted = sign * (self._losses(sign * level) - self._losses(state))
                lowering = np.maximum(lowering, tilted * self.inlets)
            lowering = lowering[equation.free] * ~equation.imposed
            with suppress(Breakdown):
                response[equation.free] = equation.solver.solve(lowering) / self._unit
                floor = np.maximum(floor, level - self._around(response))
        return floor

    @cached_property
    def inlets(self) -> Array:
        """The free vertices of the walls through which the flow enters.

        There the untilted load would set the wall's flux off against sources that the flow carries away at once.
        """
        forms, mesh = self.data.forms, self.data.mesh
        flow = cast(Operator, forms.problem.operator).coefficients(mesh)["convection"]
        enters = ufl.lt(ufl.dot(flow, ufl.FacetNormal(mesh)), -GRAZING * ufl.sqrt(ufl.dot(flow, flow)))
        areas = integrate(forms.over_facets("all", ufl.conditional(enters, 1.0, 0.0) * forms.test))
        return (areas > NO_WEIGHT * largest(self.comm, areas)) & ~self.data.fixed

    @property
    def _unit(self) -> float:
        """Of the entries of `K`."""
        return self.equation.row_unit / self.equation.state_unit

    def _losses(self, level: float | Array) -> Array:
        self.data.forms.state.dat.data_wo[:] = level
        return integrate(self.data.forms.operator)

    def _near(self, state: Array) -> float:
        return NEAR * max(spread(self.comm, state), self.asked)

    def _around(self, values: Array) -> Array:
        """The greatest in the cells at each vertex, and at least 0."""
        space = self.data.forms.space
        cells = own_cells(space)
        return greatest_at_nodes(space, cells, with_halo(space, values)[cells].max(axis=1, keepdims=True))
