"""A V-cycle on the two-field system. Coarse levels have Galerkin products for `K` and `H`, and lumped `W` and `D`."""

import numpy as np
from firedrake.petsc import PETSc

from alfire.linalg import coarsening
from alfire.linalg.frontal import Frontal
from alfire.linalg.smoother import Smoother
from alfire.linalg.sparse import Map, Stencil, diagonal_rows, local_rows
from alfire.support.parallel import Array, anywhere, total

# A coarse function that lies within the hard vertices vanishes. This share of its diagonal keeps it regular.
REGULARISATION = 1e-8
# Vertices that are this near to being hard are carried too, so that later systems can keep the coarse matrices.
MARGIN = 0.3


class Descent:
    """The step from `fine` to the next level, whose unknowns are the coarse, the `hard` and the carried vertices."""

    def __init__(self, level: coarsening.Level, fine: Stencil, hard: Array) -> None:
        self.level, self.hard, comm = level, hard, fine.comm
        self.frozen = np.pad(hard, (0, fine.size - len(hard)), constant_values=True)
        transfer = level.prolongation(hard, fine.size - len(hard))
        self.prolong = Map(transfer.mult, transfer)
        self.restrict = Map(transfer.multTranspose, transfer, transpose=True)
        names = [name for name in fine.matrices if name != "KT" or not fine.symmetric]
        rows = {name: local_rows(fine.matrices[name].ptap(transfer)) for name in names}
        floor = diagonal_rows(comm, np.pad(REGULARISATION * level.coarse_diagonal, (0, self.frozen.sum())))
        points = np.concatenate([level.centres(fine.points[: len(hard)]), fine.points[self.frozen]])
        self.coarse = Stencil(
            comm,
            points,
            rows["K"] + floor,
            rows.get("KT", rows["K"]) + floor,
            constant=fine.constant,
            curved=fine.curved,
        )
        if fine.curved:
            self.coarse.refill("H", rows["H"])

    def lump(self, diagonal: Array) -> Array:
        smooth = np.where(self.hard, 0, diagonal[: len(self.hard)])
        return np.concatenate([self.level.lump(smooth), diagonal[self.frozen]])


class Multigrid:
    """`prolongations` lead up to the mesh from coarser ones, finest first."""

    name = "multigrid"
    iterations = 120
    correctors = 1

    def __init__(self, stencil: Stencil, prolongations: list[PETSc.Mat], prefix: str) -> None:
        self.stencil, self.comm, self.version = stencil, stencil.comm, -1
        self.levels = coarsening.levels(stencil, prolongations, prefix)
        self.descents: list[Descent] = []
        self.smoothers: list[Smoother] = []
        self.bottom: Frontal | None = None

    def prepare(self, W: Array, D: Array) -> None:
        if self.version != self.stencil.version:
            self.version, self.smoothers = self.stencil.version, []
            self._drop(0)
        stencil, sizes = self.stencil, (np.abs(W), D)
        for depth, level in enumerate(self.levels):
            hardness = level.hardness(*sizes)
            if depth == len(self.descents) or not self._fits(self.descents[depth].hard, hardness):
                self._drop(depth)
                self.descents.append(Descent(level, stencil, hardness > MARGIN))
            if depth == len(self.smoothers):
                self.smoothers.append(Smoother(stencil))
            descent = self.descents[depth]
            self.smoothers[depth].prepare(W, D, descent.frozen)
            stencil, W, D = descent.coarse, descent.lump(W), descent.lump(D)
            sizes = (
                level.restrict(np.where(descent.hard, 0, sizes[0])),
                level.restrict(np.where(descent.hard, 0, sizes[1])),
            )
        self.bottom = self.bottom or Frontal(stencil)
        self.bottom.prepare(W, D)

    def _fits(self, hard: Array, hardness: Array) -> bool:
        """Whether an earlier choice holds every hard vertex, and not far too many others."""
        surplus = total(self.comm, hard.sum() - 2 * (hardness > MARGIN).sum())
        return not anywhere(self.comm, hardness[~hard] > 1) and surplus <= coarsening.COARSEST

    def _drop(self, depth: int) -> None:
        """Forget all that lies below the level `depth`."""
        del self.descents[depth:], self.smoothers[depth + 1 :]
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
