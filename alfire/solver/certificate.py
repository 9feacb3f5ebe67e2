"""The duality gap of a linear problem, which bounds how far an objective is above the discrete optimum.

For any `p`, the Lagrangian's minimum over the bounded `y` and `u` is explicit, vertex by vertex. The gap is
summed from each vertex's own distance to that minimum, so nothing large cancels.
"""

import numpy as np

from alfire.discretisation.discrete import Discrete, Iterate
from alfire.support.parallel import Array, anywhere, largest, total


def gap(discrete: Discrete, iterate: Iterate, cap: float = np.inf) -> float:
    """The objective minus a lower bound for all admissible controls no larger than `cap`."""
    comm, p = discrete.comm, iterate.p
    lower, upper = (np.clip(bound, -cap, cap) for bound in discrete.control_bounds)
    times = discrete.equation.stencil.times["KT"]
    # Where the state is not observed, the adjoint equation says what K^T p is, without rounding.
    force = np.where(discrete.observed > 0, times(p), discrete.mass * iterate.nu)
    candidates = [(p, force)]
    if discrete.alpha == 0:
        # Where |p| exceeds beta and the bound that it points to is far, the minimum is far below. Two ways to
        # bring p back: scale it, or, if every vertex is observed, clip it.
        far = (discrete.coupling > 0) & (np.where(p > 0, iterate.u - lower, upper - iterate.u) > 0)
        excess = largest(comm, np.abs(p[far]))
        if excess > discrete.beta:
            share = discrete.beta / excess * (1 - 1e-15)
            candidates.append((share * p, share * force))
            if not anywhere(comm, discrete.observed == 0):
                clipped = np.where(far, np.clip(p, -discrete.beta, discrete.beta), p)
                candidates.append((clipped, times(clipped)))
    unmet = discrete.equation(iterate.y) - discrete.coupling * iterate.u
    return min(
        total(
            comm,
            _control_gap(discrete, iterate.u, p, lower, upper) + _state_gap(discrete, iterate.y, force) + p @ unmet,
        )
        for p, force in candidates
    )


def _control_gap(discrete: Discrete, u: Array, p: Array, lower: Array, upper: Array) -> float:
    drive = -np.sign(p) * np.maximum(np.abs(p) - discrete.beta, 0)
    best = drive / discrete.alpha if discrete.alpha else np.where(drive == 0, 0.0, np.copysign(np.inf, drive))
    best = np.clip(best, lower, upper)
    if np.isinf(best).any():
        return np.inf
    return discrete.coupling @ (discrete.control_cost(u) - discrete.control_cost(best) + p * (u - best))


def _state_gap(discrete: Discrete, y: Array, force: Array) -> float:
    observed = discrete.observed
    endless = np.where(force == 0, y, np.copysign(np.inf, force))
    best = np.clip(
        np.where(observed > 0, discrete.target + force / np.where(observed > 0, observed, 1), endless),
        *discrete.state_bounds,
    )
    if np.isinf(best).any():
        return np.inf
    return (y - best) @ (observed * (0.5 * (y + best) - discrete.target) - force)
