"""A V-cycle for the condensed system. Coarse levels have Galerkin products of `K` and `H`, and lumped `W` and `D`.

`hardness.py` defines hard and carried vertices, and a vertex's kind.
"""

import numpy as np
from firedrake.petsc import PETSc

from alfire.linalg import coarsening
from alfire.linalg.frontal import Frontal
from alfire.linalg.hardness import HardnessIndicator, kinds, misfits
from alfire.linalg.level_transfer import LevelTransfer
from alfire.linalg.smoother import Smoother
from alfire.linalg.sparse import Stencil
from alfire.support.parallel import Array, anywhere, total

# Vertices are carried from this hardness on, rather than from 1, so that later systems can reuse the coarse matrices.
CARRY_THRESHOLD = 0.3


class Multigrid:
    """The multigrid back end of the condensed system. See `Backend` for its interface.

    `prolongations` come from the mesh hierarchy, finest first. Smoothed aggregation adds further levels.
    """

    name = "multigrid"
    iterations = 120
    correctors = 2
    corrector_tolerance = 1e-2  # a corrector is a small part of the step, and each digit costs further cycles

    def __init__(self, stencil: Stencil, prolongations: list[PETSc.Mat], prefix: str) -> None:
        self.stencil, self.comm, self.version = stencil, stencil.comm, -1
        self.levels = coarsening.levels(stencil, prolongations, prefix)
        self.transfers: list[LevelTransfer] = []
        self.smoothers: list[Smoother] = []
        self.indicators: list[HardnessIndicator] = []
        self.coarse_solver: Frontal | None = None

    def prepare(self, W: Array, D: Array) -> None:
        """Set up the smoothers and the coarsest factorisation, and rebuild the transfers that no longer fit."""
        if self.version != self.stencil.revision:
            self.version, self.smoothers, self.indicators = self.stencil.revision, [], []
            self._drop(0)
        stencil, origin, kind = self.stencil, np.arange(self.stencil.size), None
        for depth, level in enumerate(self.levels):
            if depth == len(self.smoothers):
                self.smoothers.append(Smoother(stencil))
                self.indicators.append(HardnessIndicator(stencil, len(origin)))
            sizes = self.indicators[depth].sizes(W, D)
            hardness = self.indicators[depth].hardness(sizes, depth)
            if depth == len(self.transfers) or not self._is_reusable(
                self.transfers[depth], hardness, None if depth else sizes
            ):
                self._drop(depth)
                kind = kinds(sizes) if kind is None else kind
                self.transfers.append(LevelTransfer(level, stencil, origin, kind, hardness > CARRY_THRESHOLD, depth))
            transfer = self.transfers[depth]
            self.smoothers[depth].prepare(W, D, transfer.frozen)
            stencil, origin, kind, (W, D) = (
                transfer.coarse,
                transfer.coarse_origin,
                transfer.coarse_kind,
                transfer.lump(W, D),
            )
        self.coarse_solver = self.coarse_solver or Frontal(stencil)
        self.coarse_solver.prepare(W, D)

    def _is_reusable(self, transfer: LevelTransfer, hardness: Array, sizes: Array | None) -> bool:
        """Return whether a transfer carries every hard vertex, and not far too many others. Collective.

        If the relative `sizes` of `W` and `D` are given, the kinds of the other vertices must still fit them.
        """
        must_carry = hardness > 1 if sizes is None else (hardness > 1) | misfits(transfer.kind, sizes)
        surplus = total(self.comm, transfer.hard.sum() - 2 * (hardness > CARRY_THRESHOLD).sum())
        return not anywhere(self.comm, must_carry[~transfer.hard]) and surplus <= coarsening.COARSEST

    def _drop(self, depth: int) -> None:
        """Discard all levels that are coarser than the level `depth`."""
        del self.transfers[depth:], self.smoothers[depth + 1 :], self.indicators[depth + 1 :]
        self.coarse_solver = None
        PETSc.garbage_cleanup(self.comm)

    def apply(self, residual: Array, depth: int = 0) -> Array:
        """Return the correction of one V-cycle for a `residual` on the level `depth`."""
        if depth == len(self.transfers):
            assert self.coarse_solver is not None
            return self.coarse_solver.apply(residual)
        smoother, transfer = self.smoothers[depth], self.transfers[depth]
        x = smoother.sweep(residual)
        coarse = np.stack([transfer.restrict(part) for part in smoother.residual(residual, x)])
        for part, correction in zip(x, self.apply(coarse, depth + 1)):
            part += transfer.prolong(correction)
        return smoother.sweep(residual, x)
