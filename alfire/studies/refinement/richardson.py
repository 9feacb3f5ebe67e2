"""The errors of the mesh and of the time step, from the same problem on a finer mesh and with half the step."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import firedrake as fd
import numpy as np
from mpi4py import MPI

from alfire.discretisation.stages.grid import StageGrid
from alfire.result.amendments import with_estimate, with_estimated_margins
from alfire.result.solution import Estimate, Solution
from alfire.studies.estimates import MATTERS, REFINE, TRUSTED, UNKNOWN, WARNING, allowed_uncertainty, violation_warning
from alfire.studies.reporting.frames import at_step_ends
from alfire.studies.reporting.readings import point_count
from alfire.studies.reporting.reports import limit_rows_by_stage
from alfire.studies.run import Run
from alfire.studies.shortest import CLOSE
from alfire.support import vectors
from alfire.support.parallel import Array, largest

RICHARDSON = 4 / 3  # the whole error over the part that halving removes, at the second order
Carry = Callable[[fd.Function], fd.Function]
COMPARED = 8  # carrying a state to another mesh is slow, so the mesh's error is taken at only so many even times


@dataclass(frozen=True)
class HalvingChange:
    """What a finer `run` changes. Its optimum is `objective` greater, and its shortest time `end` longer.

    Under the coarser design, each limit's margin is `margins` greater, at `finer_margins`, and
    the state moves by at most `state`.
    """

    run: Run
    solution: Solution
    objective: float
    end: float
    margins: Array
    finer_margins: Array
    state: float


def margins_of(run: Run, fields: dict[str, Array]) -> tuple[list[str], Array, Array]:
    """Of each row of each limit, the first of which is that of `state_bounds`: its name, its margin, and its size."""
    found = []
    for limit in run.model.limits:
        size = run.state_scale() if limit.stated.is_state else limit.gain * run.model.initial_scaling.state
        by_stage = limit_rows_by_stage(run.model, limit, fields)
        found += [(rows[0].name, min(row.margin for row in rows), size) for rows in by_stage]
    names, margins, sizes = zip(*found)
    return list(names), np.array(margins), np.array(sizes)


def change(coarse: tuple[Run, Solution], fine: tuple[Run, Solution], tried: Run, carry: Carry) -> HalvingChange:
    """`tried` is the finer problem with the coarser one's end, and `carry` brings a Function to its mesh."""
    (run, solution), model = coarse, tried.model
    grid, fields = run.model.grid, run.fields()
    control_intervals = np.arange(model.grid.interval_count) // (
        model.grid.interval_count // grid.interval_count
    )  # the coarser ones that hold them
    if solution.devices:
        given = {"strengths": fields["strengths"].reshape(grid.interval_count, -1)[control_intervals].ravel()}
    else:
        controls = vectors.dense(fields["control"]).reshape(grid.count, len(fields["control"]) // grid.count)[
            grid.first_stages
        ]
        moved = np.array([carry(run.model.space.function(own, "control")).dat.data_ro for own in controls])
        given = {"control": moved[control_intervals[model.grid.interval]].ravel()}
    with tried.computing():
        there = tried.formulation.fields_of_control(given, tried.verdict().iterate)
    before = margins_of(run, fields)[1]
    after = margins_of(tried, there)[1]
    # A bound that only the finer steps meet has no change to extrapolate.
    margins = np.subtract(after, before, out=np.zeros(len(after)), where=np.isfinite(before))
    ratio = model.grid.steps // grid.steps
    mine, finer = at_step_ends(run.model, fields["state"]), at_step_ends(model, there["state"])
    finer = finer[ratio - 1 :: ratio]
    if carry is same:
        moves = [largest(run.comm, np.abs(theirs - own)) for own, theirs in zip(mine, finer)]
    else:
        carried = (
            (carry(run.model.space.function(mine[n], "state")), finer[n]) for n in _compared(run.comm, grid, mine)
        )
        moves = [largest(run.comm, np.abs(theirs - own.dat.data_ro)) for own, theirs in carried]
    return HalvingChange(
        *fine,
        fine[1].objective - solution.objective,
        (fine[1].end or 0.0) - (solution.end or 0.0),
        margins,
        after,
        max(moves),
    )


