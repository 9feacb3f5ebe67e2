"""Estimates the errors in space and time by Richardson extrapolation, from solves with half the cell size and step."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import cast

import numpy as np
from mpi4py import MPI

from alfire.discretisation.model_quantity import Margins
from alfire.discretisation.stages.grid import StageGrid
from alfire.mesh.refined import Refined
from alfire.result.amendments import (
    NOTABLE_VIOLATION,
    is_notable,
    with_estimate,
    with_estimated_margins,
    with_estimated_probes,
)
from alfire.result.solution import Estimate, Solution
from alfire.statement.dimensions import STATE, TIME
from alfire.statement.problem import Problem
from alfire.studies.estimates import (
    MAX_TRUSTED_UNCERTAINTY,
    UNRESOLVED_GROWTH,
    WARNING,
    allowed_uncertainty,
    doubt_remark,
    violation_warning,
    with_unknown_error,
)
from alfire.studies.refinement.design import design_fields, on_refined, peak_loads
from alfire.studies.refinement.readout import Readout, rate_jumps
from alfire.studies.refinement.tightening import uniform_margins, violations_by_limit
from alfire.studies.reporting.frames import at_step_ends
from alfire.studies.run import Run
from alfire.studies.shortest import END_TIME_TOL
from alfire.support.parallel import Array, largest, total
from alfire.support.wording import listed, with_unit

# Transferring a state to another mesh is slow, so the spatial error is sampled at only this many evenly spaced times.
SAMPLED_TIMES = 8
# A rate is the mean over a step, which after a switch converges far more slowly than the steps' order. That order is in
# doubt if a halving, or a switch of the control, changes the rate by more than this fraction of its magnitude.
RATE_CHANGE = 0.02
# A limit whose order is in doubt gets a warning unless its margin is this many times what one halving changes.
DOUBT_FACTOR = 10.0
# A peak lies elsewhere between the nodes on each mesh, so the optimum may hardly change by chance. This share of the
# state's change at the peaks covers that.
PEAK_SHARE = 0.05


@dataclass(frozen=True)
class DesignChange:
    """The effect on one design of halving the cell size or the time step. Differences are fine minus coarse.

    Attributes:
        values: the values of the design's `Readout` in the finer problem.
        violations: by limit, its violations of the lower and of the upper bound there.
        state: the largest absolute difference of the states.
        at_peaks: that difference where limits and peaks of the state count, weighted with their multipliers.
    """

    values: Array
    violations: dict[str, Array]
    state: float
    at_peaks: float


@dataclass(frozen=True)
class HalvingChange:
    """The effect of halving the cell size or the time step. Differences are fine minus coarse.

    Attributes:
        problem: the finer problem.
        halved: its mesh, or None if the step was halved.
        run: the finer run.
        solution: the finer run's Solution.
        objective: the difference of the optimal objectives.
        end: the difference of the shortest end times.
        design: the effect on the coarse design, or None unless the coarse solve has converged.
    """

    problem: Problem
    halved: Refined | None
    run: Run
    solution: Solution
    objective: float = 0.0
    end: float = 0.0
    design: DesignChange | None = None

    @property
    def factor(self) -> float:
        """The total error over the change that this halving makes: `2^p / (2^p - 1)` for a method of order p."""
        order = 2 if self.halved is None else self.problem.degree + 1
        return 2**order / (2**order - 1)

    @property
    def uncertainty(self) -> float:
        """This halving's part of the objective's uncertainty."""
        return abs(self.objective) + (0.0 if self.design is None else PEAK_SHARE * self.design.at_peaks)

    @property
    def on_design(self) -> DesignChange:
        """The `design`, where it is known to exist."""
        return cast(DesignChange, self.design)

    @property
    def state(self) -> float:
        """The largest change of the coarse design's state, or 0 if there is no such design."""
        return 0.0 if self.design is None else self.design.state


def design_change(run: Run, same_end: Run, halved: Refined | None) -> DesignChange:
    """Evaluate a run's design on a finer discretisation.

    Args:
        run: the coarse run.
        same_end: a run of the finer problem with the coarse end time, in which the design is evaluated.
        halved: the finer mesh, or None if only the time step differs.
    """
    model, grid, fields = same_end.model, run.model.grid, run.fields()
    fine_fields = design_fields(run, same_end, halved)
    step_ratio = model.grid.steps // grid.steps
    coarse_states, fine_states = at_step_ends(run.model, fields["state"]), at_step_ends(model, fine_fields["state"])
    fine_states = fine_states[step_ratio - 1 :: step_ratio]
    steps = range(len(coarse_states)) if halved is None else _sampled_steps(run.comm, grid, coarse_states)
    changes = (np.abs(fine_states[step] - on_refined(run, coarse_states[step], halved)) for step in steps)
    greatest = reduce(np.maximum, changes)
    at_peaks = 0.0 if halved is None else total(run.comm, peak_loads(same_end) @ greatest)
    violations = {} if model.settings.accuracy is None else violations_by_limit(model, fine_fields)
    return DesignChange(
        Readout.of(same_end, fine_fields, step_ratio).values, violations, largest(run.comm, greatest), at_peaks
    )


