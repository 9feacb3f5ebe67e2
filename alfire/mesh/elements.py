"""Lagrange elements as arrays."""

from itertools import product

import firedrake as fd
import numpy as np
from pyop2 import op2

from alfire.support.aliases import FunctionSpace, Mesh
from alfire.support.parallel import Array

# By dimension and vertices a cell: the kind, and VTK's order of Firedrake's vertices.
CELL_TYPES = {
    (1, 2): ("line", [0, 1]),
    (2, 3): ("triangle", [0, 1, 2]),
    (2, 4): ("quad", [0, 2, 3, 1]),
    (3, 4): ("tetra", [0, 1, 2, 3]),
    (3, 8): ("hexahedron", [0, 4, 6, 2, 1, 5, 7, 3]),
}


def reference_nodes(space: FunctionSpace) -> Array:
    """Where a scalar space's nodes lie on the reference cell, in the order of its map from cells to nodes."""
    return np.array(space.finat_element.dual_basis[1].points)


def basis(space: FunctionSpace, points: Array) -> Array:
    """A scalar space's basis on the reference cell: a row for each point."""
    powers, weights = _monomials(space)
    return _evaluated(powers, points) @ weights


def basis_slopes(space: FunctionSpace, points: Array) -> Array:
    """The basis's derivatives on the reference cell, by point, node and axis."""
    powers, weights = _monomials(space)
    axes = np.eye(powers.shape[1], dtype=int)
    return np.stack([_evaluated(np.maximum(powers - axis, 0), points) * (powers @ axis) @ weights for axis in axes], 2)


def _monomials(space: FunctionSpace) -> tuple[Array, Array]:
    """Their powers, and their weights in each basis function. FIAT cannot tabulate on a hexahedron."""
    nodes, degree = reference_nodes(space), space.ufl_element().degree()
    powers = np.array(list(product(range(degree + 1), repeat=nodes.shape[1])))
    powers = powers if len(powers) == len(nodes) else powers[powers.sum(axis=1) <= degree]
    return powers, np.linalg.inv(_evaluated(powers, nodes))


def _evaluated(powers: Array, points: Array) -> Array:
    table = np.ones((len(points), len(powers)))
    for coordinate, own in zip(points.T, powers.T):
        table *= np.vander(coordinate, own.max() + 1, increasing=True)[:, own]
    return table


def broken_space(mesh: Mesh, degree: int, **options: str) -> FunctionSpace:
    """Discontinuous. Firedrake warns unless it is given the family of the mesh's own kind of cell."""
    return fd.FunctionSpace(mesh, "DG" if mesh.ufl_cell().is_simplex else "DQ", degree, **options)


def vertex_space(mesh: Mesh) -> FunctionSpace:
    return fd.FunctionSpace(mesh, "CG", 1)


def owned_cells(space: FunctionSpace) -> Array:
    """The nodes of each of this rank's own cells, among its own and halo nodes."""
    return space.cell_node_map().values


def function(space: FunctionSpace, values: Array, name: str | None = None) -> fd.Function:
    """From its values at this rank's own nodes."""
    result = fd.Function(space, name=name)
    result.dat.data_wo[:] = np.reshape(values, result.dat.data_wo.shape)
    return result


def with_halo(space: FunctionSpace, values: Array) -> Array:
    return function(space, values).dat.data_ro_with_halos


def greatest_at_nodes(space: FunctionSpace, nodes: Array, values: Array | float, least: float = 0.0) -> Array:
    """For each own node, the greatest of the `values` that any rank lists for it, or `least`."""
    result = fd.Function(space)
    data = result.dat.data_wo_with_halos
    data[:] = least
    np.maximum.at(data, nodes, values)
    result.dat.local_to_global_begin(op2.MAX)
    result.dat.local_to_global_end(op2.MAX)
    return result.dat.data_ro.copy()
