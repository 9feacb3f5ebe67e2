"""Refines the mesh of a steady problem where the error estimate asks for it."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from alfire.discretisation.estimate.quantities import Steepest
from alfire.discretisation.model import Model
from alfire.mesh.refined import GatheredMesh
from alfire.result.solution import Level, Solution
from alfire.studies.checkpointer import Restart, redistributed
from alfire.studies.estimates import SINGULAR, STEEP
from alfire.studies.execution import assemble
from alfire.studies.listener import Listener
from alfire.studies.refinement.level import LOOSE_SHARE, LOOSEST, Finished, Start, solve_level
from alfire.studies.refinement.marking import growth_for, rate_of
from alfire.studies.refinement.meshes import Meshes
from alfire.studies.refinement.method import Keep, LevelResult, NoFiner, Refinement
from alfire.studies.run import fields_of
from alfire.support.causes import Cause
from alfire.support.parallel import Array
from alfire.support.places import place_text

# A proof of infeasibility is final when it stands on two meshes, whose violations differ by less than this share.
AGREEMENT = 0.25
# Where the finer model fails, every cell is refined. The run ends when that happens on so many meshes in a row.
MOST_BLIND = 3
# A derivative has no limit where, so many cells from an earlier peak, cells so many times smaller still have this share
# of its growth.
NEAR, SMALLER, STILL = 3.0, 6.0, 0.6


class AdaptiveMeshes(Refinement):
    """Each mesh is solved from the fields of the one before, and its cells are marked by their error indicators."""

    def __init__(self, model: Model, listener: Listener) -> None:
        settings = model.settings
        assert settings.accuracy is not None
        self.accuracy, self.listener, self.comm = settings.accuracy, listener, model.comm
        self.settings = replace(settings, tol=min(settings.tol, LOOSE_SHARE * settings.accuracy))
        self.meshes = Meshes(model.problem, model.first.forms)
        self._first_model: Model | None = model
        self._start = Start()
        self._levels: list[Level] = []
        self._last: Finished | None = None
        self._without_estimate = 0  # meshes in a row
        self._steepest: dict[str, list[Steepest]] = {}
        if (kind := self.meshes.root.kind) in ("quad", "hexahedron"):
            listener.notice(f"the {kind} cells are split into simplices when the mesh is refined")

    def resume(self, saved: Solution, restart: Restart, path: Path) -> None:
        """The stored mesh is solved again from its fields, so that nothing in the checkpoint has to be believed."""
        if self.comm.bcast(bool(restart.tables)):
            self.meshes.adopt(GatheredMesh.from_arrays(restart.tables) if restart.tables else None)
            self._first_model = None
        self._levels = saved.levels[:-1]
        distance = saved.estimate.uncertainty if saved.estimate else np.inf
        self._start = Start(fields_of(saved) | redistributed(saved, {}, self.meshes.problem.mesh), distance, 0.0)

    def solve(self, keep: Keep | None) -> LevelResult:
        model, self._first_model = self._first_model or assemble(self.meshes.problem, self.settings), None
        level = solve_level(model, self.settings, self.listener, self._start)
        confirmed = level.errors is None or (self._last is not None and _agree(self._last.solution, level.solution))
        self._last, self._without_estimate = level, self._without_estimate + 1 if level.errors is None else 0
        self._levels += level.solution.levels
        restart = Restart({"refinement": True}, tables=self.meshes.arrays())
        is_final = level.ratio <= 1 or (level.safe_proof and confirmed)
        return LevelResult(level.solution, restart, is_final, level.interrupted)

    def refine(self) -> None:
        level, most = self._last, self.settings.max_vertices
        assert level is not None
        if self._without_estimate == MOST_BLIND:
            raise NoFiner(Cause.NO_ESTIMATE, level.solution.internal.estimate_text)
        if text := self._singularity(level.steepest):
            raise NoFiner(Cause.SINGULAR, text)
        rate = rate_of(self._levels, self.meshes.dimension)
        growth = growth_for(level.ratio, rate)
        if (fields := self.meshes.refine(level.errors, growth, fields_of(level.solution), most)) is None:
            raise NoFiner(Cause.VERTEX_LIMIT, f"the limit of {most} vertices was reached")
        self._start = self._next_start(level, fields, level.ratio / growth**rate)

    def _next_start(self, level: Finished, fields: dict[str, Array], expected: float) -> Start:
        """`expected` is the next mesh's error over the allowed one."""
        estimate = level.solution.estimate
        if estimate is None:
            return Start()
        # The last mesh is solved closely at once, unless it will be solved again with margins.
        loosely = expected > 1 or level.violation > expected
        tol = min(LOOSE_SHARE * self.accuracy * expected, LOOSEST) if loosely else 0.0
        return Start(fields, abs(level.solution.objective - estimate.objective) + estimate.uncertainty, tol)

    def _singularity(self, steepest: dict[str, Steepest]) -> str:
        """In words, a place where far smaller cells have not resolved a derivative any better."""
        for name, now in steepest.items():
            for then in self._steepest.setdefault(name, []):
                near = np.linalg.norm(np.subtract(now.point, then.point)) < NEAR * then.is_dense
                if near and then.is_dense > SMALLER * now.is_dense and now.growth > max(STILL * then.growth, STEEP / 2):
                    where = place_text(now.point, then.is_dense)
                    return f"{name!r} keeps growing at {where} as the cells there shrink. {SINGULAR}"
            self._steepest[name].append(now)
        return ""


def _agree(earlier: Solution, later: Solution) -> bool:
    """Return whether two meshes are infeasible by about the same amount."""
    return earlier.status == "infeasible" and abs(later.state_violation / earlier.state_violation - 1) < AGREEMENT