def _sampled_steps(comm: MPI.Comm, grid: StageGrid, states: Array) -> Array:
    """Return the rows of `states` to compare: in each case SAMPLED_TIMES even steps, and the steps of the extremes."""
    extremes = comm.allreduce(np.array([states.max(1, initial=-np.inf), -states.min(1, initial=np.inf)]), op=np.maximum)
    steps = [
        *np.linspace(0, grid.steps - 1, SAMPLED_TIMES).astype(int),
        *extremes.reshape(2, -1, grid.steps).argmax(axis=2),
    ]
    return np.unique([grid.steps * np.arange(len(grid.case_names)) + step for step in steps])


def _extrapolated(coarse: Array, fine: list[Array], changes: dict[str, HalvingChange]) -> tuple[Array, Array]:
    """Return some values extrapolated to zero cell size and time step, and what each halving changed.

    `fine` holds the values under each of the `changes`. One that is infinite on the coarse level, as is the margin of
    a bound that applies only on the finer steps, gets the finite one nearest to 0.
    """
    fine_values = np.array(fine)
    is_finite = np.isfinite(coarse) & np.isfinite(fine_values)
    differences = np.subtract(fine_values, coarse, out=np.zeros(fine_values.shape), where=is_finite)
    nearest = np.take_along_axis(fine_values, np.abs(fine_values).argmin(axis=0)[None], 0)[0]
    extrapolated = coarse + np.tensordot([change.factor for change in changes.values()], differences, 1)
    return np.where(np.isfinite(coarse), extrapolated, nearest), differences


def _extrapolated_readout(readout: Readout, changes: dict[str, HalvingChange]) -> tuple[Array, Array]:
    return _extrapolated(readout.values, [change.on_design.values for change in changes.values()], changes)


def worst_violation(run: Run, changes: dict[str, HalvingChange]) -> tuple[float, str]:
    """Return the greatest extrapolated violation of a limit, over its scale, and the halving that adds most to it."""
    readout = Readout.of(run, run.fields())
    values, differences = _extrapolated_readout(readout, changes)
    violations = -values[: readout.limits, 1] / np.maximum(readout.scales[: readout.limits], 1e-300)
    return float(violations.max()), list(changes)[differences[:, violations.argmax(), 1].argmin()]


def margins_for(run: Run, changes: dict[str, HalvingChange]) -> dict[str, Margins]:
    """Return, by key, the margins with which each limit should hold without the errors of the mesh and the step."""
    margins = {}
    for limit, (key, computed) in zip(run.model.limits, violations_by_limit(run.model, run.fields()).items()):
        true = _extrapolated(computed, [change.on_design.violations[key] for change in changes.values()], changes)[0]
        margins[key] = uniform_margins(limit, computed, true)
    return margins


def error_indicator(run: Run, solution: Solution, change: HalvingChange, accuracy: float) -> float:
    """Return the error that one halving shows, divided by the total error that a relative `accuracy` allows.

    The error is measured in the state for a simulation, in the end time for a shortest-time problem, and otherwise
    in the objective.
    """
    problem = run.model.problem
    if problem.is_simulation:
        return change.factor * change.state / (accuracy * (solution.state_max - solution.state_min) or 1e-300)
    if problem.time is not None and problem.time.shortest:
        return abs(change.end) / (accuracy * cast(float, solution.end))
    return change.uncertainty / (allowed_uncertainty(run, solution.objective, accuracy) or 1e-300)


