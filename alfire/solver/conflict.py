"""Searches for the control that breaks the limits least, and the multiplier that proves it.

The main iteration's multiplier also carries the forces of the goals and the cost. Against a narrow margin, or an
infinite control bound, that spoils the proof. So this runs the interior iteration on the limits alone.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from alfire.core.discrete import DiscreteProblem, Iterate
from alfire.solver.feasibility import Proof, disprove
from alfire.solver.interior import Interior
from alfire.solver.subproblem import Subproblem
from alfire.support.errors import Breakdown

MOST_STEPS = 40
# A proof is sharp when it reaches this share of the least violation found. It gets so many steps to become so.
SHARP, SHARPENING_STEPS = 0.9, 10
# It only keeps the system regular. It is centred on the iterate, so it leaves no bias.
TIKHONOV = 1e-10


def is_sharp(discrete: DiscreteProblem, proof: Proof) -> bool:
    return proof.excess >= SHARP * proof.violation(discrete)


def search(
    discrete: DiscreteProblem, violation: float, least: float, report_progress: Callable[[], None]
) -> Proof | None:
    """`violation` is that of the best control so far. Only a proof of more than `least` counts."""
    kept = discrete.of_limits(np.ones(len(discrete.mass))) > 0
    limits = tuple(term for term in discrete.others if term.hard)
    free = replace(discrete.control, alpha=0.0, beta=0.0)
    sub = Subproblem(replace(discrete, observed=0 * discrete.observed, others=limits, control=free), 0.0)
    interior, zero = Interior(sub), np.zeros(kept.sum())
    iterate, best, left = discrete.baseline(), None, MOST_STEPS
    while left:
        left -= 1
        report_progress()
        sub.set(TIKHONOV, 1 / violation**2, zero, iterate.u)
        try:
            interior.step()
        except Breakdown:
            break
        found, nu = sub.iterate(interior.x, interior.z), np.zeros(len(kept))
        nu[kept] = found.nu
        iterate = Iterate(found.y, found.p, found.u, nu)
        if proof := disprove(discrete, iterate, least):
            if best is None or proof.excess / proof.violation(discrete) > best.excess / best.violation(discrete):
                best = proof
            if is_sharp(discrete, best):
                break
            # The penalty spreads the violation. With what is proved taken off, the rest gathers at the worst vertices.
            sub.ease(SHARP * best.excess)
            left = min(left, SHARPENING_STEPS)
        elif interior.nearly_feasible and discrete.violation(iterate.y, iterate.u) <= least:
            break
    return best
