"""The public function `alfire.sweep`."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from alfire.result.solution import Solution, Step
from alfire.statement.problem import Problem
from alfire.statement.settings import Settings, check_range
from alfire.studies.checkpointer import checkpoint_context, checkpoint_folder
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
    """Solve a problem for each of several weights `beta` of the L1 cost.

    A steady problem without cases and without an `accuracy` is assembled only once. The call is collective on the
    mesh's communicator.

    Args:
        problem: the problem. Its `beta` is replaced by each value in turn.
        betas: the weights, each finite and at least 0, in the order in which to solve them.
        callback: a function that is called with each outer step of each solve, on every rank.
        checkpoint: a folder in which each value keeps its checkpoint, in the subfolder `beta_<value>`. With a
            checkpoint, SIGINT and SIGTERM end the sweep in an orderly way.
        resume: whether each value continues from its checkpoint, if it has one.
        **options: the other keyword arguments of `solve`.

    Returns:
        One Solution for each value, in order; after a signal, only for the values that were begun. A solve that is
        infeasible or does not converge raises nothing and does not end the sweep, so check each Solution's `status`.

    Raises:
        InputError: if the problem, a value of `betas` or an option is invalid, the problem is unbounded or too large
            to assemble, or a checkpoint cannot be used.
    """
    listener, folder = Listener.of(callback), checkpoint_folder(checkpoint, resume)
    settings = Settings(**{name: value for name, value in options.items() if value is not None})
    errors, checked_betas = ErrorCollector(), []
    for beta in betas:
        with errors.at("beta"):
            checked_betas.append(check_range(beta, 0, closed=True))
    errors.raise_any()
    require_problem(problem)
    solutions: list[Solution] = []
    resumed_folders = [beta_folder(folder, beta) for beta in checked_betas] if folder and resume else []
    make_studies = (
        _warm_started_studies if settings.accuracy is None and not problem.has_stages else _independent_studies
    )
    said_before = len(listener.said)
    with checkpoint_context(problem.mesh.comm, folder, resumed_folders):
        for study in make_studies(problem, checked_betas, settings, listener, folder, solutions):
            solutions.append(study.run(resume=resume))
            listener.finished(solutions[-1])
            if study.interrupted:
                break
            listener.restart_clock()
            del listener.said[said_before:]  # each Solution has only its own notices
    return solutions


def _independent_studies(
    problem: Problem, betas: list[float], settings: Settings, listener: Listener, folder: Path | None, _: list[Solution]
) -> Iterator[Study]:
    """Yield a study for each beta. The studies share nothing, since each may end on a different mesh and time grid."""
    for beta in betas:
        yield Study.of(replace(problem, beta=beta), settings, listener, folder and beta_folder(folder, beta))


def _warm_started_studies(
    problem: Problem,
    betas: list[float],
    settings: Settings,
    listener: Listener,
    folder: Path | None,
    solutions: list[Solution],
) -> Iterator[Study]:
    """Yield a study for each beta, all on one assembled model. The caller appends each result to `solutions`.

    Each study is warm-started from the previous optimum, until a warm start fails and needs interior-point steps.
    Such a failure costs a few Newton steps.
    """
    model, warm_start_helps, fields = assemble(problem, settings), True, dict[str, Array]()
    for beta in betas:
        model = model.at(beta=beta)
        if model.undershoots is not None:
            model.undershoots.reset()
        refinement = OneMesh(model, listener)
        is_warm = (
            warm_start_helps and bool(solutions) and solutions[-1].status == "converged" and bool(solutions[-1].history)
        )
        if is_warm:
            refinement.warm_start(fields, solutions[-1].history[-1])
        yield Study(model, refinement, listener, folder and beta_folder(folder, beta))
        fields, warm_start_helps = (
            refinement.run.fields(),
            warm_start_helps and not (is_warm and solutions[-1].interior_steps),
        )


def beta_folder(folder: Path, beta: float) -> Path:
    """Return the subfolder of a sweep's `folder` that belongs to one value of beta."""
    return folder / f"beta_{beta:.12g}"
