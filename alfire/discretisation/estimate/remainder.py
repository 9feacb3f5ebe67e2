"""How much error the finer model itself leaves in the objective, cell by cell.

The change from the solver's elements to the finer ones is known, and what a further degree would change is judged from
it. The constants are calibrated on the problems of "How often it holds" in docs/accuracy.md.
"""

from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np

from alfire.discretisation.estimate.finer import FinerModel
from alfire.discretisation.thin import cut_cells
from alfire.mesh.elements import basis, owned_cells, reference_nodes, with_halo
from alfire.support.parallel import Array, total

# The finer model is assumed to leave at least the fraction LEAST_SHARE of a cell's error. It leaves all of it where the
# fields' highest degree is 1 / DECAY_FACTOR of the degree below, as at a parabola's apex or a singularity.
LEAST_SHARE, DECAY_FACTOR = 0.1, 4.0
# From degree 2 to 3, the error at a singularity only halves, so more than the change may be left.
GREATEST_SHARE = 1.5
# For degree 2 the cells' errors are summed with their signs. This share of their moduli covers chance cancellation.
UNSIGNED_SHARE = 0.01
# Where data jump within a cell, degree 3 gains little on degree 2. Such a cell counts with this multiple of its error,
# and a peak in it with this share of the state's cubic part.
CUT_SHARE, CUT_PEAK_SHARE = 2.0, 0.25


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
            work: each cell's part of the work of the state's difference on the adjoint's. Degree 1 ignores it.
            peak_loads: the adjoint's load from limits and peaks, at the fine nodes.
        """
        products = np.sqrt(np.abs(state.energies * adjoint.energies))
        if self._finer.model.space.degree == 1:
            return np.clip(self._roughness(state, 1.0) * self._roughness(adjoint, 1.0), LEAST_SHARE, 1.0) * products
        cap, comm = np.sqrt(GREATEST_SHARE), self._finer.comm
        signed = work * np.maximum(self._roughness(state, cap) * self._roughness(adjoint, cap), LEAST_SHARE)
        uncancelled = abs(total(comm, signed)) / (total(comm, np.abs(signed)) or 1.0)
        at_peaks = np.abs(self._by_cell(peak_loads)).sum(axis=1) * self._beyond(state.difference, 2)
        in_cut_cells = self._is_cut * (CUT_SHARE * products + CUT_PEAK_SHARE * at_peaks)
        return uncancelled * np.abs(signed) + UNSIGNED_SHARE * products + in_cut_cells

    @cached_property
    def _is_cut(self) -> Array:
        return cut_cells(self._finer.model.first.forms)

    def _roughness(self, field: Change, cap: float) -> Array:
        """Return a field's roughness in each cell: 0 if the solver's elements hold it, and `cap` if it is unresolved."""
        degree = self._finer.model.space.degree
        below = np.ptp(self._by_cell(field.values), axis=1) if degree == 1 else self._beyond(field.values, degree - 1)
        return np.minimum(DECAY_FACTOR * self._beyond(field.difference, degree) / (below + 1e-300), cap)

    def _beyond(self, values: Array, degree: int) -> Array:
        """Return in each cell the greatest difference between a fine field and its interpolant of a lower degree."""
        fine, coarse = self._finer.space, fd.FunctionSpace(self._finer.mesh, "CG", degree)
        interpolation = basis(coarse, reference_nodes(fine)) @ basis(fine, reference_nodes(coarse))
        by_cell = self._by_cell(values)
        return np.abs(by_cell - by_cell @ interpolation.T).max(axis=1)

    def _by_cell(self, values: Array) -> Array:
        """Return a fine field's values by owned cell and node."""
        return with_halo(self._finer.space, values)[owned_cells(self._finer.space)]
