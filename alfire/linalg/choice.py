"""Which back ends solve the condensed system, in the order in which they are tried."""

from collections.abc import Callable

from firedrake.petsc import PETSc

from alfire.linalg.chain import Chain
from alfire.linalg.condensed import Backend
from alfire.linalg.frontal import Frontal
from alfire.linalg.multigrid import Multigrid
from alfire.linalg.mumps import TwoField
from alfire.linalg.sparse import Stencil

# From this many vertices on, `auto` starts with multigrid, by dimension.
MULTIGRID_FROM = {3: 10_000}


def wants_multigrid(choice: str, dimension: int, vertices: int) -> bool:
    return choice == "multigrid" or (choice == "auto" and vertices >= MULTIGRID_FROM.get(dimension, float("inf")))


def backends(
    stencil: Stencil, dimension: int, levels: list[PETSc.Mat] | None, prefix: str, *, falls_back: bool
) -> list[Callable[[], Backend]]:
    """`levels` is None for no multigrid, else the prolongations that the mesh offers."""
    fast = Chain if dimension == 1 and not (stencil.curved or stencil.has_supg) else Frontal
    found: list[Callable[[], Backend]] = [lambda: fast(stencil), lambda: TwoField(stencil, prefix)]
    if levels is None:
        return found
    return [lambda: Multigrid(stencil, levels, prefix), *(found if falls_back else [])]
