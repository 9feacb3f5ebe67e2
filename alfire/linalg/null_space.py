"""Finds and handles the null space of `K` on pure Neumann components of the mesh, such as insulated bodies."""

import numpy as np
import scipy.sparse as sp

from alfire.linalg.sparse import Stencil, entry_rows
from alfire.mesh.simplices import components
from alfire.support.parallel import Array, peak_point

# A component is pure Neumann if its row sums are below this fraction of its diagonal, which is their rounding error.
ROUNDING = 16 * np.finfo(float).eps
# This nondimensional diagonal entry keeps a system regular when nothing determines a component's constant, or the
# multiplier of its compatibility condition.
SLACK = 1e-11


def connected_components(stencil: Stencil) -> tuple[int, Array]:
    """Return the number of connected components of the matrix graph, and each local vertex's component. Collective."""
    comm, rows, columns = stencil.comm, entry_rows(stencil.pattern), stencil.pattern.indices - stencil.offset
    indices = stencil.pattern.indices
    if stencil.has_supg:  # a control that several cases share does not join their states
        joined = (stencil.values["K"] != 0) | (stencil.values["KT"] != 0)
        rows, columns, indices = rows[joined], columns[joined], indices[joined]
    is_local = (columns >= 0) & (columns < stencil.size)
    count, local_labels = components(stencil.size, np.column_stack([rows, columns])[is_local & (rows < columns)])
    if comm.size == 1:
        return count, local_labels
    local_labels = local_labels + (comm.exscan(count) or 0)
    border = np.unique(rows[~is_local])
    vertices, labels = map(np.concatenate, zip(*comm.allgather((border + stencil.offset, local_labels[border]))))
    links = np.column_stack([local_labels[rows[~is_local]], labels[np.searchsorted(vertices, indices[~is_local])]])
    count, global_labels = components(comm.allreduce(count), np.concatenate(comm.allgather(np.unique(links, axis=0))))
    return count, global_labels[local_labels]


def neumann_components(stencil: Stencil, anchored: Array, name: str = "K") -> sp.csc_matrix:
    """Return the indicator vectors of the pure Neumann components, as columns. Collective.

    Such a component has no `anchored` vertex, and the stencil's matrix `name` maps a constant on it to 0.
    """
    count, component = connected_components(stencil)
    sums = np.abs(stencil.times[name](np.ones(stencil.size)))
    parts = (np.where(anchored, np.inf, sums), np.abs(stencil.diagonal))
    sums, diagonal = stencil.comm.allreduce(np.array([np.bincount(component, part, count) for part in parts]))
    members = sp.csc_matrix((np.ones(stencil.size), (np.arange(stencil.size), component)), (stencil.size, count))
    return members[:, np.flatnonzero(sums <= ROUNDING * diagonal)]


class NullSpace:
    """The null space of `K`, and a regular matrix with which to solve in place of `K`.

    One vertex of each component is pinned by doubling its diagonal entry, like a spring to the ground. The spring
    absorbs the part of a right-hand side that violates the component's compatibility condition.

    Args:
        stencil: the singular matrix `K`.
        members: the indicator vectors of the components, as columns.
        preference: a score for each local vertex. The vertex with a component's highest score is pinned.

    Attributes:
        count: the number of components.
        pinned_nodes: a mask of the pinned local vertices.
        grounded: the stencil of `K` plus the springs.
    """

    def __init__(self, stencil: Stencil, members: sp.csc_matrix, preference: Array) -> None:
        self.comm, self.members, self.count = stencil.comm, members, members.shape[1]
        self.pinned_nodes = np.zeros(stencil.size, bool)
        numbers = stencil.offset + np.arange(stencil.size)
        for indicator in members.T.toarray():
            self.pinned_nodes |= (
                numbers == peak_point(self.comm, np.where(indicator, preference, -np.inf), numbers[:, None])[0]
            )
        self.grounded = Stencil(self.comm, stencil.points, *self._grounded_rows(stencil), constant=stencil.constant)
        self.mode: Array | float = 1.0  # the null vector of `K` on each component

    def _grounded_rows(self, stencil: Stencil) -> list[sp.csr_matrix]:
        """Return the local rows of `K` and `K^T` plus the springs, on the stencil's pattern with its explicit zeros."""
        matrices = [stencil.rows(name).copy() for name in ("K", "KT")]
        for rows in matrices:
            rows.data[stencil.on_diagonal[self.pinned_nodes]] *= 2
        return matrices

    def set_mode(self, mode: Array) -> None:
        """Replace the vector that spans the null space of `K` on each component."""
        self.mode = mode

    def update_grounded(self, stencil: Stencil) -> None:
        """Update `grounded` with the new Jacobian `K` of a nonlinear equation."""
        for name, rows in zip(("K", "KT"), self._grounded_rows(stencil)):
            self.grounded.refill(name, rows)

    @property
    def springs(self) -> Array:
        """The diagonal of `grounded` minus the diagonal of `K`, which is nonzero only at the pinned nodes."""
        return self.pinned_nodes * self.grounded.diagonal / 2

    def sums(self, values: Array) -> Array:
        """Return the sum of the nodal `values` over each component. Collective."""
        return self.comm.allreduce(self.members.T @ values)

    def spread(self, values: Array) -> Array:
        """Return the nodal vector that equals `values[c]` on component `c`, and 0 outside all components."""
        return self.members @ values

    def means(self, values: Array, weights: Array) -> Array:
        """Return the weighted mean of the nodal `values` over each component. Collective."""
        return self.sums(values * weights) / self.sums(weights)

    def incompatible_part(self, values: Array, weights: Array, along: Array | float = 1.0) -> Array:
        """Return the multiple of `weights` on each component whose subtraction makes `values` orthogonal to `along`.

        That is `weights (values . along) / (weights . along)`, or 0 where the denominator is 0. Collective.
        """
        sums = self.sums(weights * along)
        return weights * self.spread(
            np.divide(self.sums(values * along), sums, out=np.zeros(self.count), where=sums != 0)
        )
