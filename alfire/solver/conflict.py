"""Searches for the control that violates the limits least, and for the multipliers that prove infeasibility.

The main iteration's multipliers also balance the gradients of the goals and the control cost. That spoils the proof if
the conflict is narrow or a control bound is infinite. So this module runs the interior-point iteration on the limits
alone.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from alfire.core.discrete import DiscreteProblem, Iterate
from alfire.solver.feasibility import Proof, prove_infeasible
from alfire.solver.interior import Interior
from alfire.solver.subproblem import Subproblem
from alfire.support.errors import Breakdown

MAX_STEPS = 40
# A proof is sharp if its lower bound reaches this fraction of the smallest violation found.
SHARP_FRACTION = 0.9
# After the first proof, the search takes at most this many steps to sharpen it.
SHARPENING_STEPS = 10
# The Tikhonov term only keeps the system nonsingular. It is centred on the iterate, so it causes no bias.
TIKHONOV = 1e-10


def is_sharp(discrete: DiscreteProblem, proof: Proof) -> bool:
    """Return whether a proof's lower bound on the violation is close to the violation of its best control."""
    return proof.excess >= SHARP_FRACTION * proof.violation(discrete)


def search(
    discrete: DiscreteProblem, violation: float, min_excess: float, report_progress: Callable[[], None]
) -> Proof | None:
    """Return the sharpest proof of infeasibility that the search finds, or None. Collective.

    Args:
        discrete: the problem, whose goals and control cost are ignored.
        violation: the violation of the best control so far, which sets the penalty parameter.
        min_excess: a proof counts only if it shows a violation above this.
        report_progress: called before each step.
    """
    is_limit = discrete.without_goal_rows(np.ones(len(discrete.mass))) > 0
    limits = tuple(term for term in discrete.other_terms if term.is_limit)
    costless_control = replace(discrete.control, alpha=0.0, beta=0.0)
    sub = Subproblem(
        replace(discrete, observed=0 * discrete.observed, other_terms=limits, control=costless_control), 0.0
    )
    interior, zero = Interior(sub), np.zeros(is_limit.sum())
    iterate, best, steps_left = discrete.baseline(), None, MAX_STEPS
    while steps_left:
        steps_left -= 1
        report_progress()
        sub.set(TIKHONOV, 1 / violation**2, zero, iterate.u)
        try:
            interior.step()
        except Breakdown:
            break
        reduced, nu = sub.iterate(interior.x, interior.z), np.zeros(len(is_limit))
        nu[is_limit] = reduced.nu
        iterate = Iterate(reduced.y, reduced.p, reduced.u, nu)
        if proof := prove_infeasible(discrete, iterate, min_excess):
            if best is None or proof.excess / proof.violation(discrete) > best.excess / best.violation(discrete):
                best = proof
            if is_sharp(discrete, best):
                break
            # The quadratic penalty spreads the violation. Relaxing the limits by the proven part concentrates the
            # remainder at the worst vertices.
            sub.ease(SHARP_FRACTION * best.excess)
            steps_left = min(steps_left, SHARPENING_STEPS)
        elif interior.nearly_feasible and discrete.violation(iterate.y, iterate.u) <= min_excess:
            break
    return best
