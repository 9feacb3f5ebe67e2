"""`alfire.sweep`."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from alfire.result.solution import Solution, Step
from alfire.statement.problem import Problem
from alfire.statement.settings import Settings, check_range
from alfire.studies.checkpointer import checkpoint_folder, keeping
from alfire.studies.execution import assemble, require_problem
from alfire.studies.listener import Listener
from alfire.studies.refinement.one_mesh import OneMesh
from alfire.studies.study import Study
from alfire.support.annotation import untaped
from alfire.support.errors import ErrorCollector
from alfire.support.parallel import Array


@untaped
def sweep(
    problem: Problem,
    betas: Iterable[float],
    *,
    callback: Callable[[Step], object] | None = None,
    checkpoint: str | PathLike[str] | None = None,
    resume: bool = False,
    **options: Any,
) -> list[Solution]:
    """Solve a problem for each of `betas`, assembling it once unless it is refined.

    `options` are those of `solve`. A value that does not converge does not end the sweep: look at each Solution's
    `status`. Each value keeps its checkpoint in a folder of its own within `checkpoint`, and then a signal ends
    the sweep.
    """
    listener, folder = Listener.of(callback), checkpoint_folder(checkpoint, resume)
    settings = Settings(**{name: value for name, value in options.items() if value is not None})
    mistakes, values = ErrorCollector(), []
    for beta in betas:
        with mistakes.at("beta"):
            values.append(check_range(beta, 0, closed=True))
    mistakes.raise_any()
    require_problem(problem)
    solutions: list[Solution] = []
    resumed = [beta_folder(folder, beta) for beta in values] if folder and resume else []
    studies = _on_one_mesh if settings.accuracy is None and not problem.has_stages else _one_by_one
    with keeping(problem.mesh.comm, folder, resumed):
        for study in studies(problem, values, settings, listener, folder, solutions):
            solutions.append(study.run(resume=resume))
            listener.finished(solutions[-1])
            if study.interrupted:
                break
            listener.restart_clock()
    return solutions


def _one_by_one(
    problem: Problem, betas: list[float], settings: Settings, listener: Listener, folder: Path | None, _: list[Solution]
) -> Iterator[Study]:
    """Yield a study for each beta. Each may end on a mesh and with steps of its own, so they share nothing."""
    for beta in betas:
        yield Study.of(replace(problem, beta=beta), settings, listener, folder and beta_folder(folder, beta))


def _on_one_mesh(
    problem: Problem,
    betas: list[float],
    settings: Settings,
    listener: Listener,
    folder: Path | None,
    solutions: list[Solution],
) -> Iterator[Study]:
    """Yield a study for each beta, all on one model. The caller adds each one's result to `solutions`.

    Each starts from the one before, until such a start fails once: that costs a few Newton steps.
    """
    model, helps, fields = assemble(problem, settings), True, dict[str, Array]()
    for beta in betas:
        model = model.at(beta=beta)
        if model.undershoots is not None:
            model.undershoots.reset()
        method = OneMesh(model, listener)
        is_warm = helps and bool(solutions) and solutions[-1].status == "converged" and bool(solutions[-1].history)
        if is_warm:
            method.warm_start(fields, solutions[-1].history[-1])
        yield Study(model, method, listener, folder and beta_folder(folder, beta))
        fields, helps = method.run.fields(), helps and not (is_warm and solutions[-1].interior_steps)


def beta_folder(folder: Path, beta: float) -> Path:
    return folder / f"beta_{beta:.12g}"