def _compared(comm: MPI.Comm, grid: StageGrid, states: Array) -> Array:
    """Return which of the `states` at the steps' ends are compared: COMPARED, and the extremes, in each case."""
    extremes = comm.allreduce(np.array([states.max(1, initial=-np.inf), -states.min(1, initial=np.inf)]), op=np.maximum)
    steps = [*np.linspace(0, grid.steps - 1, COMPARED).astype(int), *extremes.reshape(2, -1, grid.steps).argmax(axis=2)]
    return np.unique([grid.steps * np.arange(len(grid.case_names)) + step for step in steps])


def same(function: fd.Function) -> fd.Function:
    return function


def true_violations(run: Run, changes: dict[str, HalvingChange]) -> Array:
    """By what share of its size each limit is really passed."""
    _, margins, sizes = margins_of(run, run.fields())
    return -_extrapolated(margins, changes) / np.maximum(sizes, 1e-300)


def _extrapolated(margins: Array, changes: dict[str, HalvingChange]) -> Array:
    """Return the limits' margins without the errors of the mesh and the step."""
    extrapolated = margins + RICHARDSON * sum(change.margins for change in changes.values())
    return np.where(
        np.isfinite(margins), extrapolated, np.min([change.finer_margins for change in changes.values()], axis=0)
    )


def error_indicator(run: Run, solution: Solution, own: HalvingChange, share: float) -> float:
    """A change, over what an accuracy of this `share` allows of all together."""
    problem = run.model.problem
    if problem.is_simulation:
        return RICHARDSON * own.state / (share * (solution.state_max - solution.state_min) or 1e-300)
    if problem.time is not None and problem.time.shortest:
        return abs(own.end) / (share * cast(float, solution.end))
    return abs(own.objective) / (allowed_uncertainty(run, solution.objective, share) or 1e-300)


def unknown(solution: Solution, cause: str) -> Solution:
    text, warning = (
        f"no estimate of the error can be trusted: {cause}",
        f"{WARNING}the error is unknown, {UNKNOWN}. {REFINE}",
    )
    return with_estimate(solution, text, warning)


def estimated(run: Run, solution: Solution, changes: dict[str, HalvingChange]) -> Solution:
    """`changes` are those of the "mesh", and in time of the "step"."""
    problem = run.model.problem
    if sum(error_indicator(run, solution, own, TRUSTED) for own in changes.values()) > 1:
        return unknown(solution, "this mesh or this step is too coarse for the problem")
    whole = {name: [getattr(own, name) for own in changes.values()] for name in ("objective", "end", "state")}
    names, margins, sizes = margins_of(run, run.fields())
    margins = _extrapolated(margins, changes)
    on_state = [limit.stated.is_state for limit in run.model.limits for _ in range(point_count(limit.first))]
    estimate = Estimate(
        max(solution.objective + RICHARDSON * sum(whole["objective"]), -np.inf if run.discrete.linear_weight else 0.0),
        sum(map(abs, whole["objective"])) + abs(solution.gap or 0.0),
        float(max(0.0, -margins[on_state].min())),
        RICHARDSON * sum(whole["state"]),
    )
    subject = f"the error{'s' * (len(changes) > 1)} of the {' and the '.join(changes)}"
    parts = ", ".join(
        f"the {name}'s is {RICHARDSON * (own.state if problem.is_simulation else abs(own.objective)):.2g}"
        for name, own in changes.items()
    )
    text = f"without {subject} the optimum is {estimate.objective:.6g} +- {estimate.uncertainty:.2g}"
    text = (
        f"the state is within about {estimate.state_error:.2g} of that without {subject}"
        if problem.is_simulation
        else text
    )
    text += f" ({parts})" * (len(changes) > 1)
    if problem.time is not None and problem.time.shortest:
        end = cast(float, solution.end)
        doubtful = sum(map(abs, whole["end"])) + CLOSE * end
        text += f", and the shortest time {end + RICHARDSON * sum(whole['end']):.5g} +- {doubtful:.2g}"
    least = max(MATTERS, run.settings.accuracy or 0.0)
    passed = [
        f"{name!r} by {-margin:.2g}" for name, margin, size in zip(names, margins, sizes) if -margin > least * size
    ]
    warning = violation_warning(passed, simulated=problem.is_simulation)
    level = replace(solution.levels[-1], estimated_objective=estimate.objective, uncertainty=estimate.uncertainty)
    return with_estimate(
        with_estimated_margins(solution, margins.tolist()), text, warning, estimate=estimate, levels=[level]
    )
