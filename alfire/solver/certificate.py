"""The duality gap of a linear problem, which bounds how far an objective is above the discrete optimum.

For any `p`, the Lagrangian's minimum over the bounded `y` and `u` is explicit, vertex by vertex. The gap is
summed from each vertex's own distance to that minimum, so nothing large cancels.
"""

import numpy as np

from alfire.discretisation.discrete import Discrete, Iterate
from alfire.parallel import Array, anywhere, largest, total


def gap(problem: Discrete, iterate: Iterate, cap: float = np.inf) -> float:
    """The objective minus a lower bound for all admissible controls no larger than `cap`."""
    comm, p = problem.comm, iterate.p
    lower, upper = (np.clip(bound, -cap, cap) for bound in problem.control_bounds)
    times = problem.equation.stencil.times["KT"]
    # Where the state is not observed, the adjoint equation says what K^T p is, without rounding.
    force = np.where(problem.observed > 0, times(p), problem.mass * iterate.nu)
    candidates = [(p, force)]
    if problem.alpha == 0:
        # Where |p| exceeds beta and the bound that it points to is far, the minimum is far below. Two ways to
        # bring p back: scale it, or, if every vertex is observed, clip it.
        far = (problem.coupling > 0) & (np.where(p > 0, iterate.u - lower, upper - iterate.u) > 0)
        excess = largest(comm, np.abs(p[far]))
        if excess > problem.beta:
            share = problem.beta / excess * (1 - 1e-15)
            candidates.append((share * p, share * force))
            if not anywhere(comm, problem.observed == 0):
                clipped = np.where(far, np.clip(p, -problem.beta, problem.beta), p)
                candidates.append((clipped, times(clipped)))
    unmet = problem.equation(iterate.y) - problem.coupling * iterate.u
    return min(
        total(
            comm, _control_gap(problem, iterate.u, p, lower, upper) + _state_gap(problem, iterate.y, force) + p @ unmet
        )
        for p, force in candidates
    )


def _control_gap(problem: Discrete, u: Array, p: Array, lower: Array, upper: Array) -> float:
    drive = -np.sign(p) * np.maximum(np.abs(p) - problem.beta, 0)
    best = drive / problem.alpha if problem.alpha else np.where(drive == 0, 0.0, np.copysign(np.inf, drive))
    best = np.clip(best, lower, upper)
    if np.isinf(best).any():
        return np.inf
    return problem.coupling @ (problem.control_cost(u) - problem.control_cost(best) + p * (u - best))


def _state_gap(problem: Discrete, y: Array, force: Array) -> float:
    observed = problem.observed
    endless = np.where(force == 0, y, np.copysign(np.inf, force))
    best = np.clip(
        np.where(observed > 0, problem.target + force / np.where(observed > 0, observed, 1), endless),
        *problem.state_bounds,
    )
    if np.isinf(best).any():
        return np.inf
    return (y - best) @ (observed * (0.5 * (y + best) - problem.target) - force)
