"""The control intervals: the load cases and time intervals in each of which a ball has a separate strength."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from alfire.discretisation.model import Model
from alfire.support.parallel import Array


@dataclass(frozen=True)
class ControlIntervals:
    """The weights of the control intervals and the limits on their totals, in the user's units.

    A steady problem with one case has one interval. An interval's effort is the sum of its strengths' moduli.

    Attributes:
        weights: each interval's weight in the objective.
        sums, effort_limits: the budget and energy limits, as `sums @ efforts <= effort_limits`.
        nets: the required signed sum of the strengths in each interval. Empty if the problem has no `net`.
    """

    weights: Array
    sums: Array
    effort_limits: Array
    nets: Array

    @classmethod
    def of(cls, model: Model) -> "ControlIntervals":
        """Return the control intervals of a model."""
        grid, totals, energy = model.grid, model.controls.totals, model.problem.energy
        limits = np.array(totals.get("budget", []))
        sums = np.eye(len(limits), grid.interval_count)
        if energy is not None:  # the energy limit becomes a bound on each case's mean effort
            per_case = grid.intervals_per_case
            means = scipy.linalg.block_diag(*np.full((grid.interval_count // per_case, per_case), 1 / per_case))
            sums, limits = np.vstack([sums, means]), np.append(limits, [energy / grid.duration] * len(means))
        return cls(grid.interval_weight, sums, limits, np.array(totals.get("net", [])))
