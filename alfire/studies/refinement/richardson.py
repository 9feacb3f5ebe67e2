"""Estimates the errors in space and time by Richardson extrapolation, from solves with half the cell size and step."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import firedrake as fd
import numpy as np
from mpi4py import MPI

from alfire.discretisation.stages.grid import StageGrid
from alfire.result.amendments import with_estimate, with_estimated_margins
from alfire.result.solution import Estimate, Solution
from alfire.studies.estimates import (
    MAX_TRUSTED_UNCERTAINTY,
    NOTABLE_VIOLATION,
    REFINE,
    UNKNOWN,
    WARNING,
    allowed_uncertainty,
    violation_warning,
)
from alfire.studies.reporting.frames import at_step_ends
from alfire.studies.reporting.readings import point_count
from alfire.studies.reporting.reports import limit_rows_by_stage
from alfire.studies.run import Run
from alfire.studies.shortest import END_TIME_TOL
from alfire.support import vectors
from alfire.support.parallel import Array, largest

RICHARDSON = 4 / 3  # for a second-order method, the total error over the change that one halving makes
Transfer = Callable[[fd.Function], fd.Function]  # transfers a Function to the finer problem's mesh
# Transferring a state to another mesh is slow, so the spatial error is sampled at only this many evenly spaced times.
SAMPLED_TIMES = 8


@dataclass(frozen=True)
class HalvingChange:
    """The effect of halving the cell size or the time step. Differences are fine minus coarse.

    Attributes:
        run: the finer run.
        solution: the finer run's Solution.
        objective: the difference of the optimal objectives.
        end: the difference of the shortest end times.
        margins: the difference of each limit row's margin, under the coarse design.
        finer_margins: each limit row's margin in the finer problem, under the coarse design.
        state: the largest absolute difference of the states, under the coarse design.
    """

    run: Run
    solution: Solution
    objective: float
    end: float
    margins: Array
    finer_margins: Array
    state: float


def margins_of(run: Run, fields: dict[str, Array]) -> tuple[list[str], Array, Array]:
    """Return the name, the margin and the scale of each row of each limit, beginning with `state_bounds`."""
    entries = []
    for limit in run.model.limits:
        size = run.state_scale() if limit.stated.is_state else run.model.scale_of(limit)
        by_stage = limit_rows_by_stage(run.model, limit, fields)
        entries += [(rows[0].name, min(row.margin for row in rows), size) for rows in by_stage]
    names, margins, sizes = zip(*entries)
    return list(names), np.array(margins), np.array(sizes)


def compare_levels(
    coarse: tuple[Run, Solution], fine: tuple[Run, Solution], same_end: Run, transfer: Transfer
) -> HalvingChange:
    """Compare a coarse solve with a finer one, and evaluate the coarse design on the finer discretisation.

    Args:
        coarse: the coarse run and its Solution.
        fine: the finer run and its Solution.
        same_end: a run of the finer problem with the coarse end time, in which the coarse design is evaluated.
        transfer: transfers a Function to the finer mesh. Pass `identity_transfer` if only the time step differs.
    """
    (run, solution), model = coarse, same_end.model
    grid, fields = run.model.grid, run.fields()
    # The coarse control interval that contains each fine one.
    coarse_interval = np.arange(model.grid.interval_count) // (model.grid.interval_count // grid.interval_count)
    if solution.devices:
        design = {"strengths": fields["strengths"].reshape(grid.interval_count, -1)[coarse_interval].ravel()}
    else:
        controls = vectors.dense(fields["control"]).reshape(grid.count, len(fields["control"]) // grid.count)
        controls = controls[grid.first_stages]
        fine_controls = np.array(
            [transfer(run.model.space.function(control, "control")).dat.data_ro for control in controls]
        )
        design = {"control": fine_controls[coarse_interval[model.grid.interval]].ravel()}
    with same_end.computing():
        fine_fields = same_end.formulation.fields_of_control(design, same_end.verdict().iterate)
    coarse_margins = margins_of(run, fields)[1]
    fine_margins = margins_of(same_end, fine_fields)[1]
    # A bound that applies only on the finer steps has no change to extrapolate.
    margins = np.subtract(
        fine_margins, coarse_margins, out=np.zeros(len(fine_margins)), where=np.isfinite(coarse_margins)
    )
    step_ratio = model.grid.steps // grid.steps
    coarse_states, fine_states = at_step_ends(run.model, fields["state"]), at_step_ends(model, fine_fields["state"])
    fine_states = fine_states[step_ratio - 1 :: step_ratio]
    if transfer is identity_transfer:
        state_changes = [
            largest(run.comm, np.abs(fine_state - coarse_state))
            for coarse_state, fine_state in zip(coarse_states, fine_states)
        ]
    else:
        pairs = (
            (transfer(run.model.space.function(coarse_states[n], "state")), fine_states[n])
            for n in _sampled_steps(run.comm, grid, coarse_states)
        )
        state_changes = [
            largest(run.comm, np.abs(fine_state - coarse_state.dat.data_ro)) for coarse_state, fine_state in pairs
        ]
    return HalvingChange(
        *fine,
        fine[1].objective - solution.objective,
        (fine[1].end or 0.0) - (solution.end or 0.0),
        margins,
        fine_margins,
        max(state_changes),
    )


def _sampled_steps(comm: MPI.Comm, grid: StageGrid, states: Array) -> Array:
    """Return the rows of `states` to compare: in each case SAMPLED_TIMES even steps, and the steps of the extremes."""
    extremes = comm.allreduce(np.array([states.max(1, initial=-np.inf), -states.min(1, initial=np.inf)]), op=np.maximum)
    steps = [
        *np.linspace(0, grid.steps - 1, SAMPLED_TIMES).astype(int),
        *extremes.reshape(2, -1, grid.steps).argmax(axis=2),
    ]
    return np.unique([grid.steps * np.arange(len(grid.case_names)) + step for step in steps])


def identity_transfer(function: fd.Function) -> fd.Function:
    """Return the function unchanged: the transfer between two problems on the same mesh."""
    return function


def true_violations(run: Run, changes: dict[str, HalvingChange]) -> Array:
    """Return each limit row's extrapolated violation, relative to its scale. It is negative if the limit holds."""
    _, margins, sizes = margins_of(run, run.fields())
    return -_extrapolated_margins(margins, changes) / np.maximum(sizes, 1e-300)


