"""Lagrange elements and their spaces, with bases and nodal values as NumPy arrays."""

from itertools import product

import firedrake as fd
import numpy as np
from pyop2 import op2

from alfire.support.aliases import FunctionSpace, Mesh
from alfire.support.parallel import Array

# By (dimension, vertices per cell): the kind of cell, and the permutation from Firedrake's vertex order to VTK's.
CELL_TYPES = {
    (1, 2): ("line", [0, 1]),
    (2, 3): ("triangle", [0, 1, 2]),
    (2, 4): ("quad", [0, 2, 3, 1]),
    (3, 4): ("tetra", [0, 1, 2, 3]),
    (3, 8): ("hexahedron", [0, 4, 6, 2, 1, 5, 7, 3]),
}


def reference_nodes(space: FunctionSpace) -> Array:
    """Return the reference coordinates of a scalar space's nodes, in the order of its map from cells to nodes."""
    return np.array(space.finat_element.dual_basis[1].points)


def basis(space: FunctionSpace, points: Array) -> Array:
    """Evaluate a scalar space's basis at reference points. The result has a row for each point."""
    powers, weights = _monomials(space)
    return _evaluate_monomials(powers, points) @ weights


def basis_gradients(space: FunctionSpace, points: Array) -> Array:
    """Evaluate the derivatives of a scalar space's basis at reference points, indexed by point, node and axis."""
    powers, weights = _monomials(space)
    axes = np.eye(powers.shape[1], dtype=int)
    return np.stack(
        [_evaluate_monomials(np.maximum(powers - axis, 0), points) * (powers @ axis) @ weights for axis in axes], 2
    )


def _monomials(space: FunctionSpace) -> tuple[Array, Array]:
    """Return the exponents of the monomials that span an element, and their coefficients in each basis function.

    This replaces FIAT's tabulation, which does not work on a hexahedron.
    """
    nodes, degree = reference_nodes(space), space.ufl_element().degree()
    powers = np.array(list(product(range(degree + 1), repeat=nodes.shape[1])))
    powers = powers if len(powers) == len(nodes) else powers[powers.sum(axis=1) <= degree]
    return powers, np.linalg.inv(_evaluate_monomials(powers, nodes))


def _evaluate_monomials(powers: Array, points: Array) -> Array:
    """Evaluate the monomials with the exponents `powers`: a row for each point, and a column for each monomial."""
    table = np.ones((len(points), len(powers)))
    for coordinate, exponents in zip(points.T, powers.T):
        table *= np.vander(coordinate, exponents.max() + 1, increasing=True)[:, exponents]
    return table


def broken_space(mesh: Mesh, degree: int, **options: str) -> FunctionSpace:
    """Return the discontinuous Lagrange space. Firedrake warns unless the family matches the kind of cell."""
    return fd.FunctionSpace(mesh, "DG" if mesh.ufl_cell().is_simplex else "DQ", degree, **options)


def vertex_space(mesh: Mesh) -> FunctionSpace:
    """Return the continuous Lagrange space of degree 1."""
    return fd.FunctionSpace(mesh, "CG", 1)


def owned_cells(space: FunctionSpace) -> Array:
    """Return the nodes of each cell that this rank owns, as local indices that include halo nodes."""
    return space.cell_node_map().values


def function(space: FunctionSpace, values: Array, name: str | None = None) -> fd.Function:
    """Return a Function with the given values at this rank's owned nodes."""
    result = fd.Function(space, name=name)
    result.dat.data_wo[:] = np.reshape(values, result.dat.data_wo.shape)
    return result


def with_halo(space: FunctionSpace, values: Array) -> Array:
    """Extend values at the owned nodes by the values at the halo nodes. Collective."""
    return function(space, values).dat.data_ro_with_halos


def greatest_at_nodes(space: FunctionSpace, nodes: Array, values: Array | float, least: float = 0.0) -> Array:
    """Return for each owned node the maximum of `least` and the `values` that any rank gives for it. Collective.

    `nodes` holds local indices, which may include halo nodes, and `values` is broadcast against it.
    """
    result = fd.Function(space)
    data = result.dat.data_wo_with_halos
    data[:] = least
    np.maximum.at(data, nodes, values)
    result.dat.local_to_global_begin(op2.MAX)
    result.dat.local_to_global_end(op2.MAX)
    return result.dat.data_ro.copy()
