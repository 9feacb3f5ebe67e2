"""The Hessian of the least-squares goals with respect to the coefficients of the devices' responses."""

import numpy as np
import scipy.sparse as sp

from alfire.core.discrete import DiscreteProblem
from alfire.core.rows import Rows
from alfire.core.terms import Squares
from alfire.linalg.responses import Responses
from alfire.support.parallel import Array, gathered

# A goal's rows are processed this many at a time, so that their responses form a small dense block.
ROWS_PER_BLOCK = 8192


def hessian(discrete: DiscreteProblem, responses: Responses) -> Array:
    """Return the Hessian of the tracking term and all other least-squares goals, the same on every rank. Collective."""
    Q = responses.weighted_gram(discrete.observed)
    for term in discrete.terms:
        if isinstance(term, Squares):
            Q += _hessian_of_rows(discrete, responses, term.rows, term.weights)
    return Q


def _hessian_of_rows(discrete: DiscreteProblem, responses: Responses, rows: Rows, weights: Array) -> Array:
    """Return the Hessian of `weights @ q^2 / 2`, where `q` is the values of `rows`."""
    comm, stencil, Q = discrete.comm, discrete.equation.stencil, np.zeros((responses.width,) * 2)
    matrix = sp.vstack(comm.allgather(rows.matrix()), "csr")[:, stencil.offset : stencil.offset + stencil.size]
    direct = comm.bcast(rows.on_devices(responses.count)[0]) if rows.is_dense else None
    roots = gathered(comm, weights) ** 0.5
    for block in (slice(first, first + ROWS_PER_BLOCK) for first in range(0, len(roots), ROWS_PER_BLOCK)):
        jacobian = responses.left_multiply(matrix[block])
        if direct is not None:
            jacobian[:, : responses.count] += direct[block]
        jacobian *= roots[block, None]
        Q += jacobian.T @ jacobian
    return Q
