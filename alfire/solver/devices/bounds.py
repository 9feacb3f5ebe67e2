"""Lower bounds for many choices of devices at once."""

import numpy as np

from alfire.solver.devices.program import Program
from alfire.support.parallel import Array

# It keeps a small Hessian regular, as a share of its diagonal. Where it makes more than NEARLY_SINGULAR of the
# inverse, the bound is not used.
RIDGE, NEARLY_SINGULAR = 1e-14, 1e-7
SWEEPS = 8  # of dual coordinate ascent


def lower_bounds(program: Program, choices: Array, prices: Array, ceiling: float) -> Array:
    """For each row of `choices`, by dual coordinate ascent from the `prices` of another optimum.

    A bound is not improved once it has passed `ceiling`.
    """
    cuts, count = program.cuts, len(prices)
    choices = np.hstack([choices, np.tile(np.arange(program.count, program.size), (len(choices), 1))])
    paid = np.where(prices > 0, cuts.limits[1, :count], np.where(prices < 0, cuts.limits[0, :count], 0.0))
    constant = np.full(len(choices), program.constant - prices @ paid)
    g, beta = (program.g + prices @ cuts.rows[:count])[choices], program.beta + prices @ cuts.efforts[:count]
    ridge = RIDGE * (np.diag(program.Q).max() or 1.0)
    inverse = np.linalg.inv(program.Q[choices[:, :, None], choices[:, None, :]] + ridge * np.eye(choices.shape[1]))
    result, duals = np.full(len(choices), -np.inf), np.zeros_like(g)
    alive, kept = np.arange(len(choices)), np.einsum("cii->ci", inverse).max(axis=1) * ridge <= NEARLY_SINGULAR
    for _ in range(SWEEPS):
        alive, choices, inverse, g, duals, constant = (v[kept] for v in (alive, choices, inverse, g, duals, constant))
        s, kinks = -np.einsum("cij,cj->ci", inverse, g + duals), np.zeros_like(g)
        # Each strength's dual stands for its cost and its bounds.
        for i, device in enumerate(choices.T):
            own = inverse[:, i, i]
            free = s[:, i] + own * duals[:, i]
            shrunk = np.sign(free) * np.maximum(np.abs(free) - beta[device] * own, 0)
            kinks[:, i] = np.clip(shrunk, *program.box[:, device])
            change = (free - kinks[:, i]) / own - duals[:, i]
            duals[:, i] += change
            s -= inverse[:, :, i] * change[:, None]
        result[alive] = ((g + duals) * s / 2 + beta[choices] * np.abs(kinks) - duals * kinks).sum(axis=1) + constant
        kept = result[alive] < ceiling
        if not kept.any():
            break
        if len(cuts.rows):
            some = np.flatnonzero(kept)
            slopes, paid = _worst_row_priced(program, choices[some], s[some], inverse[some])
            g[some] += slopes
            constant[some] -= paid
    return result


def _worst_row_priced(program: Program, choices: Array, s: Array, inverse: Array) -> tuple[Array, Array]:
    """What the best price of the row that `s` breaks most adds to the slopes, and takes from the constant."""
    cuts, spread, each = program.cuts, np.zeros((len(choices), program.size)), np.arange(len(choices))
    np.put_along_axis(spread, choices, s, axis=1)
    values = spread @ cuts.rows.T
    excess = values - np.clip(values, *cuts.limits)
    worst = np.abs(excess).argmax(axis=1)
    excess, row = excess[each, worst], cuts.rows[worst[:, None], choices]
    price = excess / (np.einsum("ci,cij,cj->c", row, inverse, row) + 1e-100)
    return price[:, None] * row, price * (values[each, worst] - excess)
