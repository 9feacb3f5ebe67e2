"""Chooses the back ends of the condensed system, and the order in which they are tried."""

from collections.abc import Callable

from firedrake.petsc import PETSc

from alfire.linalg.chain import Chain
from alfire.linalg.condensed import Backend
from alfire.linalg.frontal import Frontal
from alfire.linalg.multigrid import Multigrid
from alfire.linalg.mumps import MumpsBackend
from alfire.linalg.sparse import Stencil

# For each dimension, the least number of vertices at which the linear solver "auto" starts with multigrid.
MULTIGRID_FROM = {3: 10_000}


def wants_multigrid(choice: str, dimension: int, vertices: int) -> bool:
    """Return whether the `linear_solver` setting `choice` selects multigrid for a mesh of this dimension and size."""
    return choice == "multigrid" or (choice == "auto" and vertices >= MULTIGRID_FROM.get(dimension, float("inf")))


def backends(
    stencil: Stencil, levels: list[PETSc.Mat] | None, prefix: str, *, falls_back: bool
) -> list[Callable[[], Backend]]:
    """Return factories for the back ends, in the order in which to try them.

    Args:
        stencil: the matrices of the system.
        levels: the prolongations of the mesh hierarchy, finest first; the list may be empty. None disables multigrid.
        prefix: the PETSc options prefix.
        falls_back: whether the direct solvers follow multigrid, in case it stalls.
    """
    fast = Chain if stencil.is_tridiagonal and not (stencil.curved or stencil.has_supg) else Frontal
    direct: list[Callable[[], Backend]] = [lambda: fast(stencil), lambda: MumpsBackend(stencil, prefix)]
    if levels is None:
        return direct
    return [lambda: Multigrid(stencil, levels, prefix), *(direct if falls_back else [])]
