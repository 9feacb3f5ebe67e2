"""What an insulated piece asks of the control, and what becomes of its free constant. All is in the user's units."""

from contextlib import suppress

import numpy as np

from alfire.core.controls import Control, DeviceControl
from alfire.discretisation.controls import Controls
from alfire.discretisation.model_quantity import ModelQuantity
from alfire.statement.equation import Operator
from alfire.support.errors import Breakdown
from alfire.support.parallel import Array, anywhere, gathered, largest, peak_position, total

BALANCED = 1e-9  # totals that differ by less than this share of all the loads are equal
WHOLE = 1e-6  # a share that is so near to 1 is all, and a miss of this share of the loads is none


class Insulated:
    """The control's weighted total on each piece must be `needed`. Nothing fixes the constant of the `loose` ones."""

    def __init__(self, controls: Controls, quantities: list[ModelQuantity]) -> None:
        equation = self.equation = controls.equation
        assert equation.null_space is not None
        self.null_space, self.controls, self.problem = equation.null_space, controls, controls.problem
        self.data, self.free, self.comm = data, free, _ = controls.data, equation.free, equation.comm
        sources = equation.balance * equation(np.full(len(free), 0.0 if equation.linear else data.typical))
        self.needed, self.size = self.null_space.sums(sources), self.null_space.sums(np.abs(sources))
        seen = data.observed + (not equation.linear)
        for quantity in (quantity for quantity in quantities if quantity.responds_to_shift):
            seen = seen + quantity.support()
        self.loose = self.null_space.sums(seen[free]) == 0
        # Then a bound on one side alone only shifts the piece.
        sides = [self.null_space.sums(np.isfinite(bound[free]) * 1.0) > 0 for bound in data.state_bounds]
        self.unbound = self.null_space.spread(1.0 * (self.loose & ~(sides[0] & sides[1]))) > 0

    def uncontrolled_state(self, right: Array, wished: Array) -> tuple[Array, float]:
        """A state near `wished` for the load `right`, once a uniform control has balanced it; and that effort."""
        null_space, equation, mass = self.null_space, self.equation, self.data.mass[self.free]
        state = null_space.spread(null_space.means(wished, mass)) * (not equation.linear)
        left, footprint, balance = equation(state) - right, self.data.footprint[self.free], equation.balance
        spread = footprint + 1e-9 * mass * total(self.comm, footprint) / total(self.comm, mass)
        control = null_space.cancelled(balance * left, balance * spread) / np.where(balance, balance, 1)
        with suppress(Breakdown):
            state = equation.state_of(right + control, state)
        shifts = null_space.spread(null_space.means(wished - state, mass)) * equation.linear
        return state + shifts, total(self.comm, np.abs(control))

    def conflict(self, control: Control) -> str:
        """Why no admissible control balances the sources, if that is so."""
        null_space, problem, (low, high) = self.null_space, self.problem, control.bounds
        flows = not isinstance(problem.operator, Operator) or problem.operator.convection is not None
        if flows and not self.equation.linear:  # the weights of the balance change with the state
            return ""
        # What each unit of each control's amount gives to each piece.
        gifts = np.array(
            [control.switching(self.equation.balance * null_space.spread(e)) for e in np.eye(null_space.count)]
        )
        gifts = gifts * (control.weights > 0)
        slack = BALANCED * (self.size + self.comm.allreduce(np.abs(gifts) @ np.abs(control.weights * control.baseline)))
        ends = [
            self.comm.allreduce(
                np.where(sign * gifts > 0, high, np.where(sign * gifts < 0, low, 0)) * gifts @ control.weights
            )
            for sign in (-1, 1)
        ]
        for piece in np.flatnonzero((self.needed < ends[0] - slack) | (self.needed > ends[1] + slack)):
            pin = null_space.spread(np.eye(null_space.count)[piece]) * null_space.pinned_nodes
            where = peak_position(self.comm, pin, self.data.points[self.free])
            allowed = f"{ends[0][piece] + 0.0:.4g} to {ends[1][piece] + 0.0:.4g}"
            need = f"needs a total control of {self.needed[piece]:.4g} to balance its sources"
            return f"the insulated body at {where} {need}, but the bounds allow {allowed}"
        # One device may serve several pieces, or take from one what it gives to another.
        gain = largest(self.comm, np.abs(gifts).sum(axis=0))
        if self.controls.budget is not None and np.abs(self.needed).sum() > gain * self.controls.budget + slack.sum():
            return f"the budget of {self.controls.budget:g} is too small to balance the sources of an insulated body"
        # The balance fixes the net only if all of every control goes into the insulated pieces.
        partly = anywhere(self.comm, np.abs(gifts.sum(axis=0) - 1)[control.weights > 0] > WHOLE)
        if self.controls.net is not None and not partly:
            idle = self.controls.grid.interval_weight @ self.controls.idle_totals("net")
            miss = self.controls.net - idle - self.needed.sum()
            if abs(miss) > slack.sum() + WHOLE * abs(self.controls.net):
                need = f"needs a net of {self.needed.sum() + 0.0:.4g} to balance its sources"
                return f"an insulated body {need}, not {self.controls.net:g}"
        if not isinstance(control, DeviceControl):
            return ""
        return self._joint_conflict(
            gathered(self.comm, gifts.T).T, gathered(self.comm, (control.weights * [low, high]).T).T
        )

    def _joint_conflict(self, gifts: Array, bounds: Array) -> str:
        """Each piece can be balanced alone. The devices serve them together, and the totals tie them further."""
        from scipy.optimize import linprog  # slow to import

        limits = {name: value for name in ("budget", "net") if (value := getattr(self.controls, name)) is not None}
        if not (unit := max([self.size.max(), *map(abs, limits.values())])):
            return ""
        rows, wanted, count = gifts, self.needed / unit, gifts.shape[1]
        if "net" in limits:
            rows, wanted = np.vstack([rows, np.ones(count)]), np.append(wanted, limits["net"] / unit)
        # The least miss of those rows. The unknowns are each strength's two parts, and the miss.
        parts, miss = np.hstack([rows, -rows]), -np.ones((len(rows), 1))
        matrix, right = np.block([[parts, miss], [-parts, miss]]), np.append(wanted, -wanted)
        if "budget" in limits:
            matrix, right = (
                np.vstack([matrix, np.append(np.ones(2 * count), 0)]),
                np.append(right, limits["budget"] / unit),
            )
        box = np.maximum(np.hstack([bounds, -bounds[::-1], [[0], [np.inf]]]) / unit, 0)
        least = linprog(np.eye(1, 2 * count + 1, 2 * count)[0], matrix, right, bounds=box.T)
        if self.comm.bcast(least.status != 0 or least.fun <= WHOLE):
            return ""
        totals = " and ".join(f"the {name} of {value:g}" for name, value in limits.items())
        within = f"within their bounds{' and ' * bool(totals)}{totals}"
        return f"no strengths {within} balance the sources of each insulated piece: they miss by {least.fun * unit:.4g}"

    def levelled(self, state: Array) -> Array:
        """With the mean of each loose piece as near to 0 as the bounds allow."""
        null_space, shifts = self.null_space, -self.null_space.means(state, self.data.mass[self.free]) * self.loose
        for piece in np.flatnonzero(self.loose):
            inside = null_space.members[:, [piece]].indices
            low, high = ((bound[self.free] - state)[inside] for bound in self.data.state_bounds)
            least, most = largest(self.comm, low, -np.inf), -largest(self.comm, -high, -np.inf)
            shifts[piece] = np.clip(shifts[piece], least, most) if least <= most else 0.0
        return state + null_space.spread(shifts)
