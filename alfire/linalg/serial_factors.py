"""A serial LU factorisation of a state equation that one rank holds in full."""

from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from alfire.support.parallel import Array

# SuperLU keeps a diagonal pivot, and so the fill-reducing order, down to this fraction of its column's largest entry.
PIVOT_THRESHOLD = 0.1


class SerialFactors:
    """The block LU factors of a matrix that consists of `stages` consecutive stages of equal size.

    The matrix is split into block lower triangular form, wherever no earlier stage depends on a later one. Only the
    diagonal blocks are factorised, since factors across the stages would fill in.
    """

    def __init__(self, matrix: sp.csr_matrix, stages: int) -> None:
        matrix, size = sp.csr_matrix(matrix), matrix.shape[0] // stages
        rows, columns = matrix.nonzero()
        latest = np.arange(stages)
        np.maximum.at(latest, rows // size, columns // size)
        cuts = size * (1 + np.flatnonzero(np.maximum.accumulate(latest) == np.arange(stages)))
        self.parts, transpose = [slice(*ends) for ends in pairwise([0, *cuts])], matrix.T.tocsr()
        self.factors = [
            splu(matrix[part, part].tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=PIVOT_THRESHOLD)
            for part in self.parts
        ]
        self.earlier = [matrix[part, : part.start] for part in self.parts]
        self.later = [transpose[part, part.stop :] for part in self.parts]

    def solve(self, rhs: Array) -> Array:
        """Solve with the matrix, by block forward substitution."""
        solution = np.empty(len(rhs))
        for part, factors, earlier in zip(self.parts, self.factors, self.earlier):
            solution[part] = factors.solve(rhs[part] - earlier @ solution[: part.start])
        return solution

    def solve_transposed(self, rhs: Array) -> Array:
        """Solve with the transpose, by block back substitution."""
        solution = np.empty(len(rhs))
        for part, factors, later in reversed(list(zip(self.parts, self.factors, self.later))):
            solution[part] = factors.solve(rhs[part] - later @ solution[part.stop :], trans="T")
        return solution
