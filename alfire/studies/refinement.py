"""Solves, estimates and refines until the mesh's error is within an accuracy."""

from dataclasses import replace
from pathlib import Path
from time import perf_counter

import numpy as np

from alfire.discretisation.discretisation import Discretisation
from alfire.discretisation.estimate.aims import Steepest
from alfire.mesh.refined import Whole
from alfire.outputs import checkpoint
from alfire.result.solution import Level, Solution
from alfire.statement.problem import Problem
from alfire.statement.settings import Settings
from alfire.studies import signals
from alfire.studies.estimates import SINGULAR, STEEP
from alfire.studies.execution import assemble, keeping
from alfire.studies.level import LOOSE_SHARE, LOOSEST, Finished, Start, solve_level
from alfire.studies.listener import Listener
from alfire.studies.marking import growth_for, rate_of
from alfire.studies.meshes import Meshes
from alfire.studies.restarts import brought, can_resume, fingerprint, require_same
from alfire.studies.run import fields_of
from alfire.support.causes import Cause, Ending
from alfire.support.errors import InputError
from alfire.support.parallel import Array, on_root
from alfire.support.places import place_text

# A proof of infeasibility is final when it stands on two meshes, whose violations differ by less than this share.
AGREEMENT = 0.25
# Where the finer model fails, every cell is refined. The run ends when that happens on so many meshes in a row.
MOST_BLIND = 3
# A derivative has no limit where, so many cells from an earlier peak, cells so many times smaller still have this share
# of its growth.
NEAR, SMALLER, STILL = 3.0, 6.0, 0.6