def _extrapolated_margins(margins: Array, changes: dict[str, HalvingChange]) -> Array:
    """Return the limits' margins, extrapolated to zero cell size and time step.

    A row without a finite margin gets the smallest of its margins in the finer problems.
    """
    extrapolated = margins + RICHARDSON * sum(change.margins for change in changes.values())
    return np.where(
        np.isfinite(margins),
        extrapolated,
        np.min([change.finer_margins for change in changes.values()], axis=0),
    )


def error_indicator(run: Run, solution: Solution, change: HalvingChange, accuracy: float) -> float:
    """Return the error that one halving shows, divided by the total error that a relative `accuracy` allows.

    The error is measured in the state for a simulation, in the end time for a shortest-time problem, and otherwise
    in the objective.
    """
    problem = run.model.problem
    if problem.is_simulation:
        return RICHARDSON * change.state / (accuracy * (solution.state_max - solution.state_min) or 1e-300)
    if problem.time is not None and problem.time.shortest:
        return abs(change.end) / (accuracy * cast(float, solution.end))
    return abs(change.objective) / (allowed_uncertainty(run, solution.objective, accuracy) or 1e-300)


def with_unknown_error(solution: Solution, cause: str) -> Solution:
    """Return the solution with a message and a warning that no error estimate can be trusted, because of `cause`."""
    text = f"no estimate of the error can be trusted: {cause}"
    warning = f"{WARNING}the error is unknown, {UNKNOWN}. {REFINE}"
    return with_estimate(solution, text, warning)


def with_richardson_estimate(run: Run, solution: Solution, changes: dict[str, HalvingChange]) -> Solution:
    """Return the solution with its extrapolated estimate and margins, and the message and warning for them.

    `changes` has the key "mesh", and for a time-dependent problem also "step". If the changes are too large, the
    solution gets no estimate, and a warning that says so.
    """
    problem = run.model.problem
    if sum(error_indicator(run, solution, change, MAX_TRUSTED_UNCERTAINTY) for change in changes.values()) > 1:
        return with_unknown_error(solution, "this mesh or this step is too coarse for the problem")
    differences = {
        name: [getattr(change, name) for change in changes.values()] for name in ("objective", "end", "state")
    }
    names, margins, sizes = margins_of(run, run.fields())
    margins = _extrapolated_margins(margins, changes)
    on_state = [limit.stated.is_state for limit in run.model.limits for _ in range(point_count(limit.first))]
    estimate = Estimate(
        max(
            solution.objective + RICHARDSON * sum(differences["objective"]),
            run.discrete.objective_floor,
        ),
        sum(map(abs, differences["objective"])) + abs(solution.gap or 0.0),
        float(max(0.0, -margins[on_state].min())),
        RICHARDSON * sum(differences["state"]),
    )
    subject = f"the error{'s' * (len(changes) > 1)} of the {' and the '.join(changes)}"
    parts = ", ".join(
        f"the {name}'s is {RICHARDSON * (change.state if problem.is_simulation else abs(change.objective)):.2g}"
        for name, change in changes.items()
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
        end_uncertainty = sum(map(abs, differences["end"])) + END_TIME_TOL * end
        text += f", and the shortest time {end + RICHARDSON * sum(differences['end']):.5g} +- {end_uncertainty:.2g}"
    threshold = max(NOTABLE_VIOLATION, run.settings.accuracy or 0.0)
    violated = [
        f"{name!r} by {-margin:.2g}" for name, margin, size in zip(names, margins, sizes) if -margin > threshold * size
    ]
    warning = violation_warning(violated, simulated=problem.is_simulation)
    level = replace(solution.levels[-1], estimated_objective=estimate.objective, uncertainty=estimate.uncertainty)
    return with_estimate(
        with_estimated_margins(solution, margins.tolist()), text, warning, estimate=estimate, levels=[level]
    )
