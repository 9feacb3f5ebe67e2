"""Stabilises dominant convection by discrete upwinding, for `stabilise = "upwind"`.

Each edge gets the least artificial diffusion that leaves no positive entry off the diagonal of `K`. The equation stays
linear, and has no spurious extrema on any mesh. But the scheme is of first order, and adds crosswind diffusion.
"""

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from alfire.discretisation.nodal_data import NodalData
from alfire.discretisation.streamline import MAX_RESOLVED_PECLET, ROUNDING
from alfire.linalg.sparse import aligned, entry_rows, from_rows, local_rows
from alfire.mesh.elements import greatest_at_nodes, owned_cells
from alfire.mesh.integrals import assemble
from alfire.statement import refusals
from alfire.statement.equation import Operator
from alfire.statement.problem import Problem
from alfire.support.errors import InputError
from alfire.support.parallel import Array, anywhere, peak_position

ZERO_DIAGONAL = 1e-12  # a diagonal entry that cancels to this fraction counts as 0, so its row is empty


def peclet_numbers(problem: Problem, typical: float) -> Array:
    """Return the Peclet number of each local cell at the `typical` state, or an empty array without convection."""
    operator, mesh = problem.operator, problem.mesh
    if not isinstance(operator, Operator) or operator.convection is None:
        return np.zeros(0)
    space = fd.FunctionSpace(mesh, "DG", 0)
    numbers = fd.Function(space).interpolate(operator.peclet(mesh, typical)).dat.data_ro_with_halos
    return np.nan_to_num(numbers[owned_cells(space)[:, 0]], posinf=0.0)


def added_diffusion(data: NodalData) -> PETSc.Mat | None:
    """Return the symmetric matrix `D` of the artificial diffusion, on all vertices. Collective.

    `D[i, j] = -max(K[i, j], K[j, i], 0)` on the edges that touch a cell with a Peclet number above 1, and the rows sum
    to 0. The result is None if there is no such cell, or if the scheme is not "upwind".

    Raises:
        InputError: if the flow enters through a boundary without a condition. This is checked under SUPG too.
    """
    forms, problem, comm = data.forms, data.forms.problem, data.comm
    operator = problem.operator
    if not isinstance(operator, Operator) or operator.scheme is None:
        return None
    unresolved = peclet_numbers(problem, data.typical) > MAX_RESOLVED_PECLET * (1 + ROUNDING)
    if not anywhere(comm, unresolved):
        return None
    if forms.space.degree > 1 and operator.scheme == "upwind":
        refusals.refuse(refusals.DEGREE_2, refusals.UPWINDING)
    near_unresolved = (
        greatest_at_nodes(forms.space.function_space, owned_cells(forms.space.function_space)[unresolved], 1.0) > 0
    )
    jacobian = forms.jacobian if forms.linear else ufl.replace(forms.jacobian, {forms.state: fd.Constant(data.typical)})
    with forms.without_supg():
        matrix = assemble(jacobian, mat_type="aij").petscmat
    rows, near_unresolved_global = local_rows(matrix), np.concatenate(comm.allgather(near_unresolved))
    row = entry_rows(rows)
    on_diagonal = rows.indices == row + matrix.getOwnershipRange()[0]
    pair_maxima = np.fmax(rows.data, aligned(local_rows(matrix.transpose(PETSc.Mat())), rows))
    original_diagonal = rows.data[on_diagonal]
    rows.data = -np.fmax(pair_maxima, 0) * (
        (near_unresolved[row] | near_unresolved_global[rows.indices]) & ~on_diagonal
    )
    rows.data[on_diagonal] = -np.bincount(row, rows.data, rows.shape[0])
    empty = (
        ~data.fixed
        & ~data.imposed
        & ~forms.space.is_on_interface  # there a contact says what the flow brings
        & (np.abs(original_diagonal + rows.data[on_diagonal]) < ZERO_DIAGONAL * np.abs(original_diagonal))
    )
    if anywhere(comm, empty):
        raise InputError(
            f"convection: a fast flow enters at {peak_position(comm, 1.0 * empty, data.points)}, where nothing says "
            "what it brings. Give that wall a Dirichlet or Robin condition"
        )
    return from_rows(comm, rows) if operator.scheme == "upwind" else None