class Refinement:
    """A checkpoint is written into `folder` after each mesh."""

    def __init__(self, problem: Problem, settings: Settings, listener: Listener, folder: Path | None) -> None:
        assert settings.accuracy is not None
        self.accuracy, self.listener, self.folder = settings.accuracy, listener, folder
        self.settings = replace(settings, tol=min(settings.tol, LOOSE_SHARE * settings.accuracy))
        self.assembled: Discretisation | None = assemble(problem, settings)
        self.comm, self.fingerprint = problem.mesh.comm, fingerprint(self.assembled, problem.beta)
        self.meshes = Meshes(problem, self.assembled.forms)
        self.levels: list[Level] = []
        self.seconds = {"solve": 0.0, "estimate": 0.0}
        self.interrupted = False
        self.steepest: dict[str, list[Steepest]] = {}

    def run(self, *, resume: bool) -> Solution:
        if (kind := self.meshes.root.kind) in ("quad", "hexahedron"):
            self.listener.notice(f"the {kind} cells are split into simplices when the mesh is refined")
        with keeping(self.comm, self.folder):
            return self._loop(self._resume() if resume else Start())

    def _loop(self, start: Start) -> Solution:
        last: tuple[Solution, dict[str, Array]] | None = None
        blind = 0
        while True:
            level = self._solve(start)
            solution, mesh = level.solution, self.meshes.arrays()
            if solution.status == "not_converged":
                text = f"interrupted by {signals.received(self.comm)}" if self.interrupted else solution._ending.text
                return (
                    self._saved(solution, mesh)
                    if last is None
                    else self._unfinished(*last, solution._ending.cause, text)
                )
            self.listener.refined(self.levels[-1], solution)
            if level.ratio <= 1 or (
                level.safe_proof and (level.errors is None or _agree(last[0] if last else None, solution))
            ):
                return self._saved(solution, mesh)
            last, blind = (solution, mesh), blind + 1 if level.errors is None else 0
            if blind == MOST_BLIND:
                return self._unfinished(*last, Cause.NO_ESTIMATE, solution._estimate_parts[0])
            if text := self._singularity(level.steepest):
                return self._unfinished(*last, Cause.SINGULAR, text)
            if name := signals.received(self.comm):
                self.interrupted = True
                return self._unfinished(*last, Cause.INTERRUPTED, f"interrupted by {name}")
            self._unfinished(*last, Cause.UNFINISHED, "the refinement had not finished")
            rate = rate_of(self.levels, self.meshes.dimension)
            growth = growth_for(level.ratio, rate)
            fields = self.meshes.refine(level.errors, growth, fields_of(solution), self.settings.max_vertices)
            if fields is None:
                return self._unfinished(
                    *last, Cause.VERTEX_LIMIT, f"the limit of {self.settings.max_vertices} vertices was reached"
                )
            start = self._next_start(level, fields, level.ratio / growth**rate)

    def _solve(self, start: Start) -> Finished:
        assembled, self.assembled = self.assembled or assemble(self.meshes.problem, self.settings), None
        level = solve_level(assembled, self.settings, self.listener, start)
        self.interrupted = level.interrupted
        self.levels += level.solution.levels
        self.seconds = {name: before + level.solution.seconds[name] for name, before in self.seconds.items()}
        seconds = {"setup": perf_counter() - self.listener.started - sum(self.seconds.values())} | self.seconds
        return replace(level, solution=replace(level.solution, levels=list(self.levels), seconds=seconds))

    def _next_start(self, level: Finished, fields: dict[str, Array], expected: float) -> Start:
        """`expected` is the next mesh's error over the allowed one."""
        estimate = level.solution.estimate
        if estimate is None:
            return Start()
        # The last mesh is solved closely at once, unless it will be solved again with margins.
        loosely = expected > 1 or level.violation > expected
        tol = min(LOOSE_SHARE * self.accuracy * expected, LOOSEST) if loosely else 0.0
        return Start(fields, abs(level.solution.objective - estimate.objective) + estimate.uncertainty, tol)

    def _unfinished(self, solution: Solution, mesh: dict[str, Array], cause: Cause, reason: str) -> Solution:
        """A solved mesh that has not reached the accuracy."""
        estimate = solution.estimate
        if solution.status == "infeasible":
            reached = f"A finer mesh may overturn that it is {solution.message}"
        elif estimate is None:
            reached = "No accuracy was reached"
        else:
            share = estimate.uncertainty / (abs(estimate.objective) or 1.0)
            reached = f"The accuracy reached is {share:.2g}, with a state violation of {estimate.state_violation:.2g}"
        text = f"{reason}. The result is that on {solution.levels[-1].vertices} vertices. {reached}"
        return self._saved(solution._ended(Ending(cause, text)), mesh)

    def _singularity(self, steepest: dict[str, Steepest]) -> str:
        """In words, a place where far smaller cells have not resolved a derivative any better."""
        for name, now in steepest.items():
            for then in self.steepest.setdefault(name, []):
                near = np.linalg.norm(np.subtract(now.point, then.point)) < NEAR * then.wide
                if near and then.wide > SMALLER * now.wide and now.growth > max(STILL * then.growth, STEEP / 2):
                    where = place_text(now.point, then.wide)
                    return f"{name!r} keeps growing at {where} as the cells there shrink. {SINGULAR}"
            self.steepest[name].append(now)
        return ""

    def _saved(self, solution: Solution, mesh: dict[str, Array]) -> Solution:
        if self.folder is not None:
            extra = {"fingerprint": self.fingerprint, "refinement": True}
            checkpoint.write(self.folder, solution, extra, {}, tables=mesh)
        return solution

    def _resume(self) -> Start:
        """The checkpoint's mesh is solved again from its fields, so that nothing in it has to be believed."""
        assert self.folder is not None
        path = self.folder / checkpoint.NAME
        if not can_resume(self.comm, self.folder, self.listener):
            return Start()
        saved, extra, _ = checkpoint.read(path, self.comm)
        if "fingerprint" not in extra:
            raise InputError(f"{path} holds a result, but not the solver's state, so it cannot be resumed")
        require_same(path, self.fingerprint, extra["fingerprint"])
        self.listener.notice(f"resuming from {path}")
        arrays = on_root(self.comm, lambda: checkpoint.read_tables(path), share=False)
        if self.comm.bcast(bool(arrays)):
            self.meshes.adopt(Whole.from_arrays(arrays) if arrays else None)
            self.assembled = None
        self.levels = saved.levels[:-1]
        distance = saved.estimate.uncertainty if saved.estimate else np.inf
        return Start(fields_of(saved) | brought(saved, {}, self.meshes.problem.mesh), distance, 0.0)


def _agree(earlier: Solution | None, later: Solution) -> bool:
    if earlier is None or earlier.status != "infeasible":
        return False
    return abs(later.state_violation / earlier.state_violation - 1) < AGREEMENT
