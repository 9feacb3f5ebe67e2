"""How much error the finer model itself leaves in the objective, cell by cell.

The change from the solver's elements to the finer ones is known, and what a further degree would change is judged from
it. The constants are calibrated on the problems of "How often it holds" in docs/accuracy.md.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from alfire.discretisation.estimate.finer import FinerModel
from alfire.discretisation.thin import cut_cells
from alfire.support.parallel import Array, total

# For degree 1, the finer model is assumed to leave at least this fraction of a cell's error. With a control field it
# leaves more, since the control stays that of the solver's mesh.
LEAST_SHARE_FOR_DEVICES, LEAST_SHARE_FOR_FIELDS = 0.03, 0.1
# It leaves all where the fields' quadratic part is their range over this factor, as at an apex or a singularity.
CURVATURE_FACTOR = 4.0
# At a singularity, degree 3 leaves about half the error of degree 2, and thus as much as it changes. This multiple of
# the change covers that.
CHANGE_SHARE = 1.5
# The cells' changes may cancel by chance, so this share of their bound by Cauchy-Schwarz is added.
UNSIGNED_SHARE = 0.01
# Where data jump within a cell, degree 3 gains little on degree 2, so the cell counts with this share of that bound.
CUT_SHARE = 1.0
# A peak in such a cell is uncertain by this share of the part of the state that only the finer elements hold.
CUT_PEAK_SHARE = 0.15


@dataclass(frozen=True)
class Change:
    """A state or an adjoint of the finer model.

    Attributes:
        values: its nodal values.
        difference: those minus the solver's.
        energies: each owned cell's part of the energy of `difference`.
    """

    values: Array
    difference: Array
    energies: Array


class Remainder:
    """Estimates the error that a finer model leaves. All methods are collective."""

    def __init__(self, finer: FinerModel) -> None:
        self._finer = finer

    def of(self, state: Change, adjoint: Change, work: Array, peak_loads: Array) -> Array:
        """Return each owned cell's part of the error.

        Args:
            state, adjoint: the finer model's fields.
            work: each cell's part of the Jacobian's bilinear form of the two differences. Degree 1 ignores it.
            peak_loads: the adjoint's load from limits and peaks, at the fine nodes.
        """
        products = np.sqrt(np.abs(state.energies * adjoint.energies))
        loads = np.abs(self._finer.in_cells(peak_loads)).sum(axis=1)
        at_peaks = CUT_PEAK_SHARE * self._is_cut * loads * self._interpolation_errors(state)
        if self._finer.model.space.degree == 1:
            least = LEAST_SHARE_FOR_DEVICES if self._finer.problem.devices else LEAST_SHARE_FOR_FIELDS
            return np.clip(self._roughness(state) * self._roughness(adjoint), least, 1.0) * products + at_peaks
        # The change is shared among the cells by their bounds, which mark better than their signed parts.
        change_share = CHANGE_SHARE * abs(total(self._finer.comm, work)) / (total(self._finer.comm, products) or 1.0)
        return (change_share + np.where(self._is_cut, CUT_SHARE, UNSIGNED_SHARE)) * products + at_peaks

    @cached_property
    def _is_cut(self) -> Array:
        return cut_cells(self._finer.model.first.forms)

    def _roughness(self, field: Change) -> Array:
        """Return a field's roughness in each cell: 0 if the solver's elements hold it, up to 1 if it is unresolved."""
        ranges = np.ptp(self._finer.in_cells(field.values), axis=1)
        return np.minimum(CURVATURE_FACTOR * self._interpolation_errors(field) / (ranges + 1e-300), 1.0)

    def _interpolation_errors(self, field: Change) -> Array:
        """Return in each cell the greatest difference between a field and its interpolant in the solver's elements."""
        finer = self._finer
        interpolant = finer.prolong(finer.inject(field.difference))
        return np.abs(finer.in_cells(field.difference - interpolant)).max(axis=1)
