"""What an insulated piece asks of the control, and what becomes of its free constant. All is in the user's units."""

import numpy as np

from alfire.discretisation.extras import Extras
from alfire.discretisation.state_equation import StateEquation
from alfire.support.errors import InputError
from alfire.support.parallel import Array, largest, peak_position, total

BALANCED = 1e-9  # totals that differ by less than this share of all the loads are equal


class Insulated:
    """The control's weighted total on each piece must be `needed`. Nothing fixes the constant of the `loose` ones."""

    def __init__(self, equation: StateEquation, extras: Extras) -> None:
        assert equation.floating is not None
        self.equation, self.floating, self.extras = equation, equation.floating, extras
        self.data, self.free, self.comm = equation.data, equation.free, equation.comm
        data, free = self.data, self.free
        if data.forms.problem.count is not None:
            raise InputError("count: is not supported for an insulated body")
        self.needed = self.floating.sums(equation.balance * equation.at_origin)
        self.size = self.floating.sums(np.abs(equation.balance * equation.at_origin))
        seen = data.observed + abs(data.loads.sensors) @ data.loads.weights
        self.loose = self.floating.sums(seen[free]) == 0
        # Then a bound on one side alone only shifts the piece.
        sides = [self.floating.sums(np.isfinite(bound[free]) * 1.0) > 0 for bound in data.state_bounds]
        self.unbound = self.floating.spread(1.0 * (self.loose & ~(sides[0] & sides[1])), len(free)) > 0

    def resting(self, right: Array, wished: Array) -> tuple[Array, float]:
        """A state near `wished` for the load `right`, once a uniform control has balanced it; and that effort."""
        floating, equation, mass = self.floating, self.equation, self.data.mass[self.free]
        left, footprint = equation.at_origin - right, self.data.footprint[self.free]
        spread = footprint + 1e-9 * mass * total(self.comm, footprint) / total(self.comm, mass)
        control = floating.cancelled(equation.balance * left, equation.balance * spread) / np.where(
            equation.balance, equation.balance, 1
        )
        state = equation.solver.solve(control - left)
        return state + floating.spread(floating.means(wished - state, mass), len(state)), total(
            self.comm, np.abs(control)
        )

    def conflict(self) -> str:
        """Why no admissible control balances the sources, if that is so."""
        floating, balance, data, problem = self.floating, self.equation.balance, self.data, self.data.forms.problem
        field = balance * data.coupling[self.free]
        devices = self.comm.allreduce(floating.members.T @ self.extras.loads.multiply(balance[:, None])).toarray()
        ends = []
        for sign in (-1, 1):
            own = [
                np.where(sign * w > 0, high, np.where(sign * w < 0, low, 0)) * w
                for w, (low, high) in [
                    (field, [bound[self.free] for bound in data.control_bounds]),
                    (devices, self.extras.bounds),
                ]
            ]
            ends.append(floating.sums(own[0]) + own[1].sum(axis=1))
        slack, gain = (
            BALANCED * self.size,
            max(largest(self.comm, np.abs(balance[field != 0])), np.abs(devices).max(initial=0)),
        )
        for piece in np.flatnonzero((self.needed < ends[0] - slack) | (self.needed > ends[1] + slack)):
            where = peak_position(
                self.comm, floating.members[:, [piece]].toarray().ravel() * floating.pins, data.points[self.free]
            )
            allowed = f"{ends[0][piece] + 0.0:.4g} to {ends[1][piece] + 0.0:.4g}"
            need = f"needs a total control of {self.needed[piece]:.4g} to balance its sources"
            return f"the insulated body at {where} {need}, but the bounds allow {allowed}"
        if problem.budget is not None and np.abs(self.needed).sum() > gain * problem.budget + slack.sum():
            return f"the budget of {problem.budget:g} is too small to balance the sources of an insulated body"
        whole = not largest(self.comm, np.abs(balance - 1)) > 1e-6
        if (
            problem.net is not None
            and whole
            and abs(problem.net - self.needed.sum()) > slack.sum() + BALANCED * abs(problem.net)
        ):
            need = f"needs a net of {self.needed.sum() + 0.0:.4g} to balance its sources"
            return f"an insulated body {need}, not {problem.net:g}"
        return ""

    def levelled(self, state: Array) -> Array:
        """With the mean of each loose piece as near to 0 as the bounds allow."""
        floating, shifts = self.floating, -self.floating.means(state, self.data.mass[self.free]) * self.loose
        for piece in np.flatnonzero(self.loose):
            inside = floating.members[:, [piece]].indices
            low, high = ((bound[self.free] - state)[inside] for bound in self.data.state_bounds)
            least, most = largest(self.comm, low, -np.inf), -largest(self.comm, -high, -np.inf)
            shifts[piece] = np.clip(shifts[piece], least, most) if least <= most else 0.0
        return state + floating.spread(shifts, len(state))
