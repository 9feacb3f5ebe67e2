"""The public function `alfire.fit`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from os import PathLike
from time import perf_counter
from typing import Any

import numpy as np

from alfire.outputs import checkpoint as checkpoints
from alfire.result.errors import NotConverged
from alfire.result.solution import Solution, Step
from alfire.statement import refusals
from alfire.statement.features import check_features
from alfire.statement.problem import Problem
from alfire.statement.settings import Settings
from alfire.statement.time_grid import step_count
from alfire.studies import signals
from alfire.studies.checkpointer import checkpoint_context, checkpoint_folder
from alfire.studies.estimates import WARNING
from alfire.studies.execution import require_problem
from alfire.studies.fitting.descent import Descent, Iterate
from alfire.studies.fitting.misfit import Misfit
from alfire.studies.fitting.readings import Readings
from alfire.studies.fitting.result import with_fit
from alfire.studies.fitting.unknowns import Unknowns
from alfire.studies.listener import Listener
from alfire.studies.run import petsc_options
from alfire.studies.simulate import as_simulation
from alfire.studies.solve import solve
from alfire.studies.time_steps import is_affordable, with_halved_steps, with_steps_for_data, with_time
from alfire.support.annotation import untaped
from alfire.support.causes import Termination
from alfire.support.errors import InputError

# Automatic time steps are halved until that moves no value by more than this share of itself, or this share of its
# standard error. The method is of second order, so about a third of that change is then left.
STEP_ACCURACY, SHARE_OF_ERROR = 1e-3, 0.3
MAX_HALVINGS = 5  # the default 20 steps then are 640


@untaped
def fit(
    problem: Problem,
    unknown: str | Sequence[str],
    *,
    callback: Callable[[Step], object] | None = None,
    checkpoint: str | PathLike[str] | None = None,
    resume: bool = False,
    **options: Any,
) -> Solution:
    """Find the values of some parameters with which the simulated state fits the sensors best, by least squares.

    The fit starts from the file's values, and takes the strengths as `simulate` does. The problem is left unchanged.
    The call is collective on the mesh's communicator.

    Args:
        problem: a problem from `read_problem`, with sensors. `dataclasses.replace` may have changed it.
        unknown: the names of the parameters to fit, or one name.
        callback: as for `solve`. A fit has no outer steps to report.
        checkpoint: a folder for `checkpoint.h5`, which `load` reads. With it, SIGINT and SIGTERM end the fit in an
            orderly way.
        resume: must be False. To continue a fit, start another from its values.
        **options: other keyword arguments of `solve`, but no `accuracy`. `max_steps` limits the trial values, and
            `tol` is the share of the residuals that one more step may still remove.

    Returns:
        The Solution of `simulate` for the fitted values, with those in `parameters`, and the readings beside the
        model in `comparisons`. Its `warnings` name the parameters that the readings do not determine.

    Raises:
        InputError: if the problem or an option is invalid, there are no sensors, or a parameter cannot be fitted.
        NotConverged: if the fit stalls, is interrupted or runs out of steps. Its `solution` has the best values.
    """
    require_problem(problem)
    if resume:
        raise InputError("resume: a fit is not resumed; start another from the values in its fitted.toml")
    settings = Settings(**{name: value for name, value in options.items() if value is not None})
    listener, folder, comm = Listener.of(callback), checkpoint_folder(checkpoint, False), problem.mesh.comm
    simulation, readings = as_simulation(problem), Readings(problem)
    check_features(simulation, settings, refusals.FIT)
    names = list(dict.fromkeys([unknown] if isinstance(unknown, str) else unknown))
    unknowns = Unknowns(simulation, names, float(readings.measured.mean()))
    if problem.sensors is not None and problem.sensors.are_only_for_fit:
        simulation = simulation.map_cases(lambda case: replace(case, sensors=None))
    for text in readings.notices:
        listener.warn_once(text)
    with checkpoint_context(comm, folder):
        try:
            began, misfit = perf_counter(), Misfit(simulation, unknowns, readings, settings, listener)
            with petsc_options(settings):
                best, failure, warnings = _descend(misfit)
            seconds = perf_counter() - began
            fitted = unknowns.problem_at(misfit.problem, unknowns.start if best is None else best.values)
            del misfit
            solution = _simulate(fitted, listener, options | ({"estimate": False} if failure else {}))
        finally:
            unknowns.assign(unknowns.start)
        spent = {"setup": max(solution.seconds["setup"] - seconds, 0.0), "solve": solution.seconds["solve"] + seconds}
        solution = replace(solution, seconds=solution.seconds | spent, warnings=[*solution.warnings, *warnings])
        solution = with_fit(solution, unknowns, readings, best, failure)
        if folder is not None:
            checkpoints.write(folder, solution, {}, {})
    if solution.status != "converged":
        raise NotConverged(solution)
    return solution


def _simulate(problem: Problem, listener: Listener, options: dict[str, Any]) -> Solution:
    """Return the Solution of a simulation, whatever its status, and even after a signal."""
    try:
        with signals.ignored():
            return solve(problem, callback=listener, **options)
    except NotConverged as error:
        return error.solution


def _descend(misfit: Misfit) -> tuple[Iterate | None, Termination | None, list[str]]:
    """Fit, with finer time steps until those do not matter if they are left open. `misfit` keeps the last steps.

    Returns:
        The best iterate if there is any, why the fit failed if it did, and a warning if the steps still matter.
    """
    chooses_steps = misfit.problem.time is not None and misfit.problem.time.steps is None
    if chooses_steps and (time := (problem := with_steps_for_data(misfit.problem)).time) is not None:
        misfit.use(with_time(problem, steps=time.counts[0]))
    descent = Descent(misfit, misfit.unknowns.start)
    failure, best = descent.run(), descent.best
    if not chooses_steps:
        return best, failure, []
    for _ in range(MAX_HALVINGS):
        if failure or best is None:
            return best, failure, []
        if not is_affordable(finer := with_halved_steps(coarser := misfit.problem)):
            break
        misfit.use(finer)
        descent = Descent(misfit, best.values)
        failure = descent.run()
        if descent.best is None:
            misfit.use(coarser)
            return best, failure, []
        change, best = np.abs(descent.best.values - best.values), descent.best
        errors = best.sensitivity.errors(best.residuals)
        if failure or (change <= np.fmax(STEP_ACCURACY * np.abs(best.values), SHARE_OF_ERROR * errors)).all():
            return best, failure, []
    assert misfit.problem.time is not None
    steps = step_count(misfit.problem.time)
    return best, None, [f"{WARNING}the fitted values may change with more than {steps} time steps; set `time.steps`"]
