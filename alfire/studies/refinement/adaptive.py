"""Adaptive mesh refinement for a steady problem, driven by the a posteriori error estimate."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from alfire.discretisation.estimate.quantities import Steepest
from alfire.discretisation.model import Model
from alfire.result.solution import Level, Solution
from alfire.studies.checkpointer import Restart, redistributed
from alfire.studies.estimates import SINGULAR, UNRESOLVED_GROWTH
from alfire.studies.execution import assemble
from alfire.studies.listener import Listener
from alfire.studies.refinement.level import MAX_TOL, TOL_FRACTION, AdaptiveLevel, Start, solve_level
from alfire.studies.refinement.marking import growth_for, rate_of
from alfire.studies.refinement.meshes import Meshes
from alfire.studies.refinement.method import CannotRefine, CheckpointHook, LevelResult, Refinement
from alfire.studies.run import fields_of
from alfire.support.causes import Cause
from alfire.support.parallel import Array
from alfire.support.places import place_text

# Infeasibility is final once it is proved on two meshes whose violations differ by less than this fraction.
VIOLATION_AGREEMENT = 0.25
# If the estimator fails, every cell is refined. The run ends when that happens on this many meshes in a row.
MAX_MESHES_WITHOUT_ESTIMATE = 3
# A derivative counts as singular if its peak lies within PEAK_DISTANCE cell widths of a peak on an earlier mesh, the
# cells there are SHRINK_FACTOR times smaller, and its growth is still PERSISTING_GROWTH times the earlier growth.
PEAK_DISTANCE, SHRINK_FACTOR, PERSISTING_GROWTH = 3.0, 6.0, 0.6


class AdaptiveMeshes(Refinement):
    """Marks cells by their error indicators, and warm-starts each mesh from the fields of the previous one."""

    def __init__(self, model: Model, listener: Listener) -> None:
        settings = model.settings
        assert settings.accuracy is not None
        self.accuracy, self.listener, self.comm = settings.accuracy, listener, model.comm
        self.settings = replace(settings, tol=min(settings.tol, TOL_FRACTION * settings.accuracy))
        self.meshes = Meshes(model)
        self._first_model: Model | None = model
        self._start = Start()
        self._levels: list[Level] = []
        self._last: AdaptiveLevel | None = None
        self._without_estimate = 0  # meshes in a row
        self._steepest: dict[str, list[Steepest]] = {}
        if (kind := self.meshes.root.kind) in ("quad", "hexahedron"):
            listener.notice(f"the {kind} cells are split into simplices when the mesh is refined")

    def resume(self, saved: Solution, restart: Restart, path: Path) -> None:
        """Restore the stored mesh. It is solved again from the stored fields, so no stored verdict is trusted."""
        if self.meshes.restore(restart):
            self._first_model = None
        self._levels, self._start = saved.levels[:-1], Start(tol=0.0)
        if saved.degree == 1 and saved.estimate is not None:
            fields = fields_of(saved) | redistributed(saved, {}, self.meshes.problem.mesh)
            self._start = Start(fields, saved.estimate.uncertainty, 0.0)

    def _assemble(self) -> Model:
        return assemble(self.meshes.problem, self.settings)

    def solve(self, checkpoint: CheckpointHook | None) -> LevelResult:
        model, self._first_model = self._first_model or self._assemble(), None
        mesh, model = model.problem.mesh, self.meshes.resolve(model, self._assemble)
        if model.problem.mesh is not mesh:
            self._start = Start()
        level = solve_level(model, self.settings, self.listener, self._start)
        confirmed = level.errors is None or (
            self._last is not None and _violations_agree(self._last.solution, level.solution)
        )
        self._last, self._without_estimate = level, self._without_estimate + 1 if level.errors is None else 0
        self._levels += level.solution.levels
        restart = self.meshes.restart()
        restart = replace(restart, record=restart.record | {"refinement": True})
        is_final = level.ratio <= 1 or (level.safe_proof and confirmed)
        return LevelResult(level.solution, restart, is_final, level.interrupted)

    def refine(self) -> None:
        level, max_vertices = self._last, self.settings.max_vertices
        assert level is not None
        if self._without_estimate == MAX_MESHES_WITHOUT_ESTIMATE:
            raise CannotRefine(Cause.NO_ESTIMATE, level.solution.internal.estimate_text)
        if text := self._find_singularity(level.steepest):
            raise CannotRefine(Cause.SINGULAR, text)
        rate = rate_of(self._levels, self.meshes.dimension, level.solution.degree)
        growth = growth_for(level.ratio, rate)
        # Only a control field gains from a warm start, and that is of degree 1.
        old_fields = fields_of(level.solution) if level.solution.degree == 1 else None
        if (fields := self.meshes.refine(level.errors, growth, old_fields)) is None:
            raise CannotRefine(Cause.VERTEX_LIMIT, f"the limit of {max_vertices} vertices was reached")
        self._start = self._next_start(level, fields, level.ratio / growth**rate)

    def _next_start(self, level: AdaptiveLevel, fields: dict[str, Array], expected_ratio: float) -> Start:
        """Return the start for the next mesh. `expected_ratio` is that mesh's predicted error over the allowed one.

        The start is cold if `level` has no trusted estimate.
        """
        estimate = level.solution.estimate
        if estimate is None:
            return Start()
        # A mesh expected to be the last gets the full tolerance at once, unless it will be solved again with margins.
        loosely = expected_ratio > 1 or level.violation > expected_ratio
        tol = min(TOL_FRACTION * self.accuracy * expected_ratio, MAX_TOL) if loosely else 0.0
        return Start(fields or None, abs(level.solution.objective - estimate.objective) + estimate.uncertainty, tol)

    def _find_singularity(self, steepest: dict[str, Steepest]) -> str:
        """Record this mesh's peaks, and describe one that much smaller cells have not resolved. Return "" if none.

        A peak is an entry of `AdaptiveLevel.steepest`.
        """
        for name, peak in steepest.items():
            for earlier in self._steepest.setdefault(name, []):
                is_near = np.linalg.norm(np.subtract(peak.point, earlier.point)) < PEAK_DISTANCE * earlier.cell_width
                if (
                    is_near
                    and earlier.cell_width > SHRINK_FACTOR * peak.cell_width
                    and peak.growth > max(PERSISTING_GROWTH * earlier.growth, UNRESOLVED_GROWTH / 2)
                ):
                    where = place_text(peak.point, earlier.cell_width)
                    return f"{name!r} keeps growing at {where} as the cells there shrink. {SINGULAR}"
            self._steepest[name].append(peak)
        return ""


def _violations_agree(earlier: Solution, later: Solution) -> bool:
    """Return whether the problem is infeasible by about the same violation on two meshes."""
    before, after = (max([0.0, *(-limit.margin for limit in each.all_limits)]) for each in (earlier, later))
    return earlier.status == "infeasible" and abs(after - before) <= VIOLATION_AGREEMENT * before
