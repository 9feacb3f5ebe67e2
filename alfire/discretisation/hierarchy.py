"""Multigrid prolongation matrices of a mesh hierarchy, restricted to the vertices without a Dirichlet value."""

import firedrake as fd
import numpy as np
from firedrake.mg.utils import get_level
from firedrake.petsc import PETSc

from alfire.linalg.coarsening import COARSEST
from alfire.linalg.sparse import from_rows, local_rows
from alfire.support.aliases import FunctionSpace
from alfire.support.parallel import Array

ZERO_TOLERANCE = 1e-9  # a smaller interpolation weight is rounding error, and is dropped
COINCIDENCE_TOLERANCE = 1e-6  # a weight this close to 1 marks a fine vertex that coincides with a coarse one


def prolongations(space: FunctionSpace, free: Array) -> list[PETSc.Mat]:
    """Return the prolongations between the free vertices of successive levels, finest first. Collective.

    `free` lists the local free vertices of `space`. The result is empty if the mesh was not made by refinement. It ends
    at the first level with at most `COARSEST` vertices.
    """
    hierarchy, level = get_level(space.mesh())
    comm, matrices = space.mesh().comm, []
    if hierarchy is not None:  # a mesh fitted to a curved boundary is not nested, but the hierarchy's version of it is
        space = fd.FunctionSpace(hierarchy[level], "CG", 1)
    while hierarchy is not None and level >= 1 and space.dim() > COARSEST:
        level -= 1
        coarse = fd.FunctionSpace(hierarchy[level], "CG", 1)
        interpolation = fd.assemble(
            fd.interpolate(fd.TrialFunction(coarse), space, allow_missing_dofs=True), mat_type="aij"
        ).petscmat
        rows = local_rows(interpolation)[free]
        rows.data[np.abs(rows.data) < ZERO_TOLERANCE] = 0
        rows.eliminate_zeros()
        # A coarse vertex is free if the fine vertex that coincides with it is free.
        start, end = interpolation.getOwnershipRangeColumn()
        free_coarse = np.unique(rows.indices[rows.data > 1 - COINCIDENCE_TOLERANCE])
        owners = np.searchsorted(interpolation.getOwnershipRangesColumn(), free_coarse, side="right") - 1
        local_free_coarse = np.sort(
            np.concatenate(comm.alltoall([free_coarse[owners == rank] for rank in range(comm.size)]))
        )
        matrix = from_rows(comm, rows, end - start)
        index_sets = (np.arange(*matrix.getOwnershipRange()), local_free_coarse)
        matrices.append(
            matrix.createSubMatrix(*(PETSc.IS().createGeneral(s.astype(PETSc.IntType), comm=comm) for s in index_sets))
        )
        space, free = coarse, local_free_coarse - start
    return matrices
