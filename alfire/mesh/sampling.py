"""Evaluates finite element functions and UFL expressions at points that are given by their cells."""

import firedrake as fd
import numpy as np
import scipy.sparse as sp
from ufl.algorithms import extract_coefficients

from alfire.mesh.cover import Samples
from alfire.mesh.edges import with_robust_comparisons
from alfire.mesh.elements import basis, broken_space, is_nodal, reference_nodes
from alfire.mesh.entities import Entities
from alfire.mesh.evaluation import evaluate, is_geometric, lowered
from alfire.support.aliases import Expression, FunctionSpace
from alfire.support.parallel import Array

# A basis function's values at nodes are rounded to this many decimals, so that their zeros are exact.
WEIGHT_DIGITS = 12
FALLBACK_DEGREE = 3  # that of the interpolant of an expression that NumPy cannot evaluate; it suits the finest model


def values_in_cells(space: FunctionSpace, values: Array, cells: Array, reference: Array) -> Array:
    """Evaluate the function with `values` at a scalar space's local nodes, halo included, at a point in each cell."""
    return np.einsum("pn,pn->p", basis(space, reference), values[space.cell_node_map().values_with_halo[cells]])


def basis_rows(space: FunctionSpace, cells: Array, weights: Array) -> sp.csr_matrix:
    """Return a row for each of some local cells, with the `weights` at the global numbers of that cell's nodes."""
    columns = space.dof_dset.lgmap.indices[space.cell_node_map().values_with_halo[cells]]
    starts = np.arange(len(cells) + 1) * columns.shape[1]
    rows = sp.csr_matrix((weights.flatten(), columns.ravel(), starts), shape=(len(cells), space.dim()))
    rows.eliminate_zeros()
    rows.sort_indices()
    return rows


def interpolation_rows(
    source: FunctionSpace, target: FunctionSpace, chosen: Array | slice = slice(None)
) -> sp.csr_matrix:
    """Return the `chosen` local rows of the interpolation between two scalar spaces on meshes of one topology."""
    if source.ufl_element() == target.ufl_element():
        columns = source.dof_dset.lgmap.indices[: source.dof_dset.size][chosen]
        return sp.csr_matrix(
            (np.ones(len(columns)), columns, np.arange(len(columns) + 1)), (len(columns), source.dim())
        )
    nodes = target.cell_node_map().values_with_halo
    occurrence = np.zeros(target.dof_dset.total_size, int)
    occurrence[nodes] = np.arange(nodes.size).reshape(nodes.shape)
    cells, node = np.divmod(occurrence[: target.dof_dset.size][chosen], nodes.shape[1])
    return basis_rows(source, cells, np.round(basis(source, reference_nodes(target)), WEIGHT_DIGITS)[node])


class PointField:
    """A scalar UFL expression, to be evaluated at samples in cells. Construction is collective.

    The `conditions` take their values from the samples' patterns, so a jump at their edges is exact.
    """

    def __init__(self, entities: Entities, expression: Expression, conditions: tuple[Expression, ...] = ()) -> None:
        self._entities, self._conditions = entities, list(map(lowered, conditions))
        self._functions = extract_coefficients(expression)
        self._interpolated: Expression | None = None
        if not (
            all(is_nodal(f) and not f.ufl_shape for f in self._functions) and is_geometric(expression, *self._functions)
        ):
            mesh = entities.mesh
            self._interpolated = with_robust_comparisons(mesh, expression)
            self._functions = [expression := fd.Function(broken_space(mesh, FALLBACK_DEGREE))]
        self._expression = lowered(expression)

    def __call__(self, samples: Samples) -> Array:
        """Return the expression's present values at the samples. Collective."""
        if self._interpolated is not None:
            self._functions[0].interpolate(self._interpolated)
        known = dict(zip(self._conditions, samples.patterns.T)) | {
            f: values_in_cells(f.function_space(), f.dat.data_ro_with_halos, samples.cells, samples.reference)
            for f in self._functions
        }
        positions = self._entities.positions(samples.cells, samples.reference[:, None])[:, 0]
        return evaluate(self._expression, positions, known).astype(float)
