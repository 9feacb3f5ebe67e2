"""The prolongations of a mesh hierarchy, between the vertices without a Dirichlet value."""

import firedrake as fd
import numpy as np
from firedrake.mg.utils import get_level
from firedrake.petsc import PETSc

from alfire.linalg.coarsening import COARSEST
from alfire.linalg.sparse import from_rows, local_rows
from alfire.support.aliases import FunctionSpace
from alfire.support.parallel import Array


def prolongations(space: FunctionSpace, free: Array) -> list[PETSc.Mat]:
    """Finest first; none if the mesh was not made by refinement."""
    hierarchy, level = get_level(space.mesh())
    comm, found = space.mesh().comm, []
    if hierarchy is not None:  # where the mesh follows a curve, only the hierarchy's own is nested
        space = fd.FunctionSpace(hierarchy[level], "CG", 1)
    while hierarchy is not None and level >= 1 and space.dim() > COARSEST:
        level -= 1
        coarse = fd.FunctionSpace(hierarchy[level], "CG", 1)
        whole = fd.assemble(
            fd.interpolate(fd.TrialFunction(coarse), space, allow_missing_dofs=True), mat_type="aij"
        ).petscmat
        rows = local_rows(whole)[free]
        rows.data[np.abs(rows.data) < 1e-9] = 0
        rows.eliminate_zeros()
        # A coarse vertex is free if the fine vertex at its place is.
        first, own = whole.getOwnershipRangeColumn()
        places = np.unique(rows.indices[rows.data > 1 - 1e-6])
        owners = np.searchsorted(whole.getOwnershipRangesColumn(), places, side="right") - 1
        kept = np.sort(np.concatenate(comm.alltoall([places[owners == rank] for rank in range(comm.size)])))
        matrix = from_rows(comm, rows, own - first)
        sets = (np.arange(*matrix.getOwnershipRange()), kept)
        found.append(
            matrix.createSubMatrix(*(PETSc.IS().createGeneral(s.astype(PETSc.IntType), comm=comm) for s in sets))
        )
        space, free = coarse, kept - first
    return found
