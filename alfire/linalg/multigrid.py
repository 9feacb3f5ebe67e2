"""A V-cycle on the two-field system. Coarse levels have Galerkin products for `K` and `H`, and lumped `W` and `D`."""

import numpy as np
from firedrake.petsc import PETSc

from alfire.linalg import coarsening
from alfire.linalg.frontal import Frontal
from alfire.linalg.hardness import Gauge, kinds, misfits
from alfire.linalg.level_transfer import LevelTransfer
from alfire.linalg.smoother import Smoother
from alfire.linalg.sparse import Stencil
from alfire.support.parallel import Array, anywhere, total

# Vertices that are this near to being hard are carried too, so that later systems can keep the coarse matrices.
MARGIN = 0.3


class Multigrid:
    """`prolongations` lead up to the mesh from coarser ones, finest first."""

    name = "multigrid"
    iterations = 120
    correctors = 1

    def __init__(self, stencil: Stencil, prolongations: list[PETSc.Mat], prefix: str) -> None:
        self.stencil, self.comm, self.version = stencil, stencil.comm, -1
        self.levels = coarsening.levels(stencil, prolongations, prefix)
        self.descents: list[LevelTransfer] = []
        self.smoothers: list[Smoother] = []
        self.gauges: list[Gauge] = []
        self.bottom: Frontal | None = None

    def prepare(self, W: Array, D: Array) -> None:
        if self.version != self.stencil.revision:
            self.version, self.smoothers, self.gauges = self.stencil.revision, [], []
            self._drop(0)
        stencil, origin, kind = self.stencil, np.arange(self.stencil.size), None
        for depth, level in enumerate(self.levels):
            if depth == len(self.smoothers):
                self.smoothers.append(Smoother(stencil))
                self.gauges.append(Gauge(stencil, len(origin)))
            sizes = self.gauges[depth].sizes(W, D)
            hardness = self.gauges[depth].hardness(sizes, depth)
            if depth == len(self.descents) or not self._fits(self.descents[depth], hardness, None if depth else sizes):
                self._drop(depth)
                kind = kinds(sizes) if kind is None else kind
                self.descents.append(LevelTransfer(level, stencil, origin, kind, hardness > MARGIN, depth))
            descent = self.descents[depth]
            self.smoothers[depth].prepare(W, D, descent.frozen)
            stencil, origin, kind, (W, D) = (
                descent.coarse,
                descent.coarse_origin,
                descent.coarse_kind,
                descent.lump(W, D),
            )
        self.bottom = self.bottom or Frontal(stencil)
        self.bottom.prepare(W, D)

    def _fits(self, descent: LevelTransfer, hardness: Array, sizes: Array | None) -> bool:
        """Whether an earlier choice holds every hard vertex, and not far too many others, and has the kinds right."""
        wrong = hardness > 1 if sizes is None else (hardness > 1) | misfits(descent.kind, sizes)
        surplus = total(self.comm, descent.hard.sum() - 2 * (hardness > MARGIN).sum())
        return not anywhere(self.comm, wrong[~descent.hard]) and surplus <= coarsening.COARSEST

    def _drop(self, depth: int) -> None:
        """Forget all that lies below the level `depth`."""
        del self.descents[depth:], self.smoothers[depth + 1 :], self.gauges[depth + 1 :]
        self.bottom = None
        PETSc.garbage_cleanup(self.comm)

    def apply(self, residual: Array, depth: int = 0) -> Array:
        if depth == len(self.descents):
            assert self.bottom is not None
            return self.bottom.apply(residual)
        smoother, descent = self.smoothers[depth], self.descents[depth]
        x = smoother.sweep(residual)
        coarse = np.stack([descent.restrict(part) for part in smoother.residual(residual, x)])
        for part, correction in zip(x, self.apply(coarse, depth + 1)):
            part += descent.prolong(correction)
        return smoother.sweep(residual, x)
