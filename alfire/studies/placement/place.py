"""Implements `alfire.place`: solves the convex relaxation, searches for a layout, and solves for its strengths."""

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
from alfire.outputs.checkpoint import NAME, read, update_outcome
from alfire.result.amendments import with_termination
from alfire.result.errors import Infeasible, NotConverged
from alfire.result.solution import Solution, Step
from alfire.statement import refusals
from alfire.statement.devices import Device
from alfire.statement.dimensions import LENGTH
from alfire.statement.equation import Boundary
from alfire.statement.features import check_features
from alfire.statement.problem import Problem
from alfire.statement.settings import Settings, check_count, check_range
from alfire.studies import signals
from alfire.studies.checkpointer import can_resume, checkpoint_context, checkpoint_folder
from alfire.studies.execution import assemble, execute, require_problem
from alfire.studies.fingerprint import fingerprint, require_same
from alfire.studies.listener import Listener
from alfire.studies.placement import relaxation
from alfire.studies.placement.descent import MOST_MOVING_STRENGTHS
from alfire.studies.placement.intervals import ControlIntervals
from alfire.studies.placement.search import LayoutSearch
from alfire.studies.placement.site import Site
from alfire.studies.run import Run
from alfire.studies.solve import solve_without_raising
from alfire.support.annotation import untaped
from alfire.support.causes import OWN_FAULT, Cause, Termination
from alfire.support.errors import ErrorCollector, InputError
from alfire.support.parallel import Array, largest

# The default radius lets the balls together supply this multiple of the optimal field's effort.
SPARE_POWER = 1.5
# With the default radius, the control region is at least this many times as large as all balls together.
SPARE_VOLUME = 4
# Centres are sorted by their relative coordinates rounded to this many decimals, so that noise does not set the order.
SORT_DECIMALS = 4
# A gap of this many times the lower bound or more is reported as a number, not as a percentage.
MAX_RELATIVE_GAP = 10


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
    """Choose the positions and strengths of up to `count` discs or balls in the control region.

    For a boundary control the devices are patches on the wall. The layout is a good local optimum, not a proven global
    one. Collective on the mesh's communicator.

    Args:
        problem: a problem with a control field, which the devices replace. The search uses elements of degree 1, and
            the last solve those of the problem's `degree`.
        count: the number of devices. Fewer are placed if so many do not fit.
        radius: the devices' radius. By default they can together supply 1.5 times the optimal field's effort. For an
            unbounded control the default is 0, which gives point sources.
        lower: the lower bound on each device's strength. The default is the control's lowest bound times a ball's
            measure, but at most 0.
        upper: the upper bound on each device's strength. The default is the control's highest bound times a ball's
            measure, but at least 0.
        spacing: the smallest distance between the edges of two devices.
        callback: called with each outer `Step`, on every rank.
        checkpoint: a folder in which `checkpoint.h5` is kept up to date.
        resume: whether to use the layout in that checkpoint: as the answer if its search had finished, and otherwise as
            one more start.
        **options: the other keyword arguments of `solve`.

    Returns:
        The Solution of the problem with the placed devices. Its `lower_bound` holds for every layout, and `gap` is the
            distance to that bound. Both are None if no bound is known.

    Raises:
        InputError: if an argument is invalid, the problem does not allow placement, or the checkpoint belongs to a
            different problem.
        Infeasible: if the convex relaxation is infeasible, so that no layout can satisfy the limits.
        NotConverged: if no layout that satisfies the limits was found, or a solve failed or was interrupted. The
            exception holds the best Solution.
    """
    listener, settings = Listener.of(callback), Settings.of(options)
    _check_arguments(problem, count, radius, lower, upper, spacing)
    field_problem = _field_problem(problem)
    check_features(field_problem, settings, refusals.PLACE)
    fixed_mesh_settings = replace(settings, estimate=False, accuracy=None)
    with checkpoint_context(problem.mesh.comm, folder := checkpoint_folder(checkpoint, resume)):
        model = assemble(field_problem, fixed_mesh_settings)
        site, control_intervals = Site(model, RootMesh(problem.mesh)), ControlIntervals.of(model)
        radius, bounds = _radius_and_bounds(
            model, site.revolution_factor, count, radius, lower, upper, fixed_mesh_settings, listener
        )
        del model
        saved = _saved_layout(folder, problem, fixed_mesh_settings, listener) if resume and folder else None
        run, convex = relaxation.solved(
            relaxation.relaxed(field_problem, count, site.least_size(radius), bounds), fixed_mesh_settings, listener
        )
        if convex.status != "converged":
            raise _no_layout_error(run)
        began = perf_counter()
        search = LayoutSearch(run, site, control_intervals, replace(problem, degree=1), radius, bounds, spacing, convex)
        layout = search.best(count) if saved is None else search.resumed(count, saved)
        search_seconds = perf_counter() - began + convex.seconds["solve"]
        placed = _with_devices(problem, [_ball(problem, at, radius, *bounds) for at in _ordered(layout.centres)])
        signal_name = signals.received(run.comm)
        with signals.ignored() if signal_name else nullcontext():
            options |= {"estimate": False, "accuracy": None} if signal_name else {}
            solution = solve_without_raising(placed, callback=listener, checkpoint=checkpoint, **options)
        seconds = {
            "setup": solution.seconds["setup"] - search_seconds,
            "solve": solution.seconds["solve"] + search_seconds,
        }
        solution = replace(solution, seconds=solution.seconds | seconds)
        # The relaxation is of degree 1, so its bound proves nothing of a solve of degree 2.
        least = relaxation.bound_for(run, convex, solution, settings, listener) if problem.degree == 1 else None
        solution = _with_placement_result(solution, least, run)
        if signal_name and solution.status == "converged":
            text = f"interrupted by {signal_name}. The best layout so far is {solution.message}"
            solution = with_termination(solution, Termination(Cause.INTERRUPTED, text))
        if folder is not None:
            update_outcome(folder, solution)
    if solution.status != "converged":
        raise NotConverged(solution)
    return solution


