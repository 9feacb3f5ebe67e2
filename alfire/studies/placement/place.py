"""`alfire.place`."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from os import PathLike
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from alfire.discretisation.model import Model
from alfire.discretisation.stages.grid import StageGrid
from alfire.discretisation.stages.sizes import MOST_STRENGTHS
from alfire.mesh import balls
from alfire.mesh.root import RootMesh
from alfire.outputs.checkpoint import NAME, amend, read
from alfire.result.amendments import ended
from alfire.result.errors import Infeasible, NotConverged
from alfire.result.solution import Solution, Step
from alfire.statement import refusals
from alfire.statement.devices import Device
from alfire.statement.equation import Boundary
from alfire.statement.features import check_features
from alfire.statement.problem import Problem
from alfire.statement.settings import Settings, check_count, check_range
from alfire.studies import signals
from alfire.studies.checkpointer import can_resume, checkpoint_folder, keeping
from alfire.studies.execution import assemble, execute, require_problem
from alfire.studies.fingerprint import fingerprint, require_same
from alfire.studies.listener import Listener
from alfire.studies.placement import relaxation
from alfire.studies.placement.descent import MOST_MOVING_STRENGTHS
from alfire.studies.placement.intervals import ControlIntervals
from alfire.studies.placement.search import LayoutSearch
from alfire.studies.placement.site import Site
from alfire.studies.run import Run
from alfire.studies.solve import solve
from alfire.support.annotation import untaped
from alfire.support.causes import OWN_FAULT, Cause, Termination
from alfire.support.errors import ErrorCollector, InputError
from alfire.support.parallel import Array, largest

# Without a radius, the balls together can give so many times the convex optimum's effort.
SPARE_POWER = 1.5


@untaped
def place(
    problem: Problem,
    count: int,
    *,
    radius: float | None = None,
    lower: float | None = None,
    upper: float | None = None,
    spacing: float = 0.0,
    callback: Callable[[Step], object] | None = None,
    checkpoint: str | PathLike[str] | None = None,
    resume: bool = False,
    **options: Any,
) -> Solution:
    """Put up to `count` discs or balls into the control region, at least `spacing` clear of each other.

    `lower` and `upper` bound each one's strength. The Solution is that of the problem with those devices, but its
    `lower_bound` holds for every layout. The other arguments, and the exceptions, are those of `solve`.
    """
    listener, settings = Listener.of(callback), Settings(**{k: v for k, v in options.items() if v is not None})
    _check(problem, count, radius, lower, upper, spacing)
    field = relaxation.unsized(problem)
    check_features(field, settings, refusals.PLACE)
    plain = replace(settings, estimate=False, accuracy=None)
    with keeping(problem.mesh.comm, folder := checkpoint_folder(checkpoint, resume)):
        model = assemble(field, plain)
        site, control_intervals = Site(model, RootMesh(problem.mesh)), ControlIntervals.of(model)
        radius, bounds = _sizes(model, site.girth, count, radius, lower, upper, plain, listener)
        del model
        saved = _saved(folder, problem, plain, listener) if resume and folder else None
        run, convex = relaxation.solved(
            relaxation.relaxed(field, count, site.least_size(radius), bounds), plain, listener
        )
        if convex.status != "converged":
            raise _no_layout(run)
        began = perf_counter()
        search = LayoutSearch(run, site, control_intervals, problem, radius, bounds, spacing, convex)
        layout = search.best(count) if saved is None else search.resumed(count, saved)
        searched = perf_counter() - began + convex.seconds["solve"]
        placed = _with_devices(problem, [_ball(problem, at, radius, *bounds) for at in _ordered(layout.centres)])
        stop = signals.received(run.comm)
        with signals.set_aside() if stop else nullcontext():
            options |= {"estimate": False, "accuracy": None} if stop else {}
            solution = _outcome(placed, callback=listener, checkpoint=checkpoint, **options)
        seconds = {"setup": solution.seconds["setup"] - searched, "solve": solution.seconds["solve"] + searched}
        solution = replace(solution, seconds=solution.seconds | seconds)
        solution = _concluded(solution, relaxation.bound_for(run, convex, solution, settings, listener), run)
        if stop and solution.status == "converged":
            text = f"interrupted by {stop}. The best layout so far is {solution.message}"
            solution = ended(solution, Termination(Cause.INTERRUPTED, text))
        if folder is not None:
            amend(folder, solution)
    if solution.status != "converged":
        raise NotConverged(solution)
    return solution


def _saved(folder: Path, problem: Problem, settings: Settings, listener: Listener) -> Solution | None:
    """The layout in the folder's checkpoint, which must be one for this problem."""
    path = folder / NAME
    if not can_resume(problem.mesh.comm, folder, listener):
        return None
    saved, extra, _ = read(path, problem.mesh.comm)
    if "fingerprint" not in extra:
        raise InputError(f"{path} holds a result, but does not say of which problem, so it cannot be resumed")
    theirs = [_ball(problem, own.centre, own.radius, own.lower, own.upper) for own in saved.devices]
    try:
        model = assemble(_with_devices(problem, theirs) if theirs else relaxation.unsized(problem), settings)
    except InputError as error:
        raise InputError(f"{path} belongs to a different problem: {error}") from None
    mine = fingerprint(model)
    ignored = ["devices", "devices' rules", "regions", "control bounds"]  # the balls have replaced those of the field
    require_same(path, {name: mine[name] for name in mine if name not in ignored}, extra["fingerprint"])
    listener.notice(f"resuming from {path}")
    return saved


def _outcome(problem: Problem, **options: Any) -> Solution:
    try:
        return solve(problem, **options)
    except NotConverged as error:
        return error.solution


