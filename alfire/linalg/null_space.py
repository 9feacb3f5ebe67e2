"""The pieces of a mesh on which `K` does not fix a constant: insulated bodies."""

import numpy as np
import scipy.sparse as sp

from alfire.linalg.sparse import Stencil, entry_rows
from alfire.mesh.simplices import components
from alfire.support.parallel import Array, peak_point

# A piece floats if the sums of its rows are within this share of its diagonal, which is their rounding.
ROUNDING = 16 * np.finfo(float).eps
# At unit size, this on the diagonal keeps a system regular when nothing holds a piece's constant, or its balance.
SLACK = 1e-11


def pieces_of(stencil: Stencil) -> tuple[int, Array]:
    """The number of connected pieces, and each own vertex's piece."""
    comm, rows, columns = stencil.comm, entry_rows(stencil.pattern), stencil.pattern.indices - stencil.offset
    indices = stencil.pattern.indices
    if stencil.has_supg:  # a control that several cases share does not join their states
        joined = (stencil.values["K"] != 0) | (stencil.values["KT"] != 0)
        rows, columns, indices = rows[joined], columns[joined], indices[joined]
    own = (columns >= 0) & (columns < stencil.size)
    count, local = components(stencil.size, np.column_stack([rows, columns])[own & (rows < columns)])
    if comm.size == 1:
        return count, local
    local = local + (comm.exscan(count) or 0)
    border = np.unique(rows[~own])
    vertices, labels = map(np.concatenate, zip(*comm.allgather((border + stencil.offset, local[border]))))
    links = np.column_stack([local[rows[~own]], labels[np.searchsorted(vertices, indices[~own])]])
    count, whole = components(comm.allreduce(count), np.concatenate(comm.allgather(np.unique(links, axis=0))))
    return count, whole[local]


def neumann_components(stencil: Stencil, anchored: Array, name: str = "K") -> sp.csc_matrix:
    """A column for each piece with no `anchored` vertex on which the matrix sends a constant to 0: 1 on that piece."""
    count, piece = pieces_of(stencil)
    sums = np.abs(stencil.times[name](np.ones(stencil.size)))
    parts = (np.where(anchored, np.inf, sums), np.abs(stencil.diagonal))
    sums, diagonal = stencil.comm.allreduce(np.array([np.bincount(piece, part, count) for part in parts]))
    members = sp.csc_matrix((np.ones(stencil.size), (np.arange(stencil.size), piece)), (stencil.size, count))
    return members[:, np.flatnonzero(sums <= ROUNDING * diagonal)]


class NullSpace:
    """`grounded` is `K` with a spring at one vertex of each piece, the `pinned_nodes`, so that it can be solved with.

    What a right-hand side has in excess on a piece then leaves through that spring.
    """

    def __init__(self, stencil: Stencil, members: sp.csc_matrix, preference: Array) -> None:
        self.comm, self.members, self.count = stencil.comm, members, members.shape[1]
        self.pinned_nodes = np.zeros(stencil.size, bool)
        numbers = stencil.offset + np.arange(stencil.size)
        for piece in members.T.toarray():
            self.pinned_nodes |= (
                numbers == peak_point(self.comm, np.where(piece, preference, -np.inf), numbers[:, None])[0]
            )
        self.grounded = Stencil(self.comm, stencil.points, *self._sprung(stencil), constant=stencil.constant)
        self.mode: Array | float = 1.0  # what `K` sends to 0

    def _sprung(self, stencil: Stencil) -> list[sp.csr_matrix]:
        """On the stencil's own pattern, zeros included."""
        found = [stencil.rows(name).copy() for name in ("K", "KT")]
        for rows in found:
            rows.data[stencil.on_diagonal[self.pinned_nodes]] *= 2
        return found

    def set_mode(self, mode: Array) -> None:
        """Replace the vector that spans the null space of `K` on each component."""
        self.mode = mode

    def follow(self, stencil: Stencil) -> None:
        """Take the new values of a nonlinear equation's `K`."""
        for name, rows in zip(("K", "KT"), self._sprung(stencil)):
            self.grounded.refill(name, rows)

    @property
    def springs(self) -> Array:
        return self.pinned_nodes * self.grounded.diagonal / 2

    def sums(self, values: Array) -> Array:
        """Over each piece."""
        return self.comm.allreduce(self.members.T @ values)

    def spread(self, values: Array) -> Array:
        """Each piece's value at its vertices."""
        return self.members @ values

    def means(self, values: Array, weights: Array) -> Array:
        return self.sums(values * weights) / self.sums(weights)

    def cancelled(self, values: Array, weights: Array, along: Array | float = 1.0) -> Array:
        """The multiple of `weights` on each piece that has the same sum as `values`, where the weights have one.

        The sums are weighted with `along`.
        """
        sums = self.sums(weights * along)
        return weights * self.spread(
            np.divide(self.sums(values * along), sums, out=np.zeros(self.count), where=sums != 0)
        )
