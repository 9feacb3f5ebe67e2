"""The factors of a state equation that one rank holds whole."""

from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from alfire.support.parallel import Array


class WholeFactors:
    """Of a matrix with so many `stages` of one size, one after the other.

    It is cut wherever no earlier stage depends on a later one, since factors across the stages would fill in.
    """

    def __init__(self, matrix: sp.csr_matrix, stages: int) -> None:
        matrix, size = sp.csr_matrix(matrix), matrix.shape[0] // stages
        rows, columns = matrix.nonzero()
        latest = np.arange(stages)
        np.maximum.at(latest, rows // size, columns // size)
        cuts = size * (1 + np.flatnonzero(np.maximum.accumulate(latest) == np.arange(stages)))
        self.parts, transpose = [slice(*ends) for ends in pairwise([0, *cuts])], matrix.T.tocsr()
        self.factors = [
            splu(matrix[own, own].tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.1) for own in self.parts
        ]
        self.earlier = [matrix[own, : own.start] for own in self.parts]
        self.later = [transpose[own, own.stop :] for own in self.parts]

    def solve(self, right: Array) -> Array:
        found = np.empty(len(right))
        for own, factors, earlier in zip(self.parts, self.factors, self.earlier):
            found[own] = factors.solve(right[own] - earlier @ found[: own.start])
        return found

    def solve_transposed(self, right: Array) -> Array:
        found = np.empty(len(right))
        for own, factors, later in reversed(list(zip(self.parts, self.factors, self.later))):
            found[own] = factors.solve(right[own] - later @ found[own.stop :], trans="T")
        return found
