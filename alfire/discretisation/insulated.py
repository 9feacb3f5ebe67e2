"""What an insulated piece asks of the control, and what becomes of its free constant. All is in the user's units."""

import numpy as np

from alfire.discretisation.extras import Extras
from alfire.discretisation.state_equation import StateEquation
from alfire.support.parallel import Array, largest, peak_position, total

BALANCED = 1e-9  # totals that differ by less than this share of all the loads are equal
WHOLE = 1e-6  # a share that is so near to 1 is all, and a miss of this share of the loads is none


class Insulated:
    """The control's weighted total on each piece must be `needed`. Nothing fixes the constant of the `loose` ones."""

    def __init__(self, equation: StateEquation, extras: Extras) -> None:
        assert equation.floating is not None
        self.equation, self.floating, self.extras = equation, equation.floating, extras
        self.data, self.free, self.comm = equation.data, equation.free, equation.comm
        data, free = self.data, self.free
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
        weights, coupling = self.equation.stencil.at_controls(balance), data.coupling[self.free]
        field = weights * coupling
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
        slack = BALANCED * self.size
        for piece in np.flatnonzero((self.needed < ends[0] - slack) | (self.needed > ends[1] + slack)):
            where = peak_position(
                self.comm, floating.members[:, [piece]].toarray().ravel() * floating.pins, data.points[self.free]
            )
            allowed = f"{ends[0][piece] + 0.0:.4g} to {ends[1][piece] + 0.0:.4g}"
            need = f"needs a total control of {self.needed[piece]:.4g} to balance its sources"
            return f"the insulated body at {where} {need}, but the bounds allow {allowed}"
        # One device may serve several pieces, or take from one what it gives to another.
        gain = max(largest(self.comm, np.abs(weights[field != 0])), np.abs(devices).sum(axis=0).max(initial=0))
        if problem.budget is not None and np.abs(self.needed).sum() > gain * problem.budget + slack.sum():
            return f"the budget of {problem.budget:g} is too small to balance the sources of an insulated body"
        # The balance fixes the net only if all of every control goes into the insulated pieces.
        reaching = weights * floating.spread(np.ones(floating.count), len(weights))
        shares = np.append(reaching[coupling > 0], devices.sum(axis=0))
        whole = not largest(self.comm, np.abs(shares - 1)) > WHOLE and "net" in self.extras.totals
        if whole and abs(self.extras.limits[-1] - self.needed.sum()) > slack.sum() + WHOLE * abs(problem.net or 0):
            need = f"needs a net of {self.needed.sum() + 0.0:.4g} to balance its sources"
            return f"an insulated body {need}, not {problem.net:g}"
        return self._joint_conflict(devices) if problem.devices else ""

    def _joint_conflict(self, devices: Array) -> str:
        """Each piece can be balanced alone. `devices` has what each gives to each, and the totals tie them further."""
        from scipy.optimize import linprog  # slow to import

        extras, unit = self.extras, max(self.size.max(), np.abs(self.extras.limits).max(initial=0))
        if not unit:
            return ""
        limits, count = dict(zip(extras.totals, extras.limits / unit)), extras.devices
        rows, wanted = devices, self.needed / unit
        if "net" in limits:
            rows, wanted = np.vstack([rows, np.ones(count)]), np.append(wanted, limits["net"])
        # The least miss of those rows. The unknowns are each strength's two parts, and the miss.
        parts, miss = np.hstack([rows, -rows]), -np.ones((len(rows), 1))
        matrix, right = np.block([[parts, miss], [-parts, miss]]), np.append(wanted, -wanted)
        if "budget" in limits:
            matrix, right = np.vstack([matrix, np.append(np.ones(2 * count), 0)]), np.append(right, limits["budget"])
        box = np.maximum(np.hstack([extras.bounds, -extras.bounds[::-1], [[0], [np.inf]]]) / unit, 0)
        least = linprog(np.eye(1, 2 * count + 1, 2 * count)[0], matrix, right, bounds=box.T)
        if self.comm.bcast(least.status != 0 or least.fun <= WHOLE):
            return ""
        totals = " and ".join(f"the {name} of {getattr(self.data.forms.problem, name):g}" for name in extras.totals)
        within = f"within their bounds{' and ' * bool(totals)}{totals}"
        return f"no strengths {within} balance the sources of each insulated piece: they miss by {least.fun * unit:.4g}"

    def levelled(self, state: Array) -> Array:
        """With the mean of each loose piece as near to 0 as the bounds allow."""
        floating, shifts = self.floating, -self.floating.means(state, self.data.mass[self.free]) * self.loose
        for piece in np.flatnonzero(self.loose):
            inside = floating.members[:, [piece]].indices
            low, high = ((bound[self.free] - state)[inside] for bound in self.data.state_bounds)
            least, most = largest(self.comm, low, -np.inf), -largest(self.comm, -high, -np.inf)
            shifts[piece] = np.clip(shifts[piece], least, most) if least <= most else 0.0
        return state + floating.spread(shifts, len(state))
