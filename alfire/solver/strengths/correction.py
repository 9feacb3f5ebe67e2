"""Correct the multipliers so that the reduced costs of the devices that are off their bounds vanish.

A device without a cost or a bound gives a finite lower bound only if its reduced cost is 0. No solver's multipliers are
that exact. Let `A` be the derivative of the active rows in the free strengths, `W` the diagonal matrix of their
multipliers (prices), and `Q` the Hessian of the least-squares goals. Then

    (A^T W A + Q) step = -reduced costs

gives the smallest weighted change that cancels the reduced costs. The prices change by `W A step`, and the duals of the
least-squares goals change as if the strengths had moved by `step`. This module only proposes changes, which the
certificate then evaluates.
"""

from dataclasses import dataclass

import numpy as np

from alfire.core.controls import DeviceControl
from alfire.core.discrete import DiscreteProblem, Iterate, joined
from alfire.core.terms import Squares
from alfire.solver.strengths.cuts import WORST, Cuts
from alfire.solver.strengths.squares import hessian
from alfire.support.parallel import Array, gathered, largest, owned_by_root

EPSILON = float(np.finfo(float).eps)
# An eigenvalue below this fraction of the largest counts as 0.
EIGENVALUE_CUTOFF = 32 * EPSILON
# Each row's weight is at least this fraction of the largest multiplier, so that a barely active row can change too.
LEAST_WEIGHT = 1e-6
# A direction that changes no active row is followed until the state has moved by this many times its scale. The rows
# that are violated there can absorb the reduced cost along the direction.
PROBE_DISTANCE = 1e3


@dataclass(frozen=True)
class DualChange:
    """A proposed change of the dual point.

    Attributes:
        duals: the new dual variables of all terms.
        tracking: the increment of the tracking term's part of the adjoint load.
        adjoint: the increment of the adjoint on pure Neumann components.
        mismatch: the addition to this rank's part of the gap, because the duals of the least-squares goals no longer
            equal their weighted residuals.
    """

    duals: Array
    tracking: Array
    adjoint: Array | float
    mismatch: float