def _no_layout(run: Run) -> NotConverged:
    """Its Solution has every control off, so that the convex problem's field cannot pass for a layout."""
    solution = run.solution(at=run.discrete.baseline())
    termination = solution.internal.termination
    text = f"there is no layout. In the convex problem, which covers every layout, {termination.reason}"
    advice = "Run it again" if termination.cause == Cause.INTERRUPTED else termination.advice
    solution = ended(solution, replace(termination, reason=text, advice=advice), prices={})
    return (Infeasible if solution.status == "infeasible" else NotConverged)(solution)


def _ordered(centres: Array) -> list[list[float]]:
    return centres[np.lexsort(np.round(centres / np.abs(centres).max(initial=1e-300), 4).T[::-1])].tolist()


def _ball(problem: Problem, centre: Sequence[float], radius: float, lower: float | None, upper: float | None) -> Device:
    wall = problem.control_region.on if isinstance(problem.control_region, Boundary) else None
    return Device(at=centre, radius=radius, boundary=wall, lower=lower, upper=upper)


def _with_devices(problem: Problem, devices: list[Device]) -> Problem:
    cleared: dict[str, Any] = dict.fromkeys(["control_region", "exact_control", "exact_state"])
    return problem.in_each_case(lambda case: replace(case, devices=devices, control_bounds=(None, None), **cleared))


def _check(
    problem: Problem, count: int, radius: float | None, lower: float | None, upper: float | None, spacing: float
) -> None:
    mistakes = ErrorCollector()
    with mistakes.at("count"):
        check_count(count, 1)
    for name, value in [("radius", radius or 0.0), ("spacing", spacing)]:
        with mistakes.at(name):
            check_range(value, 0, closed=True)
    with mistakes.at(""):
        require_problem(problem)
        Device(at=[0.0] * problem.mesh.geometric_dimension, lower=lower, upper=upper).check(problem.mesh)
    mistakes.raise_any()
    if (control_intervals := StageGrid(problem).interval_count) > (
        most := min(MOST_MOVING_STRENGTHS, MOST_STRENGTHS // count)
    ) and control_intervals > 1:
        raise InputError(
            f"time.intervals: the search for {count} balls takes at most {most} intervals and cases of their own, and "
            f"this has {control_intervals}. Place them with fewer, and then solve the layout with all"
        )


def _dimension(problem: Problem) -> int:
    return problem.mesh.geometric_dimension - isinstance(problem.control_region, Boundary)


def _sizes(
    model: Model,
    girth: float,
    count: int,
    radius: float | None,
    lower: float | None,
    upper: float | None,
    settings: Settings,
    listener: Listener,
) -> tuple[float, tuple[float, float]]:
    """The radius and the bounds of a strength, with their defaults from the control's bounds."""
    problem, d = model.problem, _dimension(model.problem)
    low, high = (bound[model.data.coupling > 0] for bound in model.data.control_bounds)
    densities = np.array([-largest(model.comm, -low, -np.inf), largest(model.comm, high, -np.inf)])
    if radius is None:
        radius = 0.0
        if d and 0 < (most := np.abs(densities).max()) < np.inf:
            convex = execute(Run(model, settings, listener))[1]
            size = SPARE_POWER * sum(a.effort for a in convex.actuators) / (count * most)
            # The balls have to fit, with room to move.
            size = min(size, model.controls.volume / StageGrid(problem).duration / (4 * count))
            radius = float(f"{(size / (girth * balls.measure(1.0, d))) ** (1 / d):.2g}")
            listener.notice(f"the radius is taken as {radius:g}, at which {count} can give the optimum's effort")
    size = girth * balls.measure(radius, d)
    defaults = np.sign(densities) * [np.inf if density and not size else abs(density) * size for density in densities]
    defaults = np.where([densities[0] > 0, densities[1] < 0], 0.0, defaults)  # the field is 0 between the balls anyway
    bounds = (float(defaults[0] if lower is None else lower), float(defaults[1] if upper is None else upper))
    if bounds[0] > bounds[1]:
        raise InputError(f"lower, upper: no strength lies between {bounds[0]:g} and {bounds[1]:g}")
    return radius, bounds


def _concluded(solution: Solution, least: float | None, convex: Run) -> Solution:
    solution, on = replace(solution, lower_bound=None, gap=None), len(solution.actuators)
    termination, subject = solution.internal.termination, f"{on} device{'s' * (on != 1)}"
    if solution.status == "infeasible":
        text = f"no layout was found that keeps the bounds, though one may exist. For the best one, {termination.text}"
        return ended(solution, Termination(Cause.NO_DESIGN, text), prices={})
    if solution.status != "converged":
        return solution
    if least is None:
        how = "placed" if convex.model.equation.linear else "placed on the linearised equation"
        return ended(
            solution,
            Termination(Cause.PLACED, f"{subject}, {how}; no bound is known for other layouts", termination.remarks),
        )
    gap, rounding = solution.objective - least, 2 * convex.allowed_error(solution.objective, convex.settings.tol)
    if gap < -rounding:
        text = f"the bound for all layouts, {least:.9g}, lies above this layout's objective"
        return ended(solution, Termination(Cause.INTERNAL_ERROR, text, advice=OWN_FAULT))
    distance = f"{gap / least * 100:.1f} %" if least > gap / 10 > 0 else f"{gap:.3g}"
    standing = "as good as" if gap <= rounding else f"{distance} above"
    text = f"{subject}, {standing} the best that any layout can reach"
    return ended(solution, Termination(Cause.PLACED, text, termination.remarks), lower_bound=least, gap=gap)
