"""The Hessian of the goals that are sums of squares, in the weights of the devices' responses."""

import numpy as np
import scipy.sparse as sp

from alfire.core.discrete import DiscreteProblem
from alfire.core.rows import Rows
from alfire.core.terms import Squares
from alfire.linalg.responses import Responses
from alfire.support.parallel import Array, gathered

ROWS = 8192  # of a goal at a time, whose responses are then a small dense block


def hessian(discrete: DiscreteProblem, responses: Responses) -> Array:
    """Return the Hessian of the tracking term and of all other squares. It is the same on every rank."""
    Q = responses.weighed(discrete.observed)
    for term in discrete.terms:
        if isinstance(term, Squares):
            Q += _hessian_of_rows(discrete, responses, term.rows, term.weights)
    return Q


def _hessian_of_rows(discrete: DiscreteProblem, responses: Responses, rows: Rows, weights: Array) -> Array:
    """Return the Hessian of `weights @ rows^2 / 2`."""
    comm, stencil, Q = discrete.comm, discrete.equation.stencil, np.zeros((responses.width,) * 2)
    matrix = sp.vstack(comm.allgather(rows.matrix()), "csr")[:, stencil.offset : stencil.offset + stencil.size]
    direct = comm.bcast(rows.on_devices(responses.count)[0]) if rows.is_dense else None
    roots = gathered(comm, weights) ** 0.5
    for block in (slice(first, first + ROWS) for first in range(0, len(roots), ROWS)):
        seen = responses.seen(matrix[block])
        if direct is not None:
            seen[:, : responses.count] += direct[block]
        seen *= roots[block, None]
        Q += seen.T @ seen
    return Q
