"""Explains to the user why a problem is infeasible."""

import math
from numbers import Real

import numpy as np

from alfire.discretisation.device_controls import DeviceControls
from alfire.discretisation.formulation import Formulation
from alfire.discretisation.model import Model
from alfire.discretisation.totals import Sizing
from alfire.result.reports import SolvedLimit
from alfire.solver.feasibility import Proof
from alfire.solver.verdict import Verdict
from alfire.statement.dimensions import STATE, TOTALS
from alfire.statement.units import Units
from alfire.studies.reporting.measures import state_excess
from alfire.studies.reporting.reports import joined_limit, limit_rows_by_stage
from alfire.support.causes import Cause, Termination
from alfire.support.parallel import gathered, largest, peak_position, total
from alfire.support.places import place_text
from alfire.support.wording import NAMED, listed, with_unit

# A limit or a total is named as a cause if its price times its gain exceeds this fraction of the sum of those products.
# A violation is listed if it exceeds this fraction of the proved one.
MIN_CONTRIBUTION = 1e-3
ROUNDS_TO_100_PERCENT = 0.995  # a fraction from this on would be printed as 100 %


def conflict(formulation: Formulation, verdict: Verdict) -> tuple[Termination, list[str]]:
    """Return the termination of an infeasible problem, and the names of the conflicting limits.

    The list may be empty, as when `Model.conflict` has the reason.
    """
    model = formulation.model
    if model.conflict:
        return Termination(Cause.CONFLICT, model.conflict), []
    if verdict.proof is None:
        text, names = _explain_data_conflict(model, verdict.checks["dirichlet"].value)
    else:
        text, names = _explain_proof(formulation, verdict, verdict.proof)
        text += _bounds_in_conflict(formulation, verdict.proof)
    return Termination(Cause.CONFLICT, text), names


def _bounds_in_conflict(formulation: Formulation, proof: Proof) -> str:
    """Return a sentence that names the devices' bounds on which a proof rests, or "" if there are none. Collective.

    Such a bound is reached by the best design, and moving it would change the proved violation.
    """
    controls, problem, control = formulation.model.controls, formulation.model.problem, formulation.discrete.control
    if not isinstance(controls, DeviceControls) or proof.switching is None:
        return ""
    slopes, u, lower, upper = (
        gathered(controls.comm, values)
        for values in (control.weights * proof.switching, proof.nearest.u, *control.bounds)
    )
    bounds, size = np.where(slopes > 0, lower, upper), np.abs(u).max() or 1.0
    matters = (np.abs(u - bounds) <= MIN_CONTRIBUTION * size) & (
        np.abs(slopes) * size > MIN_CONTRIBUTION * proof.excess / len(u)
    )
    matters &= (lower < upper) | (formulation.box is None)  # a device that was not selected has no such bound
    names: dict[str, dict[str, None]] = {}
    for unknown in np.flatnonzero(matters):
        for index in np.flatnonzero(controls.groups.of_device == unknown % controls.groups.count):
            value = problem.units.text(
                bounds[unknown] * formulation.scaling.control + 0.0, problem.devices[index].dimension
            )
            side = (
                "given strength"
                if lower[unknown] == upper[unknown]
                else "lower bound"
                if slopes[unknown] > 0
                else "upper bound"
            )
            names.setdefault(f"the {side} of {value}", {})[repr(problem.device_names[index])] = None
    parts = [f"{bound} on {listed(list(devices))}" for bound, devices in list(names.items())[:NAMED]]
    return f". The devices take part through {'; '.join(parts)}{'; and more' * (len(names) > NAMED)}" * bool(parts)


def _explain_data_conflict(model: Model, worst: float) -> tuple[str, list[str]]:
    """Explain an infeasibility that needed no solve, and return the names of the limits involved.

    Either a Dirichlet value violates a limit on the state by `worst`, or a lower limit exceeds an upper one by twice
    that amount.
    """
    comm, by_stage = model.comm, model.stages.split(model.fixed_excess)
    stage = int(largest(comm, np.flatnonzero([worst in excess for excess in by_stage])))
    data, is_worst = model.stages[stage].data, by_stage[stage] == worst
    where = peak_position(comm, by_stage[stage], data.points) + model.grid.where(stage)
    is_fixed = largest(comm, is_worst & data.fixed)
    middle = sum(model.stages.split(bound)[stage] for bound in model.data.state_bounds) if not is_fixed else 0.0
    values = data.fixed_state if is_fixed else middle / 2
    limits = [
        model.quantities[key]
        for key, (_, lower, upper) in data.limited.items()
        if stage in model.quantities[key].numbers and largest(comm, is_worst & ((values < lower) | (values > upper)))
    ]
    names = [limit.label for limit in limits]
    subject = listed(list(map(repr, names)))
    if not is_fixed:
        return (
            f"{subject} overlap: at {where} they would need easing by {model.problem.units.text(2 * worst, STATE)}",
            names,
        )
    if limits == model.limits[:1]:
        subject, names = model.problem.units.state_bound, []
    return f"a Dirichlet value breaks {subject} by {model.problem.units.text(worst, STATE)}, at {where}", names