def _field_problem(problem: Problem) -> Problem:
    """Return the problem with a control field on which the search works."""
    return relaxation.with_sizing_on_means(replace(problem, degree=1))


def _saved_layout(folder: Path, problem: Problem, settings: Settings, listener: Listener) -> Solution | None:
    """Return the Solution in the folder's checkpoint, or None if there is nothing to resume.

    Raises:
        InputError: if the checkpoint does not belong to this problem.
    """
    path = folder / NAME
    if not can_resume(problem.mesh.comm, folder, listener):
        return None
    saved, extra, _ = read(path, problem.mesh.comm)
    if "fingerprint" not in extra:
        raise InputError(f"{path} holds a result, but does not say of which problem, so it cannot be resumed")
    saved_devices = [
        _ball(problem, device.centre, device.radius, device.lower, device.upper) for device in saved.devices
    ]
    try:
        model = assemble(
            _with_devices(problem, saved_devices) if saved_devices else _field_problem(problem),
            settings,
        )
    except InputError as error:
        raise InputError(f"{path} belongs to a different problem: {error}") from None
    current = fingerprint(model)
    ignored = ["devices", "devices' rules", "regions", "control bounds"]  # the balls replace these parts of the problem
    require_same(path, {name: current[name] for name in current if name not in ignored}, extra["fingerprint"])
    listener.notice(f"resuming from {path}")
    return saved


def _no_layout_error(run: Run) -> NotConverged:
    """Return the exception for a relaxation that has not converged.

    Its Solution has every control off, so that the relaxation's field cannot be mistaken for a layout.
    """
    solution = run.solution(at=run.discrete.baseline())
    termination = solution.internal.termination
    text = f"there is no layout. In the convex problem, which covers every layout, {termination.reason}"
    advice = "Run it again" if termination.cause == Cause.INTERRUPTED else termination.advice
    solution = with_termination(solution, replace(termination, reason=text, advice=advice), prices={})
    return (Infeasible if solution.status == "infeasible" else NotConverged)(solution)


def _ordered(centres: Array) -> list[list[float]]:
    """Return the centres as lists, in lexicographic order."""
    return centres[np.lexsort(np.round(centres / np.abs(centres).max(initial=1e-300), SORT_DECIMALS).T[::-1])].tolist()


def _ball(problem: Problem, centre: Sequence[float], radius: float, lower: float | None, upper: float | None) -> Device:
    """Return the Device at a centre: a ball, or a patch for a boundary control."""
    wall = problem.control_region.on if isinstance(problem.control_region, Boundary) else None
    return Device(at=centre, radius=radius, boundary=wall, lower=lower, upper=upper)


def _with_devices(problem: Problem, devices: list[Device]) -> Problem:
    """Return the problem with `devices` in place of its control field."""
    cleared: dict[str, Any] = dict.fromkeys(["control_region", "exact_control", "exact_state"])
    return problem.map_cases(lambda case: replace(case, devices=devices, control_bounds=(None, None), **cleared))