class Correction:
    """Proposes successive corrections of an iterate's dual variables. All public methods are collective.

    Args:
        discrete: the problem.
        control: the problem's control.
        iterate: the point to be certified.
        values: the values of each term's rows at that point.
        duals: its dual variables, projected onto the dual feasible set.
    """

    def __init__(
        self,
        discrete: DiscreteProblem,
        control: DeviceControl,
        iterate: Iterate,
        values: list[Array],
        duals: Array,
    ) -> None:
        self.discrete, self.comm, self.values, self.responses = discrete, discrete.comm, values, control.responses
        self.scale, self.duals, self.first_duals = discrete.state_scale(iterate.y), duals, duals
        responses = self.responses
        responses.refresh()
        self.cuts = Cuts(discrete, responses, values)
        self.prices = self.cuts.add_active(duals)
        # The unknowns are the strengths, the constants of pure Neumann components and the epigraph variables.
        # `expansion` maps the first two kinds to the coefficients of the responses.
        self.insulated = responses.null_space is not None
        self.expansion = np.eye(responses.width) if self.insulated else responses.of_devices()
        self.Q = self.expansion.T @ hessian(discrete, responses) @ self.expansion if discrete.quadratic_weight else None
        self.signs = np.sign(gathered(self.comm, iterate.u))

    def _rows(self) -> Array:
        """Return the derivatives of the known rows in the unknowns."""
        cuts, width, count = self.cuts, self.responses.width, self.responses.count
        rows = np.hstack([cuts.rows[:, :width] @ self.expansion, cuts.rows[:, width:]])
        rows[:, :count] += cuts.efforts[:, :count] * self.signs
        return rows

    def sum_of_moduli(self) -> Array:
        """Return `|prices| @ |A|` for each local device: the size of the terms that cancel in its reduced cost."""
        return owned_by_root(self.comm, (np.abs(self.prices) @ np.abs(self._rows()))[: self.responses.count])

    def change(self, reduced_costs: Array, free: Array, rounding: Array) -> DualChange:
        """Return the change that cancels the `reduced_costs` of the local devices in the mask `free`.

        The change builds on those returned before. If no active row can absorb a reduced cost that exceeds its
        `rounding` error, further rows are added.
        """
        count, size = self.responses.count, self.expansion.shape[1] + len(self.discrete.epigraph_costs)
        wanted, rounding = (np.pad(gathered(self.comm, part), (0, size - count)) for part in (-reduced_costs, rounding))
        unknowns = np.append(np.flatnonzero(gathered(self.comm, free)), np.arange(count, size))
        step, changes, null_direction, unmet = self._solve(wanted, unknowns)
        if (np.abs(unmet) > rounding)[:count].any() and self._add_rows_along(null_direction):
            step, changes, *_ = self._solve(wanted, unknowns)
        return self._applied(step, changes)

    def _solve(self, wanted: Array, unknowns: Array) -> tuple[Array, Array, Array, Array]:
        """Solve `(A^T W A + Q) step = wanted` by a pseudo-inverse, restricted to the indices `unknowns`.

        Returns:
            The step; the changes of the prices of the rows and then of the compatibility conditions; the descent
                direction in the matrix's null space; and the part of `wanted` that lies in that null space.
        """
        rows, greatest = self._rows(), np.abs(self.prices).max(initial=0) or 1.0
        weights = np.maximum(np.abs(self.prices), LEAST_WEIGHT * greatest)
        if self.insulated:
            balances = np.pad(self.responses.balances, ((0, 0), (0, len(wanted) - self.responses.width)))
            squares = np.square(balances).max(axis=1)
            rows, weights = np.vstack([rows, balances]), np.append(weights, greatest / np.where(squares, squares, 1))
        matrix = rows.T * weights @ rows
        if self.Q is not None:
            matrix[: len(self.Q), : len(self.Q)] += self.Q
        matrix = matrix[np.ix_(unknowns, unknowns)]
        norms = np.sqrt(np.where(np.diag(matrix) > np.finfo(float).tiny ** 0.5, np.diag(matrix), 1.0))
        eigenvalues, eigenvectors = np.linalg.eigh(matrix / np.outer(norms, norms))
        regular, coefficients = (
            eigenvalues > EIGENVALUE_CUTOFF * eigenvalues.max(initial=0),
            wanted[unknowns] / norms @ eigenvectors,
        )
        step, null_direction, unmet = np.zeros((3, len(wanted)))
        step[unknowns] = eigenvectors[:, regular] @ (coefficients[regular] / eigenvalues[regular]) / norms
        null_part = eigenvectors[:, ~regular] @ coefficients[~regular]
        null_direction[unknowns], unmet[unknowns] = null_part / norms, null_part * norms
        # Broadcast, so that all ranks take the same branches even if their LAPACK rounds differently.
        return self.comm.bcast((step, weights * (rows @ step), null_direction, unmet))

    def _effects(self, step: Array) -> tuple[Array, list[Array]]:
        """Return the changes of the state and of each term's values that a step of the unknowns causes."""
        state = self.responses.state(self.expansion @ step[: self.expansion.shape[1]])
        amounts = owned_by_root(self.comm, step[: self.responses.count])
        efforts = amounts * owned_by_root(self.comm, self.signs)
        return state, [term.rows.change(state, amounts, efforts) for term in self.discrete.terms]

    def _add_rows_along(self, direction: Array) -> bool:
        """Add the rows that block a direction, with a price of 0, and return whether there are any."""
        state, changes = self._effects(direction)
        if not (moved := largest(self.comm, np.abs(state))) > 0:
            return False
        length, terms = PROBE_DISTANCE * self.scale / moved, self.discrete.terms
        epigraphs = np.concatenate([term.epigraphs(q) for term, q in zip(terms, self.values)])
        unknowns = np.append(np.zeros(self.responses.width), epigraphs + length * direction[self.expansion.shape[1] :])
        far = [q + length * change for q, change in zip(self.values, changes)]
        added = self.cuts.add_violated_rows(far, unknowns, self.scale, WORST[:1])
        self.prices = np.pad(self.prices, (0, len(self.cuts.rows) - len(self.prices)))
        return added

    def _applied(self, step: Array, changes: Array) -> DualChange:
        """Apply the `changes` to the prices as far as their signs allow, and return the resulting dual point."""
        discrete, row_count = self.discrete, len(self.prices)
        price_changes = np.where(
            np.isinf(self.cuts.limits[0]), np.maximum(changes[:row_count], -self.prices), changes[:row_count]
        )
        self.prices = self.prices + price_changes
        projected = discrete.project_duals(self.values, self.duals + self.cuts.duals(price_changes))
        state, effects = self._effects(step)
        parts, mismatch = [], 0.0
        for term, part, effect in zip(discrete.terms, discrete.parts, effects):
            if isinstance(term, Squares):
                parts.append(self.duals[part] + term.weights * effect)
                mismatch += float(np.sum((parts[-1] - self.first_duals[part]) ** 2 / term.weights)) / 2
            else:
                parts.append(projected[part])
        self.duals = joined(parts)
        adjoint = self.responses.weights @ changes[row_count:] if self.insulated else 0.0
        return DualChange(self.duals, discrete.observed * state, adjoint, mismatch)
