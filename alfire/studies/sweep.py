"""`alfire.sweep`."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from os import PathLike
from pathlib import Path
from time import perf_counter
from typing import Any

from alfire.result.solution import Solution, Step
from alfire.statement.problem import Problem
from alfire.statement.settings import Settings, check_range
from alfire.studies.execution import assemble, checkpoint_folder, execute, keeping, require_problem
from alfire.studies.listener import Listener
from alfire.studies.refinement import Refinement
from alfire.studies.run import Run
from alfire.studies.stages.study import StagedStudy
from alfire.support.annotation import untaped
from alfire.support.errors import Mistakes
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
    mistakes, values = Mistakes(), []
    for beta in betas:
        with mistakes.at("beta"):
            values.append(check_range(beta, 0, closed=True))
    mistakes.raise_any()
    require_problem(problem)
    solutions: list[Solution] = []
    assembled = assemble(problem, settings) if settings.accuracy is None and not problem.has_stages else None
    # On one mesh each solve starts from the one before, until such a start fails: that costs a few Newton steps.
    helps, fields = True, dict[str, Array]()
    resumed = [beta_folder(folder, beta) for beta in values] if folder and resume else []
    with keeping(problem.mesh.comm, folder, resumed):
        for beta in values:
            own = folder and beta_folder(folder, beta)
            study: Run | Refinement | StagedStudy
            if assembled is None:
                study = (StagedStudy if problem.has_stages else Refinement)(
                    replace(problem, beta=beta), settings, listener, own
                )
                solutions.append(study.run(resume=resume))
            else:
                if assembled.undershoots is not None:
                    assembled.undershoots.reset()
                study = Run(assembled, settings, beta, listener)
                if (
                    warm := helps
                    and bool(solutions)
                    and solutions[-1].status == "converged"
                    and bool(solutions[-1].history)
                ):
                    study.warm_start(fields, solutions[-1].history[-1])
                study, solution = execute(study, own, resume=resume)
                solutions.append(solution)
                fields = study.fields()
                helps = helps and not (warm and solutions[-1].interior_steps)
            listener.finished(solutions[-1])
            if study.interrupted:
                break
            listener.started = perf_counter()
    return solutions


def beta_folder(folder: Path, beta: float) -> Path:
    return folder / f"beta_{beta:.12g}"