def _check_arguments(
    problem: Problem, count: int, radius: float | None, lower: float | None, upper: float | None, spacing: float
) -> None:
    """Raise `InputError` if the arguments of `place` are invalid, or the search would have too many strengths."""
    errors = ErrorCollector()
    with errors.at("count"):
        check_count(count, 1)
    for name, value in [("radius", radius or 0.0), ("spacing", spacing)]:
        with errors.at(name):
            check_range(value, 0, closed=True)
    with errors.at(""):
        require_problem(problem)
        Device(at=[0.0] * problem.mesh.geometric_dimension, lower=lower, upper=upper).check(problem.mesh)
    errors.raise_any()
    intervals = StageGrid(problem).interval_count
    max_intervals = min(MOST_MOVING_STRENGTHS, MOST_STRENGTHS // count)
    if intervals > max_intervals and intervals > 1:
        raise InputError(
            f"time.intervals: the search for {count} balls takes at most {max_intervals} intervals and cases of their "
            f"own, and this has {intervals}. Place them with fewer, and then solve the layout with all"
        )


def _dimension(problem: Problem) -> int:
    """Return the dimension of the control region."""
    return problem.mesh.geometric_dimension - isinstance(problem.control_region, Boundary)


def _radius_and_bounds(
    model: Model,
    girth: float,
    count: int,
    radius: float | None,
    lower: float | None,
    upper: float | None,
    settings: Settings,
    listener: Listener,
) -> tuple[float, tuple[float, float]]:
    """Return the radius and the bounds on a strength, with defaults derived from the control's bounds.

    The default radius takes a solve of the field problem. `girth` is `Site.revolution_factor`.
    """
    problem, d = model.problem, _dimension(model.problem)
    low, high = (bound[model.data.coupling > 0] for bound in model.data.control_bounds)
    densities = np.array([-largest(model.comm, -low, -np.inf), largest(model.comm, high, -np.inf)])
    if radius is None:
        radius = 0.0
        if d and 0 < (max_density := np.abs(densities).max()) < np.inf:
            convex = execute(Run(model, settings, listener))[1]
            size = SPARE_POWER * sum(a.effort for a in convex.actuators) / (count * max_density)
            # The balls have to fit, with room to move.
            size = min(size, model.controls.volume / StageGrid(problem).duration / (SPARE_VOLUME * count))
            radius = float(f"{(size / (girth * balls.measure(1.0, d))) ** (1 / d):.2g}")
            listener.notice(
                f"the radius is taken as {model.problem.units.text(radius, LENGTH)}, "
                f"at which {count} can give the optimum's effort"
            )
    size = girth * balls.measure(radius, d)
    defaults = np.sign(densities) * [np.inf if density and not size else abs(density) * size for density in densities]
    defaults = np.where([densities[0] > 0, densities[1] < 0], 0.0, defaults)  # the field is 0 between the balls anyway
    bounds = (float(defaults[0] if lower is None else lower), float(defaults[1] if upper is None else upper))
    if bounds[0] > bounds[1]:
        raise InputError(f"lower, upper: no strength lies between {bounds[0]:g} and {bounds[1]:g}")
    return radius, bounds


def _with_placement_result(solution: Solution, least: float | None, convex: Run) -> Solution:
    """Return the layout's Solution with the status, message, lower bound and gap of the whole placement.

    `least` is the lower bound for all layouts, if one is known, and `convex` is the run of the relaxation.
    """
    solution, active = replace(solution, lower_bound=None, gap=None), len(solution.actuators)
    termination, subject = solution.internal.termination, f"{active} device{'s' * (active != 1)}"
    if solution.status == "infeasible":
        text = f"no layout was found that keeps the bounds, though one may exist. For the best one, {termination.text}"
        return with_termination(solution, Termination(Cause.NO_DESIGN, text), prices={})
    if solution.status != "converged":
        return solution
    if least is None:
        how = "placed" if convex.model.equation.linear else "placed on the linearised equation"
        return with_termination(
            solution,
            Termination(Cause.PLACED, f"{subject}, {how}; no bound is known for other layouts", termination.remarks),
        )
    gap, rounding = solution.objective - least, 2 * convex.allowed_error(solution.objective, convex.settings.tol)
    if gap < -rounding:
        text = f"the bound for all layouts, {least:.9g}, lies above this layout's objective"
        return with_termination(solution, Termination(Cause.INTERNAL_ERROR, text, advice=OWN_FAULT))
    distance = f"{gap / least * 100:.1f} %" if least > gap / MAX_RELATIVE_GAP > 0 else f"{gap:.3g}"
    comparison = "as good as" if gap <= rounding else f"{distance} above"
    text = f"{subject}, {comparison} the best that any layout can reach"
    return with_termination(solution, Termination(Cause.PLACED, text, termination.remarks), lower_bound=least, gap=gap)
