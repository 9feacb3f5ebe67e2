"""Corrects the multipliers so that the reduced costs of the devices that are off their bounds vanish.

A device without a cost or a bound gives a finite lower bound only if its reduced cost is 0. No solver's multipliers
are so exact. With `A` the active rows in the free strengths, `W` their prices and `Q` the Hessian of the squares,

    (A^T W A + Q) step = -reduced costs

gives the least weighted change that mends them: `W A step` for the prices, and for the squares' multipliers what a
change of the strengths by `step` would cause. This module only proposes changes. The certificate judges them.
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
SINGULAR = 32 * EPSILON  # an eigenvalue below this share of the greatest is rounding
# No row weighs less than this share of the greatest price, or a row that is barely active could take no change.
LEAST_WEIGHT = 1e-6
# A direction that changes no active row is followed until the state has moved by so many times its scale. The rows
# that it breaks there can take the reduced cost along it.
FAR_ALONG = 1e3


@dataclass(frozen=True)
class DualChange:
    """The terms' new `duals`, with what is added to the `tracking` force and to the `adjoint` of insulated pieces.

    The squares' multipliers then no longer match their misfits, which adds `mismatch` to this rank's part of the gap.
    """

    duals: Array
    tracking: Array
    adjoint: Array | float
    mismatch: float


class Correction:
    """Proposes changes of the admitted `duals` of an iterate whose terms have these `values`. All is collective."""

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
        # The unknowns are the strengths, the constants of insulated pieces and the levels. `expansion` gives the
        # responses' weights for the first two kinds.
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
        """Return for each of this rank's devices the sum of the moduli of the rows' parts of its reduced cost."""
        return owned_by_root(self.comm, (np.abs(self.prices) @ np.abs(self._rows()))[: self.responses.count])

    def change(self, reduced_costs: Array, free: Array, rounding: Array) -> DualChange:
        """Return the change that cancels the `reduced_costs` of this rank's devices that are `free`.

        It follows the changes that were returned before. A reduced cost within its `rounding` needs no new row.
        """
        count, size = self.responses.count, self.expansion.shape[1] + len(self.discrete.epigraph_costs)
        wanted, rounding = (np.pad(gathered(self.comm, part), (0, size - count)) for part in (-reduced_costs, rounding))
        unknowns = np.append(np.flatnonzero(gathered(self.comm, free)), np.arange(count, size))
        step, changes, flat, unmet = self._solve(wanted, unknowns)
        if (np.abs(unmet) > rounding)[:count].any() and self._add_rows_along(flat):
            step, changes, *_ = self._solve(wanted, unknowns)
        return self._applied(step, changes)

    def _solve(self, wanted: Array, unknowns: Array) -> tuple[Array, Array, Array, Array]:
        """Solve the system above for a `wanted` change of the reduced costs of some `unknowns`.

        Returns the step, the changes of the rows' and then the balances' prices, the direction of descent that changes
        no row, and the part of `wanted` that this leaves unmet.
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
        values, vectors = np.linalg.eigh(matrix / np.outer(norms, norms))
        regular, parts = values > SINGULAR * values.max(initial=0), wanted[unknowns] / norms @ vectors
        step, flat, unmet = np.zeros((3, len(wanted)))
        step[unknowns] = vectors[:, regular] @ (parts[regular] / values[regular]) / norms
        rest = vectors[:, ~regular] @ parts[~regular]
        flat[unknowns], unmet[unknowns] = rest / norms, rest * norms
        # The ranks must agree on what follows, whatever their libraries round.
        return self.comm.bcast((step, weights * (rows @ step), flat, unmet))

    def _effects(self, step: Array) -> tuple[Array, list[Array]]:
        """Return the changes of the state and of each term's values that a step of the unknowns causes."""
        state = self.responses.state(self.expansion @ step[: self.expansion.shape[1]])
        amounts = owned_by_root(self.comm, step[: self.responses.count])
        efforts = amounts * owned_by_root(self.comm, self.signs)
        return state, [term.rows.change(state, amounts, efforts) for term in self.discrete.terms]

    def _add_rows_along(self, direction: Array) -> bool:
        """Add the rows that stop a direction, at a price of 0. Returns whether there are any."""
        state, changes = self._effects(direction)
        if not (moved := largest(self.comm, np.abs(state))) > 0:
            return False
        length, terms = FAR_ALONG * self.scale / moved, self.discrete.terms
        epigraphs = np.concatenate([term.epigraphs(q) for term, q in zip(terms, self.values)])
        unknowns = np.append(np.zeros(self.responses.width), epigraphs + length * direction[self.expansion.shape[1] :])
        far = [q + length * change for q, change in zip(self.values, changes)]
        added = self.cuts.learn(far, unknowns, self.scale, WORST[:1])
        self.prices = np.pad(self.prices, (0, len(self.cuts.rows) - len(self.prices)))
        return added

    def _applied(self, step: Array, changes: Array) -> DualChange:
        """Change the prices, as far as they keep their signs, and return what that does to the multipliers."""
        discrete, known = self.discrete, len(self.prices)
        of_rows = np.where(np.isinf(self.cuts.limits[0]), np.maximum(changes[:known], -self.prices), changes[:known])
        self.prices = self.prices + of_rows
        project_duals = discrete.project_duals(self.values, self.duals + self.cuts.duals(of_rows))
        state, effects = self._effects(step)
        parts, mismatch = [], 0.0
        for term, part, effect in zip(discrete.terms, discrete.parts, effects):
            if isinstance(term, Squares):
                parts.append(self.duals[part] + term.weights * effect)
                mismatch += float(np.sum((parts[-1] - self.first_duals[part]) ** 2 / term.weights)) / 2
            else:
                parts.append(project_duals[part])
        self.duals = joined(parts)
        adjoint = self.responses.weights @ changes[known:] if self.insulated else 0.0
        return DualChange(self.duals, discrete.observed * state, adjoint, mismatch)
