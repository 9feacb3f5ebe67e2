"""The cases and intervals in each of which a ball has a strength of its own. A steady problem has one such slot."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from alfire.discretisation.model import Model
from alfire.support.parallel import Array


@dataclass(frozen=True)
class ControlIntervals:
    """In the user's units. A strength counts in the objective with its slot's entry of `weights`.

    The balls' efforts in the slots keep `sums @ efforts <= most`. Their signed totals are the `nets`, if there are any.
    """

    weights: Array
    sums: Array
    most: Array
    nets: Array

    @classmethod
    def of(cls, model: Model) -> "ControlIntervals":
        grid, totals, energy = model.grid, model.controls.totals, model.problem.energy
        most = np.array(totals.get("budget", []))
        sums = np.eye(len(most), grid.interval_count)
        if energy is not None:  # as a bound on each case's mean effort
            means = scipy.linalg.block_diag(
                *np.full(
                    (grid.interval_count // grid.intervals_per_case, grid.intervals_per_case),
                    1 / grid.intervals_per_case,
                )
            )
            sums, most = np.vstack([sums, means]), np.append(most, [energy / grid.duration] * len(means))
        return cls(grid.interval_weight, sums, most, np.array(totals.get("net", [])))
