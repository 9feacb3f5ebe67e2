"""The compatibility condition and the free constant of pure Neumann (insulated) components, in the user's units."""

from contextlib import suppress

import numpy as np

from alfire.core.controls import Control, DeviceControl
from alfire.discretisation.controls import Controls
from alfire.discretisation.model_quantity import ModelQuantity
from alfire.statement.dimensions import STRENGTH
from alfire.statement.equation import Operator
from alfire.support.errors import Breakdown
from alfire.support.parallel import Array, anywhere, gathered, largest, peak_position, total

BALANCE_TOLERANCE = 1e-9  # totals count as equal if they differ by less than this fraction of the absolute loads
CONFLICT_TOLERANCE = 1e-6  # a fraction this close to 1 counts as 1, and a relative imbalance this small is no conflict
# The relative size of a fictitious control on the whole mesh, which balances components that the real one misses.
BACKGROUND_CONTROL = 1e-9


class Insulated:
    """The pure Neumann components of a problem. All methods are collective.

    The state equation is solvable only if the control balances the sources on each component, in the sum weighted with
    the left null vector of the equation's Jacobian `K`.

    Attributes:
        required_totals: the weighted total that the control must have on each component.
        source_norms: the weighted sum of the absolute sources on each component.
        has_free_constant: for each component, whether its constant is free: the equation is linear, and nothing but the
            state bounds depends on that constant.
        needs_no_bounds: the mask of the free nodes whose state bounds the solver may drop, because their component has
            a free constant and is bounded on at most one side.
    """

    def __init__(self, controls: Controls, quantities: list[ModelQuantity]) -> None:
        equation = self.equation = controls.equation
        assert equation.null_space is not None
        self.null_space, self.controls, self.problem = equation.null_space, controls, controls.problem
        self.data, self.free, self.comm = data, free, _ = controls.data, equation.free, equation.comm
        sources = equation.left_null_vector * equation(np.full(len(free), 0.0 if equation.linear else data.typical))
        self.required_totals, self.source_norms = self.null_space.sums(sources), self.null_space.sums(np.abs(sources))
        self.find_free_constants(quantities)

    def find_free_constants(self, quantities: list[ModelQuantity]) -> None:
        """Set `has_free_constant` and `needs_no_bounds`, for the goals and limits that have terms."""
        data, free = self.data, self.free
        sensitivity = data.observed + (not self.equation.linear)
        for quantity in (quantity for quantity in quantities if quantity.responds_to_shift):
            sensitivity = sensitivity + quantity.support()
        self.has_free_constant = self.null_space.sums(sensitivity[free]) == 0
        # If a component's constant is free, a one-sided bound can always be met by a shift.
        has_bound = [self.null_space.sums(np.isfinite(bound[free]) * 1.0) > 0 for bound in data.state_bounds]
        self.needs_no_bounds = (
            self.null_space.spread(1.0 * (self.has_free_constant & ~(has_bound[0] & has_bound[1]))) > 0
        )

    def uncontrolled_state(self, load: Array, near_target: Array) -> tuple[Array, float]:
        """Balance `load` with a uniform control, and return the resulting state and the L1 norm of that control.

        The constant on each component is chosen to bring the state close to `near_target`. For a nonlinear equation,
        that constant is only the initial guess.
        """
        null_space, equation, mass = self.null_space, self.equation, self.data.mass[self.free]
        state = null_space.spread(null_space.means(near_target, mass)) * (not equation.linear)
        residual, footprint, balance = equation(state) - load, self.data.footprint[self.free], equation.left_null_vector
        distribution = footprint + BACKGROUND_CONTROL * mass * total(self.comm, footprint) / total(self.comm, mass)
        control = null_space.incompatible_part(balance * residual, balance * distribution) / np.where(
            balance, balance, 1
        )
        with suppress(Breakdown):
            state = equation.solve_state(load + control, state)
        shifts = null_space.spread(null_space.means(near_target - state, mass)) * equation.linear
        return state + shifts, total(self.comm, np.abs(control))

    def conflict(self, control: Control) -> str:
        """Return a message that says why no admissible control balances the sources, or "" if none is evident."""
        null_space, problem, (low, high) = self.null_space, self.problem, control.bounds
        may_convect = not isinstance(problem.operator, Operator) or problem.operator.convection is not None
        if may_convect and not self.equation.linear:  # the left null vector then depends on the state
            return ""
        # The contribution of a unit amount of each control (columns) to the balance of each component (rows).
        contributions = np.array(
            [control.switching(self.equation.left_null_vector * null_space.spread(e)) for e in np.eye(null_space.count)]
        )
        contributions = contributions * (control.weights > 0)
        slack = BALANCE_TOLERANCE * (
            self.source_norms + self.comm.allreduce(np.abs(contributions) @ np.abs(control.weights * control.baseline))
        )
        attainable = [
            self.comm.allreduce(
                np.where(sign * contributions > 0, high, np.where(sign * contributions < 0, low, 0))
                * contributions
                @ control.weights
            )
            for sign in (-1, 1)
        ]
        for component in np.flatnonzero(
            (self.required_totals < attainable[0] - slack) | (self.required_totals > attainable[1] + slack)
        ):
            pin = null_space.spread(np.eye(null_space.count)[component]) * null_space.pinned_nodes
            where = peak_position(self.comm, pin, self.data.points[self.free])
            allowed = f"{attainable[0][component] + 0.0:.4g} to {self._total_text(attainable[1][component])}"
            need = (
                f"needs a total control of {self._total_text(self.required_totals[component])} to balance its sources"
            )
            return f"the insulated body at {where} {need}, but the bounds allow {allowed}"
        # One device may serve several components, or move heat from one to another.
        gain = largest(self.comm, np.abs(contributions).sum(axis=0))
        if (
            self.controls.budget is not None
            and np.abs(self.required_totals).sum() > gain * self.controls.budget + slack.sum()
        ):
            return (
                f"the budget of {self._total_text(self.controls.budget)} is too small "
                "to balance the sources of an insulated body"
            )
        # The balance fixes the net only if all of every control goes into the pure Neumann components.
        acts_elsewhere = anywhere(
            self.comm, np.abs(contributions.sum(axis=0) - 1)[control.weights > 0] > CONFLICT_TOLERANCE
        )
        if self.controls.net is not None and not acts_elsewhere:
            fixed_net = self.controls.grid.interval_weight @ self.controls.totals_at_dirichlet_nodes("net")
            imbalance = self.controls.net - fixed_net - self.required_totals.sum()
            if abs(imbalance) > slack.sum() + CONFLICT_TOLERANCE * abs(self.controls.net):
                need = f"needs a net of {self._total_text(self.required_totals.sum())} to balance its sources"
                return f"an insulated body {need}, not {self._total_text(self.controls.net)}"
        if not isinstance(control, DeviceControl):
            return ""
        return self._joint_conflict(
            gathered(self.comm, contributions.T).T, gathered(self.comm, (control.weights * [low, high]).T).T
        )

    def _total_text(self, value: float) -> str:
        return self.controls.problem.units.text(value + 0.0, STRENGTH)

    def _joint_conflict(self, contributions: Array, bounds: Array) -> str:
        """Return a message if the devices cannot balance all components at once within the budget and the net, or "".

        Each component can be balanced by itself. A linear program decides whether that is possible jointly.

        Args:
            contributions: the effect of a unit amount of each unknown, of shape (components, unknowns).
            bounds: the bounds on the amounts, of shape (2, unknowns).
        """
        from scipy.optimize import linprog  # slow to import

        limits = {name: value for name in ("budget", "net") if (value := getattr(self.controls, name)) is not None}
        if not (scale := max([self.source_norms.max(), *map(abs, limits.values())])):
            return ""
        rows, required, count = contributions, self.required_totals / scale, contributions.shape[1]
        if "net" in limits:
            rows, required = np.vstack([rows, np.ones(count)]), np.append(required, limits["net"] / scale)
        # Minimise the largest residual. The unknowns are the strengths' positive and negative parts, and that residual.
        split_rows, residual_column = np.hstack([rows, -rows]), -np.ones((len(rows), 1))
        matrix, rhs = (
            np.block([[split_rows, residual_column], [-split_rows, residual_column]]),
            np.append(required, -required),
        )
        if "budget" in limits:
            matrix, rhs = (
                np.vstack([matrix, np.append(np.ones(2 * count), 0)]),
                np.append(rhs, limits["budget"] / scale),
            )
        box = np.maximum(np.hstack([bounds, -bounds[::-1], [[0], [np.inf]]]) / scale, 0)
        result = linprog(np.eye(1, 2 * count + 1, 2 * count)[0], matrix, rhs, bounds=box.T)
        if self.comm.bcast(result.status != 0 or result.fun <= CONFLICT_TOLERANCE):
            return ""
        totals = " and ".join(f"the {name} of {value:g}" for name, value in limits.items())
        within = f"within their bounds{' and ' * bool(totals)}{totals}"
        return (
            f"no strengths {within} balance the sources of each insulated piece: "
            f"they miss by {self._total_text(result.fun * scale)}"
        )

    def with_constants_chosen(self, state: Array) -> Array:
        """Shift `state` on each component with a free constant to the mean nearest 0 that the bounds allow.

        A component on which no shift meets the bounds is left as it is.
        """
        null_space, shifts = (
            self.null_space,
            -self.null_space.means(state, self.data.mass[self.free]) * self.has_free_constant,
        )
        for component in np.flatnonzero(self.has_free_constant):
            inside = null_space.members[:, [component]].indices
            low, high = ((bound[self.free] - state)[inside] for bound in self.data.state_bounds)
            min_shift, max_shift = largest(self.comm, low, -np.inf), -largest(self.comm, -high, -np.inf)
            shifts[component] = np.clip(shifts[component], min_shift, max_shift) if min_shift <= max_shift else 0.0
        return state + null_space.spread(shifts)
