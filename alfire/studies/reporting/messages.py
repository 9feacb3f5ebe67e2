"""Turns the solver's verdict into a termination cause, a message and advice for the user."""

import math
from dataclasses import replace

import numpy as np

from alfire.discretisation.device_controls import DeviceControls
from alfire.discretisation.formulation import Formulation
from alfire.discretisation.model import Model
from alfire.solver.verdict import Check, Verdict
from alfire.statement.dimensions import STATE
from alfire.studies.reporting.conflicts import conflict
from alfire.studies.reporting.measures import state_excess
from alfire.support import vectors
from alfire.support.causes import Cause, Termination
from alfire.support.parallel import Array, gathered, largest, peak_position
from alfire.support.wording import listed

FAILURE_TEMPLATES = {
    "bound": "{subject} by {value}{place}, where {allowed} is allowed",
    "equation": "the state is {value} from that of its control{place}, where {allowed} is allowed",
    "objective": "the control's own state moves the objective by {value}, most{place}, where {allowed} is allowed",
    "gap": "the gap is {value}, most of all{place}, where {allowed} is allowed",
    "residual": "the KKT residual is {value}, where {allowed} is allowed",
}
ADVICE = {
    **dict.fromkeys([Cause.INTERRUPTED, Cause.UNFINISHED], "Resume it from its checkpoint"),
    Cause.NO_ROOM: "Resume it on more machines or a larger one, or use a coarser mesh",
    Cause.STEP_LIMIT: "Allow more steps, or resume it",
}
UNRESOLVED_FLOW = 'Use a finer mesh, or set equation.stabilise = "upwind"'
# A looser tolerance is advised only if the iterate meets one below this.
MAX_ADVISED_TOL = 1e-2
# If no check has failed, the advised tolerance is this multiple of the current one.
DEFAULT_TOL_INCREASE = 10.0
# A tolerated undershoot is mentioned only if it exceeds this multiple of the violation that the tolerance allows.
NOTABLE_UNDERSHOOT = 2


def conclusion(
    formulation: Formulation, verdict: Verdict, stop: Termination | None, tol: float
) -> tuple[Termination, list[str]]:
    """Return a solve's termination, and the names of any conflicting limits. `stop` is why the iteration ended."""
    model = formulation.model
    if verdict.status == "infeasible":
        return conflict(formulation, verdict)
    if verdict.status == "not_converged":
        return _not_converged(formulation, verdict, stop, tol), []
    remarks = []
    if model.insulated is not None and model.insulated.has_free_constant.any():
        remarks.append("nothing fixes the state's constant, so its mean is as near to 0 as the bounds allow")
    if model.undershoots is not None:
        remarks += _undershoot_remarks(formulation, verdict)
    return Termination(*_converged(model, verdict), tuple(remarks)), []


def _undershoot_remarks(formulation: Formulation, verdict: Verdict) -> list[str]:
    """Return a remark on the limits that undershoots violate by clearly more than the tolerance, if there are any."""
    model, excess = formulation.model, state_excess(formulation, verdict.iterate)
    assert model.undershoots is not None
    violated, threshold = [], NOTABLE_UNDERSHOOT * verdict.checks["bound"].allowed
    if (worst := largest(model.comm, excess)) > threshold:
        where = peak_position(model.comm, vectors.dense(excess), model.data.points)
        violated.append(f"a bound by {model.problem.units.text(worst, STATE, 2)} at {where}")
    amounts = model.undershoots.used_point_allowances(formulation.fields(verdict.iterate))
    for quantity, amount in zip(model.undershoots.points, amounts):
        violated += [f"{quantity.label!r} by {model.problem.amount(amount, quantity.stated, 2)}"] * (amount > threshold)
    reason = "That is tolerated as an undershoot of the scheme, where the mesh does not resolve the flow"
    return [f"the {model.problem.units.words.state} breaks {listed(violated)}. {reason}"] if violated else []


def schemes_disagree(under_supg: Termination, *, keeps_verdict: bool) -> Termination:
    """Return the termination of a problem that is infeasible under SUPG, but has a design under the upwind scheme.

    With `keeps_verdict` the problem stays infeasible and only gets a remark, for a search that continues from that
    verdict.
    """
    if keeps_verdict:
        return replace(under_supg, remarks=(*under_supg.remarks, "the upwind scheme finds a design on this mesh"))
    reason = (
        "this mesh does not decide whether the limits can be kept in so fast a flow. The upwind scheme, which smears "
        f"peaks, finds a design. Under the streamline scheme, which may undershoot, {under_supg.text}"
    )
    return Termination(Cause.NO_DESIGN, reason, advice=UNRESOLVED_FLOW)


def held_by_undershoots(termination: Termination) -> Termination:
    """Add a remark that the design may be suboptimal, because its limits could not be relaxed as far as wanted."""
    remark = "the scheme's undershoots may hold this design back, so a finer mesh may give a better one"
    return replace(termination, remarks=(*termination.remarks, remark))


def undershoots_unsettled(solves: int) -> Termination:
    """Return the termination of a problem whose undershoot allowances have not settled after `solves` solves."""
    reason = f"after {solves} solves the design still breaks a limit by more than the scheme's undershoot there"
    return Termination(Cause.STALLED, reason, advice=UNRESOLVED_FLOW)


