"""`alfire.place`."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from os import PathLike
from time import perf_counter
from typing import Any

import numpy as np

from alfire.discretisation.points import is_broken
from alfire.inputs.meshes.root import Root
from alfire.model.devices import Device
from alfire.model.equation import Boundary
from alfire.model.problem import Problem
from alfire.model.settings import Settings, check_count, check_range
from alfire.result.errors import Infeasible, NotConverged
from alfire.result.solution import Solution, Step
from alfire.studies import signals
from alfire.studies.execution import assemble, execute
from alfire.studies.listener import Listener
from alfire.studies.placement import starts
from alfire.studies.placement.board import Board, Site
from alfire.studies.placement.layout import Descent, Kind, Layout
from alfire.studies.run import Run
from alfire.studies.solve import solve
from alfire.support import balls
from alfire.support.errors import InputError, Mistakes
from alfire.support.parallel import Array, largest, total

STARTS, EXCHANGES = 6, 3
# Without a radius, the balls together can give so many times the convex optimum's effort.
SPARE_POWER = 1.5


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
    plain = replace(settings, estimate=False, accuracy=None)
    with nullcontext() if checkpoint is None else signals.deferred():
        radius, bounds = _sizes(problem, count, radius, lower, upper, plain, listener)
        relaxed = _relaxed(problem, count, radius, bounds)
        run, convex = execute(Run(assemble(relaxed, plain), plain, problem.beta, listener), None)
        if convex.status != "converged":
            convex = replace(
                convex, message=f"{convex.message}; that is for the convex problem, which covers every layout"
            )
            raise (Infeasible if convex.status == "infeasible" else NotConverged)(convex)
        began = perf_counter()
        layout = _search(run, problem, count, radius, bounds, spacing)
        searched = perf_counter() - began + convex.seconds["solve"]
        wall = problem.control_region.on if isinstance(problem.control_region, Boundary) else None
        order = np.lexsort(np.round(layout.centres / np.abs(layout.centres).max(initial=1e-300), 4).T[::-1])
        devices = [
            Device(at=centre.tolist(), radius=radius, boundary=wall, lower=bounds[0], upper=bounds[1])
            for centre in layout.centres[order]
        ]
        placed = replace(
            problem,
            devices=devices,
            control_region=None,
            control_bounds=(None, None),
            exact_control=None,
            exact_state=None,
        )
        try:
            solution = solve(placed, callback=listener, checkpoint=checkpoint, **options)
        except NotConverged as error:
            solution = error.solution
        least = convex.lower_bound
        if settings.accuracy is not None and least is not None and solution.status == "converged":
            estimate = solve(relaxed, callback=listener, **options).estimate
            least = estimate.objective - estimate.uncertainty if estimate else None
    seconds = solution.seconds | {
        "setup": solution.seconds["setup"] - searched,
        "solve": solution.seconds["solve"] + searched,
    }
    solution = _concluded(replace(solution, seconds=seconds), least)
    if solution.status != "converged":
        raise NotConverged(solution)
    return solution


def _check(
    problem: Problem, count: int, radius: float | None, lower: float | None, upper: float | None, spacing: float
) -> None:
    mistakes = Mistakes()
    with mistakes.at("count"):
        check_count(count, 1)
    for name, value in [("radius", radius or 0.0), ("spacing", spacing)]:
        with mistakes.at(name):
            check_range(value, 0, closed=True)
    if isinstance(problem, Problem):
        with mistakes.at(""):
            Device(at=[0.0] * problem.mesh.geometric_dimension, lower=lower, upper=upper).check(problem.mesh)
        if problem.devices:
            mistakes.add("device", "`place` finds the devices itself; to choose among given ones, use `count`")
        if isinstance(problem.control_region, Boundary) and problem.control_region.enters == "dirichlet":
            mistakes.add("control.enters", "`place` puts fluxes on a wall, not Dirichlet values")
        if problem.axisymmetric:
            mistakes.add(
                "axisymmetric", "`place` does not take a body of revolution; list rings as devices, with a count"
            )
        if is_broken(problem.mesh):
            mistakes.add("mesh", "`place` does not take a periodic mesh")
    mistakes.raise_any()


def _dimension(problem: Problem) -> int:
    return problem.mesh.geometric_dimension - isinstance(problem.control_region, Boundary)


def _sizes(
    problem: Problem,
    count: int,
    radius: float | None,
    lower: float | None,
    upper: float | None,
    settings: Settings,
    listener: Listener,
) -> tuple[float, tuple[float, float]]:
    """The radius and the bounds of a strength, with their defaults from the control's bounds."""
    assembled, d = assemble(problem, settings), _dimension(problem)
    if assembled.insulated is not None:
        raise InputError("`place` does not take an insulated body")
    low, high = (bound[assembled.data.coupling > 0] for bound in assembled.data.control_bounds)
    densities = np.array([-largest(assembled.comm, -low, -np.inf), largest(assembled.comm, high, -np.inf)])
    if radius is None:
        radius = 0.0
        if d and 0 < (most := np.abs(densities).max()) < np.inf:
            convex = execute(Run(assembled, settings, problem.beta, listener), None)[1]
            size = SPARE_POWER * sum(a.effort for a in convex.actuators) / (count * most)
            # The balls have to fit, with room to move.
            size = min(size, total(assembled.comm, assembled.data.coupling) / (4 * count))
            radius = float(f"{(size / balls.measure(1.0, d)) ** (1 / d):.2g}")
            listener.notice(f"the radius is taken as {radius:g}, at which {count} can give the optimum's effort")
    size = balls.measure(radius, d)
    defaults = np.sign(densities) * [np.inf if density and not size else abs(density) * size for density in densities]
    defaults = np.where([densities[0] > 0, densities[1] < 0], 0.0, defaults)  # the field is 0 between the balls anyway
    bounds = (float(defaults[0] if lower is None else lower), float(defaults[1] if upper is None else upper))
    if bounds[0] > bounds[1]:
        raise InputError(f"lower, upper: no strength lies between {bounds[0]:g} and {bounds[1]:g}")
    return radius, bounds