def with_richardson_estimate(run: Run, solution: Solution, changes: dict[str, HalvingChange]) -> Solution:
    """Return the solution with its extrapolated estimate, margins and probes, and the message and warning for them.

    `changes` has the key "mesh", and for a time-dependent problem also "step". If the changes are too large, the
    solution gets no estimate, and a warning that says so.
    """
    problem = run.model.problem
    if sum(error_indicator(run, solution, change, MAX_TRUSTED_UNCERTAINTY) for change in changes.values()) > 1:
        return with_unknown_error(solution, "this mesh or this step is too coarse for the problem")

    def extrapolated(name: str) -> tuple[float, float]:
        """Return the "objective" or the "end" without the errors, and its uncertainty.

        The `solution` may have had its limits tightened since the changes were found, so they give the coarse value.
        """
        first, differences = changes["mesh"], [getattr(change, name) for change in changes.values()]
        coarse = getattr(first.solution, name) - getattr(first, name)
        return coarse + np.dot([change.factor for change in changes.values()], differences), sum(map(abs, differences))

    solution, state_violation, remark, warning = _with_estimated_rows(run, solution, changes)
    objective, errors = extrapolated("objective")[0], {}
    estimate = Estimate(
        float(max(objective, run.discrete.objective_floor)),
        sum(change.uncertainty for change in changes.values()) + abs(solution.gap or 0.0),
        state_violation,
        sum(change.factor * change.state for change in changes.values()),
    )
    for name, change in changes.items():
        errors[name] = change.factor * (change.state if problem.is_simulation else abs(change.objective))
    subject = f"the error{'s' * (len(changes) > 1)} of the {' and the '.join(changes)}"
    optimum = f"{estimate.objective:.6g} +- {estimate.uncertainty:.2g}"
    text = f"without {subject} the optimum is {with_unit(optimum, solution.wording.objective_unit)}"
    units = problem.units
    if problem.is_simulation:
        text = (
            f"the {units.words.state} is within about {units.text(estimate.state_error or 0.0, STATE, 2)} "
            f"of that without {subject}"
        )
    if len(changes) > 1:
        text += " (" + ", ".join(f"the {name}'s is {error:.2g}" for name, error in errors.items()) + ")"
    if problem.time is not None and problem.time.shortest and not problem.is_simulation:
        end, end_uncertainty = extrapolated("end")
        text += f", and the shortest time {end:.5g} +- {units.text(end_uncertainty + END_TIME_TOL * end, TIME, 2)}"
    level = replace(solution.levels[-1], estimated_objective=estimate.objective, uncertainty=estimate.uncertainty)
    return with_estimate(solution, text + remark, warning, estimate=estimate, levels=[level])


def _with_estimated_rows(
    run: Run, solution: Solution, changes: dict[str, HalvingChange]
) -> tuple[Solution, float, str, str]:
    """Give a solution's limits and probes their estimates, but for those whose order of convergence is in doubt.

    Returns:
        That solution; the greatest violation of a limit on the state, or 0; a remark on the quantities in doubt; and a
            warning on the limits that are broken or may be.
    """
    readout, jumps = Readout.of(run, run.fields()), rate_jumps(run)
    (values, differences), limits = _extrapolated_readout(readout, changes), slice(readout.limits)
    changed, magnitudes = np.abs(differences).sum(axis=0), np.abs(values[:, ::2]).max(axis=1)
    is_state, is_rate = np.transpose([(stated.is_state, stated.observable.of_rate) for stated in readout.stated])
    allowed = np.where(is_rate, RATE_CHANGE, UNRESOLVED_GROWTH) * np.maximum(
        magnitudes, NOTABLE_VIOLATION * readout.scales
    )
    in_doubt = ~is_state & (np.maximum(changed.max(axis=1), jumps) > allowed)
    uncertainties = np.append(changed[limits, 1], changed[readout.limits :].max(axis=1))
    uncertainties[in_doubt] = np.nan
    margins = values[limits, 1]
    is_broken = [
        is_notable(-margin / (scale or 1e-300), run.settings.accuracy)
        for margin, scale in zip(margins.tolist(), readout.scales[limits].tolist())
    ]
    solution = with_estimated_margins(solution, margins.tolist(), uncertainties[limits].tolist(), is_broken)
    solution = with_estimated_probes(
        solution, values[readout.limits :].tolist(), uncertainties[readout.limits :].tolist()
    )
    violated = [
        f"{readout.names[row]!r} by {run.model.problem.amount(-margins[row], readout.stated[row], 2)}"
        for row in np.flatnonzero(is_broken)
    ]
    warning = violation_warning(violated, simulated=run.model.problem.is_simulation)
    may_break = in_doubt[limits] & (readout.margins < np.maximum(DOUBT_FACTOR * changed[:, 1], jumps)[limits])
    if names := [repr(readout.names[row]) for row in np.flatnonzero(may_break)]:
        warning += ". And " if warning else WARNING
        warning += f"the real part may break {listed(names)}, which the estimate does not cover"
        warning += ": a rate is a mean over a step, and is greater just after a switch" * bool(
            is_rate[limits][may_break].any()
        )
    remark = doubt_remark([readout.names[row] for row in np.flatnonzero(in_doubt)])
    return solution, float(max(0.0, -margins[is_state[limits]].min())), remark, warning
