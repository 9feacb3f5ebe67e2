"""Fast flow by discrete upwinding, for `stabilise = "upwind"`.

Each edge gets the least diffusion that leaves no positive entry off the diagonal of `K`. The equation stays linear,
and makes no new extremes on any mesh. But it is of first order, and diffuses across the flow too.
"""

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from alfire.discretisation.nodal_data import NodalData
from alfire.discretisation.streamline import RESOLVED, ROUNDING
from alfire.linalg.sparse import aligned, entry_rows, from_rows, local_rows
from alfire.mesh.elements import greatest_at_nodes, owned_cells
from alfire.mesh.integrals import assemble
from alfire.statement.equation import Operator
from alfire.statement.problem import Problem
from alfire.support.errors import InputError
from alfire.support.parallel import Array, anywhere, peak_position

CANCELLED = 1e-12  # a diagonal entry that shrinks to this share is rounding, and its vertex has no equation left


def peclet_numbers(problem: Problem, typical: float) -> Array:
    """Of this rank's own cells; none without convection."""
    operator, mesh = problem.operator, problem.mesh
    if not isinstance(operator, Operator) or operator.convection is None:
        return np.zeros(0)
    space = fd.FunctionSpace(mesh, "DG", 0)
    numbers = fd.Function(space).interpolate(operator.peclet(mesh, typical)).dat.data_ro_with_halos
    return np.nan_to_num(numbers[owned_cells(space)[:, 0]], posinf=0.0)


def added_diffusion(data: NodalData) -> PETSc.Mat | None:
    """On all the vertices, and symmetric. None if every cell resolves the flow.

    Under either scheme this finds a flow that enters through a wall without a condition.
    """
    forms, problem, comm = data.forms, data.forms.problem, data.comm
    operator = problem.operator
    if not isinstance(operator, Operator) or operator.scheme is None:
        return None
    coarse = peclet_numbers(problem, data.typical) > RESOLVED * (1 + ROUNDING)
    if not anywhere(comm, coarse):
        return None
    near = greatest_at_nodes(forms.space.function_space, owned_cells(forms.space.function_space)[coarse], 1.0) > 0
    linear = forms.jacobian if forms.linear else ufl.replace(forms.jacobian, {forms.state: fd.Constant(data.typical)})
    with forms.without_supg():
        matrix = assemble(linear, mat_type="aij").petscmat
    rows, everywhere = local_rows(matrix), np.concatenate(comm.allgather(near))
    row = entry_rows(rows)
    diagonal = rows.indices == row + matrix.getOwnershipRange()[0]
    greater = np.fmax(rows.data, aligned(local_rows(matrix.transpose(PETSc.Mat())), rows))
    given = rows.data[diagonal]
    rows.data = -np.fmax(greater, 0) * ((near[row] | everywhere[rows.indices]) & ~diagonal)
    rows.data[diagonal] = -np.bincount(row, rows.data, rows.shape[0])
    empty = ~data.fixed & ~data.imposed & (np.abs(given + rows.data[diagonal]) < CANCELLED * np.abs(given))
    if anywhere(comm, empty):
        raise InputError(
            f"convection: a fast flow enters at {peak_position(comm, 1.0 * empty, data.points)}, where nothing says "
            "what it brings. Give that wall a Dirichlet or Robin condition"
        )
    return from_rows(comm, rows) if operator.scheme == "upwind" else None