def _relaxed(problem: Problem, count: int, radius: float, bounds: tuple[float, float]) -> Problem:
    """The convex problem whose controls include every layout's."""
    size, most = balls.measure(radius, _dimension(problem)), count * max(map(abs, bounds))
    ends = min(bounds[0], 0.0), max(bounds[1], 0.0)
    low, high = (end / size if size else end * np.inf if end else 0.0 for end in ends)
    budget = min(most, np.inf if problem.budget is None else problem.budget)
    return replace(
        problem,
        control_bounds=(low, high),
        alpha=problem.alpha * size,
        budget=budget if budget < np.inf else None,
        exact_control=None,
        exact_state=None,
    )


def _search(
    run: Run, problem: Problem, count: int, radius: float, bounds: tuple[float, float], spacing: float
) -> Layout:
    """The ranks share the starts. Then each makes the same exchanges."""
    root, comm, units = Root(problem.mesh), run.comm, run.discrete.units
    site, board = Site(run, root), Board(run, root)
    spots = site.spots[site.room(site.spots) >= radius] if len(site.spots) else site.spots
    if not len(spots):
        raise InputError(f"radius: a ball of radius {radius:g} fits nowhere in the control region")
    covered = balls.measure(radius, site.dimension) * len(site.spots) / max(site.dimension, 1) / units.control_volume
    budget, net = (None if value is None else value / units.effort for value in (problem.budget, problem.net))
    kind = Kind(
        radius,
        2 * radius + spacing,
        *balls.rule_for(site.dimension, radius, covered),
        (bounds[0] / units.effort, bounds[1] / units.effort),
        problem.alpha * units.effort**2 / units.objective,
        budget,
        net,
    )

    def descend(centres: Array, strengths: Array) -> Layout:
        return Descent(board, site, kind, centres, strengths).run()

    for number in range(count, 0, -1):  # fewer, if so many do not fit
        found: list[tuple[int, Layout]] = []
        for first in range(0, STARTS, comm.size):
            seeds = [seed] if (seed := first + comm.rank) < STARTS else []
            found += comm.allreduce(
                [(seed, descend(*starts.clustered(board, site, kind, spots, number, seed))) for seed in seeds]
            )
            if signals.received(comm):
                break
        best = min(found, key=lambda pair: (pair[1].rank, pair[0]))[1]
        if best.misfit <= 0 or number == 1:
            break
    for rank in range(min(EXCHANGES, number)):
        if not signals.received(comm):
            best = comm.bcast(
                min(best, descend(*starts.exchanged(best, site, kind, spots, rank)), key=lambda layout: layout.rank)
            )
    return best


def _concluded(solution: Solution, least: float | None) -> Solution:
    gap = None if least is None else solution.objective - least
    solution, on = replace(solution, lower_bound=least, gap=gap), len(solution.actuators)
    if solution.status == "infeasible":
        text = "not converged: no layout was found that keeps the bounds, though one may exist. For the best one, "
        text += solution.message.removeprefix("infeasible: ")
        return replace(solution, status="not_converged", message=text)
    if solution.status != "converged":
        return solution
    subject = f"{on} device{'s' * (on != 1)}"
    if least is None or gap is None:
        return replace(
            solution, message=f"{subject}, placed on the linearised equation; no bound is known for other layouts"
        )
    distance = f"{max(gap, 0) / least * 100:.1f} %" if least > gap / 10 else f"{gap:.3g}"
    return replace(solution, message=f"{subject}, {distance} above the best that any layout can reach")
