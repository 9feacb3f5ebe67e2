"""The cases and intervals in each of which a ball has a strength of its own. A steady problem has one such slot."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from alfire.discretisation.discretisation import Discretisation
from alfire.discretisation.stages.controls import Slotted
from alfire.discretisation.stages.plan import Plan
from alfire.support.parallel import Array


@dataclass(frozen=True)
class Slots:
    """In the user's units. A strength counts in the objective with its slot's entry of `weights`.

    The balls' efforts in the slots keep `sums @ efforts <= most`. Their signed totals are the `nets`, if there are any.
    """

    weights: Array
    sums: Array
    most: Array
    nets: Array

    @classmethod
    def of(cls, assembled: Discretisation) -> "Slots":
        plan, controls, energy = Plan(assembled.problem), assembled.controls, assembled.problem.energy
        steady = {name: [value] for name in ("budget", "net") if (value := getattr(controls, name)) is not None}
        totals = controls.totals if isinstance(controls, Slotted) else steady
        most = np.array(totals.get("budget", []))
        sums = np.eye(len(most), plan.slots)
        if energy is not None:  # as a bound on each case's mean effort
            means = scipy.linalg.block_diag(
                *np.full((plan.slots // plan.intervals, plan.intervals), 1 / plan.intervals)
            )
            sums, most = np.vstack([sums, means]), np.append(most, [energy / plan.duration] * len(means))
        return cls(plan.slot_weight, sums, most, np.array(totals.get("net", [])))
