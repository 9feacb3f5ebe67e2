"""Which back ends solve the condensed system, in the order in which they are tried."""

from collections.abc import Callable
from typing import Any

from alfire.linalg.chain import Chain
from alfire.linalg.direct import Backend, Schur, TwoField
from alfire.linalg.sparse import Stencil
from alfire.parallel import Array

# From this many vertices on, `auto` starts with multigrid, by dimension.
MULTIGRID_FROM = {3: 20_000}


def wants_multigrid(choice: str, dimension: int, vertices: int) -> bool:
    return choice == "multigrid" or (choice == "auto" and vertices >= MULTIGRID_FROM.get(dimension, float("inf")))


def backends(choice: str, stencil: Stencil, mesh: Any, free: Array, prefix: str) -> list[Callable[[], Backend]]:
    found: list[Callable[[], Backend]] = [lambda: TwoField(stencil, prefix)]
    if stencil.constant:
        fast = Chain if mesh.topological_dimension == 1 else Schur
        found.insert(0, lambda: fast(stencil, prefix))
    return found
