"""Lagrange elements and their spaces, with bases and nodal values as NumPy arrays."""

from itertools import product

import firedrake as fd
import numpy as np
from pyop2 import op2
from scipy.special import comb, factorial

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
    return evaluate_monomials(powers, points) @ weights


def basis_gradients(space: FunctionSpace, points: Array) -> Array:
    """Evaluate the derivatives of a scalar space's basis at reference points, indexed by point, node and axis."""
    powers, weights = _monomials(space)
    axes = np.eye(powers.shape[1], dtype=int)
    return np.stack(
        [evaluate_monomials(np.maximum(powers - axis, 0), points) * (powers @ axis) @ weights for axis in axes], 2
    )


def moments(space: FunctionSpace, points: Array, weights: Array) -> Array:
    """Apply quadrature rules to a scalar space's basis. `points` and `weights` are indexed by rule and point."""
    powers, coefficients = _monomials(space)
    values = evaluate_monomials(powers, points.reshape(-1, points.shape[2])).reshape(*weights.shape, len(powers))
    return (weights[:, None] @ values)[:, 0] @ coefficients


def mass_diagonal(space: FunctionSpace) -> Array:
    """Return the diagonal of a scalar space's mass matrix on a straight cell of size 1."""
    powers, coefficients = _monomials(space)
    sums, dimension = powers[:, None] + powers, powers.shape[1]
    if space.mesh().ufl_cell().is_simplex:
        means = factorial(dimension) * factorial(sums).prod(axis=2) / factorial(dimension + sums.sum(axis=2))
    else:
        means = 1 / (sums + 1).prod(axis=2)
    return np.diag(coefficients.T @ means @ coefficients)


def bernstein_matrix(space: FunctionSpace) -> Array:
    """Return the matrix that maps a row of a cell's nodal values to the coefficients in Bernstein's basis."""
    nodes, degree, powers = reference_nodes(space), space.ufl_element().degree(), _monomials(space)[0]
    if space.mesh().ufl_cell().is_simplex:
        rest = (1 - nodes.sum(axis=1, keepdims=True)) ** (degree - powers.sum(axis=1))
        factors = factorial(degree) / (factorial(powers).prod(axis=1) * factorial(degree - powers.sum(axis=1)))
    else:
        rest, factors = evaluate_monomials(degree - powers, 1 - nodes), comb(degree, powers).prod(axis=1)
    return np.linalg.inv(factors * evaluate_monomials(powers, nodes) * rest).T


def exponents(dimension: int, degree: int, *, tensor: bool) -> Array:
    """Return the exponents of the monomials up to a total `degree`, or with `tensor` up to that degree in each axis."""
    powers = np.array(list(product(range(degree + 1), repeat=dimension)))
    return powers if tensor else powers[powers.sum(axis=1) <= degree]


_MONOMIALS: dict[object, tuple[Array, Array]] = {}  # by element


def _monomials(space: FunctionSpace) -> tuple[Array, Array]:
    """Return the exponents of the monomials that span an element, and their coefficients in each basis function.

    This replaces FIAT's tabulation, which does not work on a hexahedron.
    """
    if (element := space.ufl_element()) not in _MONOMIALS:
        nodes = reference_nodes(space)
        powers = exponents(nodes.shape[1], element.degree(), tensor=not element.cell.is_simplex)
        _MONOMIALS[element] = powers, np.linalg.inv(evaluate_monomials(powers, nodes))
    return _MONOMIALS[element]


def evaluate_monomials(powers: Array, points: Array) -> Array:
    """Evaluate the monomials with the exponents `powers`: a row for each point, and a column for each monomial."""
    table = np.ones((len(points), len(powers)))
    for coordinate, axis_powers in zip(points.T, powers.T):
        table *= np.vander(coordinate, axis_powers.max() + 1, increasing=True)[:, axis_powers]
    return table


def is_nodal(function: fd.Function) -> bool:
    """Return whether a Function's coefficients are its values at points, so that `basis` can evaluate it."""
    element = function.ufl_element()
    is_lagrange = element.family() in ("Lagrange", "Discontinuous Lagrange", "Q", "DQ")
    return is_lagrange and element.variant() in (None, "spectral", "equispaced")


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


def by_cell(function: fd.Function) -> Array:
    """Return the values of a Function of degree 0 in the owned cells, in the order of those. Collective."""
    return function.dat.data_ro_with_halos[owned_cells(function.function_space())[:, 0]]


def cell_function(space: FunctionSpace, cells: Array | slice, values: Array) -> fd.Function:
    """Return the discontinuous Function with these values, by cell and node, in some owned cells, and 0 elsewhere.

    It is 0 in the halo too, where no form is assembled.
    """
    result, nodes = fd.Function(space), owned_cells(space)[cells]
    data = result.dat.data_wo_with_halos
    data[nodes] = values.reshape(*nodes.shape, *data.shape[1:])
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