def _converged(model: Model, verdict: Verdict) -> tuple[Cause, str]:
    """Return the cause and the message of a converged solve."""
    if model.problem.is_simulation:
        return Cause.SIMULATED, "solved for the given strengths"
    if not model.equation.linear:
        return Cause.STATIONARY, "converged to a stationary point, which need not be the global optimum"
    if verdict.effort < math.inf:
        return Cause.NO_USEFUL_GAP, (
            "converged without a useful gap, since the control has no cost and no bound. Shown instead: no control "
            f"with an effort of up to {verdict.effort:.3g} is better by more than "
            f"{max(verdict.checks['gap'].value, 0):.2g}"
        )
    return Cause.OPTIMAL, "converged"


def unbounded(model: Model, ray: Array) -> str:
    """Return the error message for an objective that decreases without bound along the control direction `ray`."""
    rising, falling = (largest(model.comm, sign * ray) for sign in (1, -1))
    side, key = "upper" if rising >= falling else "lower", "control"
    if isinstance(controls := model.controls, DeviceControls):
        key = controls.groups.key(int(np.abs(gathered(model.comm, ray)).argmax()) % controls.groups.count)
    remedy = "give that bound, or a budget, a greater beta, or a limit that stops it"
    return f"{key}.{side}: is missing, and the problem is unbounded: its goals gain without end; {remedy}"


def _not_converged(formulation: Formulation, verdict: Verdict, stop: Termination | None, tol: float) -> Termination:
    """Return the termination of a solve that has not converged. Its message lists the failed checks, a bound first."""
    model = formulation.model
    if model.failure:
        return Termination(Cause.NO_STATE, model.failure)
    if verdict.instability:
        which = "that was found" if model.problem.is_simulation else "that was found to keep the limits"
        advice = "No constant strengths hold the body there: ease the limits, or state the problem in time"
        text = f"the only steady state {which} {verdict.instability}"
        return Termination(Cause.UNSTABLE, text, advice=advice * (not model.problem.is_simulation))
    if verdict.stationary:
        advice = "Check the signs and the units of the sources, or keep the state in range with a bound"
        text = f"the optimum of the equations cannot be real: {verdict.impossibility}"
        return Termination(Cause.IMPOSSIBLE_STATE, text, advice=advice)
    stop = stop or Termination(Cause.STALLED, "")
    if stop.advice:  # the iteration knows why it ended, so the other checks would only mislead
        bound = verdict.checks["bound"]
        broken = [] if bound.passed else [_describe_failure(formulation, bound)]
        return replace(stop, reason="; ".join([*broken, stop.reason]))
    failed = [check for check in verdict.checks.values() if not check.passed]
    texts = {check.name: _describe_failure(formulation, check) for check in failed}
    parts = [texts.pop("bound", ""), verdict.impossibility, stop.reason, *texts.values()]
    return Termination(
        stop.cause, "; ".join(filter(None, parts)), advice=ADVICE.get(stop.cause) or _advice(failed, tol)
    )


def _describe_failure(formulation: Formulation, check: Check) -> str:
    """Describe a failed check: its value, the allowed value, and the place or quantity that contributes most."""
    model, discrete = formulation.model, formulation.discrete
    comm, units, place, gain = model.comm, model.problem.units, "", 1.0
    subject, dimension = (
        f"the {units.words.state} breaks a bound",
        STATE if check.name in ("bound", "equation") else None,
    )
    if check.where is not None:
        where = np.nan_to_num(vectors.dense(check.where))
        worst = largest(comm, where[discrete.parts[0]])
        place = " at " + peak_position(
            comm, where[discrete.parts[0]], model.data.points[vectors.dense(model.data.free)]
        )
        for quantity, values in formulation.by_owner(where).items():
            if (quantity_worst := largest(comm, values)) > worst:
                worst, place = quantity_worst, f" in {quantity.label!r}" * (check.name != "bound")
                subject, gain = f"{quantity.label!r} is broken", quantity.gain if check.name == "bound" else 1.0
                stated = getattr(quantity, "stated", None) if check.name == "bound" else None
                dimension = stated and stated.dimension and stated.dimension.difference
    value, allowed = units.text(check.value * gain, dimension, 3), units.text(check.allowed * gain, dimension, 2)
    return FAILURE_TEMPLATES[check.name].format(subject=subject, value=value, allowed=allowed, place=place)


def _advice(failed: list[Check], tol: float) -> str:
    """Return advice for the failed checks: a tolerance that the iterate meets, or else a change to the problem."""
    needed = tol * max((abs(check.ratio) for check in failed), default=DEFAULT_TOL_INCREASE)
    if needed < MAX_ADVISED_TOL:
        return f"Try a tolerance of {10.0 ** math.ceil(math.log10(needed)):g}, which this iterate meets"
    if failed and failed[0].name == "bound":
        return "The bounds may conflict there: try looser state bounds, or more control near that place"
    return "Try finite control bounds or a small alpha, and look there for cells or coefficients of extreme size"
