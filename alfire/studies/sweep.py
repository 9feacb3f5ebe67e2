"""The public functions `alfire.sweep` and `alfire.sweep_parameter`, and the loop over the values that they share."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from alfire.discretisation.reuse import Reuse
from alfire.outputs.folder import WriteError, mark_as_swept
from alfire.result.solution import Solution, Step
from alfire.statement.problem import Problem
from alfire.statement.settings import Settings, check_range
from alfire.studies.checkpointer import checkpoint_context, checkpoint_folder
from alfire.studies.execution import assemble, require_problem
from alfire.studies.listener import Listener
from alfire.studies.refinement.one_mesh import OneMesh
from alfire.studies.study import Study
from alfire.support.annotation import untaped
from alfire.support.errors import ErrorCollector, InputError
from alfire.support.parallel import Array

if TYPE_CHECKING:
    from alfire.inputs.variation import Value, Variation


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
    resumed_folders = [value_folder(folder, "beta", beta) for beta in checked_betas] if folder and resume else []
    make_studies = (
        _warm_started_studies if settings.accuracy is None and not problem.has_stages else _independent_studies
    )
    with checkpoint_context(problem.mesh.comm, folder, resumed_folders):
        return _run_each(partial(make_studies, problem, checked_betas, settings, listener, folder), listener, resume)


@untaped
def sweep_parameter(
    path: str | PathLike[str],
    name: str,
    values: Iterable[float | str],
    *,
    parameters: Mapping[str, float | str] | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
    callback: Callable[[Step], object] | None = None,
    checkpoint: str | PathLike[str] | None = None,
    resume: bool = False,
    **options: Any,
) -> list[Solution]:
    """Solve a problem file for each of several values of one of its parameters. Collective on `comm`.

    Each result is that of `solve(read_problem(path, parameters={name: value}))`. The mesh, the equation's matrix, its
    factors and the devices' responses are reused where the parameter does not change them.

    Args:
        path: the problem file.
        name: one of its `[parameters]`.
        values: numbers, or texts such as "80[degC]", in the order in which to solve them.
        parameters: values that replace those of other parameters, by name.
        comm: the communicator over which the mesh is distributed.
        callback: a function that is called with each outer step of each solve, on every rank.
        checkpoint: a folder in which each value keeps its checkpoint, in the subfolder `<name>_<value>`. With a
            checkpoint, SIGINT and SIGTERM end the sweep in an orderly way.
        resume: whether each value continues from its checkpoint, if it has one.
        **options: the other keyword arguments of `solve`.

    Returns:
        The Solutions, as for `sweep`.

    Raises:
        InputError: if the file has no such parameter, or for any value as `read_problem` and `sweep` do.
    """
    from alfire.inputs.problem_file import read_file
    from alfire.inputs.variation import Variation

    listener, folder = Listener.of(callback), checkpoint_folder(checkpoint, resume)
    settings = Settings(**{key: value for key, value in options.items() if value is not None})
    variation = Variation(Path(path), comm, name, values, parameters or {})
    read = partial(read_file, Path(path), comm, None, warnings.warn, overlap=True, shared_mesh=variation.shared_mesh)
    return sweep_values(
        variation, lambda value: (read(parameters=value.parameters)[0], settings), listener, folder, resume
    )


@untaped
def sweep_values(
    variation: "Variation",
    read: Callable[["Value"], tuple[Problem, Settings]],
    listener: Listener,
    folder: Path | None,
    resume: bool,
) -> list[Solution]:
    """Solve for each value of a parameter, with the problem and the settings that `read` gives for it.

    No solve starts from another's result, which could lead it to another optimum than a solve on its own finds.
    """
    name, dependence, current = variation.name, variation.dependence, variation.values[0]
    folders = [folder and value_folder(folder, name, value.number) for value in variation.values]

    def studies(_: list[Solution]) -> Iterator[Study]:
        nonlocal current
        reuse = Reuse(
            same_operator=dependence.same_operator,
            same_shapes=dependence.same_shapes,
            same_targets=dependence.same_targets,
        )
        for current, subfolder in zip(variation.values, folders):
            problem, settings = read(current)
            study = Study.of(problem, settings, listener, subfolder, reuse)
            if subfolder is not None:
                mark_as_swept(variation.comm, subfolder)
            yield study

    if not dependence.is_used:
        listener.warn_once(f"parameters.{name}: no key uses it, so all its values give the same result")
    with checkpoint_context(variation.comm, folder, list(filter(None, folders)) * resume):
        try:
            return _run_each(studies, listener, resume)
        except WriteError:
            raise
        except InputError as error:
            raise InputError(
                *(f"{text}, with {name} = {current.parameters[name]}" for text in error.mistakes)
            ) from None


def _run_each(studies: Callable[[list[Solution]], Iterator[Study]], listener: Listener, resume: bool) -> list[Solution]:
    """Run each study until a signal stops one. `studies` is given the list in which the results collect."""
    solutions, said_before = list[Solution](), len(listener.said)
    for study in studies(solutions):
        solutions.append(study.run(resume=resume))
        listener.finished(solutions[-1])
        if study.interrupted:
            break
        del study  # so that two models are not held at once
        listener.restart_clock()
        del listener.said[said_before:]  # each Solution has only its own notices
    return solutions


def _independent_studies(
    problem: Problem, betas: list[float], settings: Settings, listener: Listener, folder: Path | None, _: list[Solution]
) -> Iterator[Study]:
    """Yield a study for each beta. The studies share nothing, since each may end on a different mesh and time grid."""
    for beta in betas:
        yield Study.of(replace(problem, beta=beta), settings, listener, folder and value_folder(folder, "beta", beta))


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
        yield Study(model, refinement, listener, folder and value_folder(folder, "beta", beta))
        fields, warm_start_helps = (
            refinement.run.fields(),
            warm_start_helps and not (is_warm and solutions[-1].interior_steps),
        )


def value_folder(folder: Path, name: str, value: float) -> Path:
    """Return the subfolder of a sweep's `folder` that belongs to one value of the parameter `name`."""
    return folder / f"{name}_{value:.12g}"