def _explain_proof(formulation: Formulation, verdict: Verdict, proof: Proof) -> tuple[str, list[str]]:
    """Explain a proof of infeasibility, and return the names of the limits involved.

    The text names the limits and totals with significant multipliers, and the relaxation that the best iterate needs.
    """
    model, discrete, fields = formulation.model, formulation.discrete, formulation.fields(verdict.iterate)
    limits = [
        (joined_limit(model, limit, rows), limit.gain)
        for limit in model.limits
        for rows in limit_rows_by_stage(model, limit, fields)
    ]
    amounts = discrete.control.weights * verdict.iterate.u * discrete.scaling.effort
    totals = [
        (SolvedLimit(t.key, 0, 0, -t.violation(amounts), total(model.comm, np.abs(fields[t.key]))), t.gain)
        for t in model.totals
        if not isinstance(t, Sizing)
    ]
    min_weight = MIN_CONTRIBUTION * sum(row.price * gain for row, gain in limits + totals)
    blamed_limits, blamed_totals = (
        [row for row, gain in rows if row.price * gain > min_weight] for rows in (limits, totals)
    )
    total_names = [row.name for row in blamed_totals]
    if model.grid.count == 1 and all(row is limits[0][0] for row in blamed_limits):
        worst = _worst_violation(formulation, verdict, limits[0][0])
        return _explain_state_bounds(formulation, worst, proof, total_names, involves_bounds=bool(blamed_limits)), []
    noticeable = MIN_CONTRIBUTION * proof.excess * discrete.scaling.state
    relaxations = [
        f"{row.name!r} by "
        + with_unit(-row.margin, row.margin_unit or _unit_of_total(model, row.name), 4)
        + _case_and_time(row, model.problem.units)
        for row, gain in limits + totals
        if -row.margin > noticeable * gain
    ]
    subjects = [*(repr(row.name) for row in blamed_limits), *(_describe_total(model, name) for name in total_names)]
    proved_fraction = min(proof.excess / proof.violation(discrete), 1.0)
    needed = (
        "No smaller change would be enough"
        if proved_fraction >= ROUNDS_TO_100_PERCENT
        else f"One of them needs at least {proved_fraction:.0%} of that"
    )
    scope = f", for any control{limit}" if (limit := "".join(_scope(formulation, proof))) else ""
    text = f"{listed(subjects)} cannot {'all ' * (len(subjects) > 1)}be kept"
    text += f". It would be enough to ease {listed(relaxations)}"
    return f"{text}. {needed}{scope}", [row.name for row in blamed_limits]


def _worst_violation(formulation: Formulation, verdict: Verdict, state_bounds: SolvedLimit) -> tuple[float, str]:
    """Return the best iterate's greatest violation of the state bounds, and its place."""
    model = formulation.model
    if model.between_nodes(model.limits[0]) is not None and state_bounds.at is not None:
        return -state_bounds.margin, place_text(state_bounds.at, model.space.extent)
    excess = state_excess(formulation, verdict.iterate)
    return largest(model.comm, excess), peak_position(model.comm, excess, model.space.points)


def _explain_state_bounds(
    formulation: Formulation, worst: tuple[float, str], proof: Proof, totals: list[str], *, involves_bounds: bool
) -> str:
    """Explain a conflict among the state bounds and the `totals` of a single stage, and say where it is worst.

    `worst` is the `_worst_violation`. `involves_bounds` is false if only the totals have significant multipliers.
    """
    model, (excess, where), (near, effort) = formulation.model, worst, _scope(formulation, proof)
    units = model.problem.units
    broken = f"breaks {units.state_bound} by at least {units.text(proof.excess * formulation.scaling.state, STATE)}"
    subjects = [_describe_total(model, name) for name in totals]
    if not totals:
        best = f"The best one found breaks it by {units.text(excess, STATE)}, at {where}"
        return f"every admissible control{near}{effort} {broken}. {best}"
    if not involves_bounds:
        return f"no control within its bounds meets {' and '.join(subjects)}"
    fault = "is too small for" if totals == ["budget"] else "cannot be met within"
    proved = f"every admissible control{near} that meets this {broken}, most at {where}"
    return f"{' with '.join(subjects)} {fault} the {units.words.state} bounds: {proved}"


def _scope(formulation: Formulation, proof: Proof) -> tuple[str, str]:
    """Return the phrases that restrict a proof to nearby controls and to bounded effort. Each may be ""."""
    return (
        " near the best one found" * (not formulation.model.equation.linear),
        f" with an effort below {proof.effort * formulation.scaling.effort:.2g}" * (proof.effort < math.inf),
    )


def _describe_total(model: Model, name: str) -> str:
    """Return a phrase such as "the budget of 5". The value is left out unless it is one number for all cases."""
    values = {getattr(case.problem, name, None) for case in model.stages.cases}
    value = values.pop() if len(values) == 1 else None
    return f"the {name}" + (
        f" of {with_unit(float(value), _unit_of_total(model, name), 6)}" if isinstance(value, Real) else ""
    )


def _unit_of_total(model: Model, name: str) -> str:
    """Return the printed unit of a limit on the control alone, or "" for any other name."""
    return model.problem.units.symbol(TOTALS.get(name))


def _case_and_time(row: SolvedLimit, units: Units) -> str:
    """Return a parenthesis with the case and the time at which a limit is tightest, or "" if it has neither."""
    parts = [f"in the case {row.case!r}"] * (row.case is not None)
    parts += [] if row.time is None else [f"at {units.moment(row.time)}"]
    return f" (most {' '.join(parts)})" * bool(parts)
