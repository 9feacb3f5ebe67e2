"""A verdict in words."""

import math
from dataclasses import replace

import numpy as np

from alfire.core.discrete import Discrete
from alfire.discretisation.aims import Aim
from alfire.discretisation.controls import DeviceControls
from alfire.discretisation.discretisation import Discretisation
from alfire.solver.feasibility import Proof
from alfire.solver.verdict import Check, Verdict
from alfire.studies.reporting.reports import label, point_names, prices_of
from alfire.support.causes import Cause, Ending
from alfire.support.parallel import Array, gathered, largest, peak_position, total

FAILURES = {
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
BLAMED = 1e-3  # a limit or a total is a cause of infeasibility when it has this share of the proof's weight
NAMED = 6  # of the limits in a conflict, so many are named
# A looser tolerance is worth advising up to this.
LOOSEST_ADVICE = 1e-2


def conclusion(
    assembled: Discretisation, discrete: Discrete, verdict: Verdict, excess: Array, ended: Ending | None, tol: float
) -> tuple[Ending, list[str]]:
    """With the names of the limits that conflict. `excess` is the state's, at all own vertices."""
    if verdict.status == "infeasible":
        return _infeasible(assembled, discrete, verdict, excess)
    if verdict.status == "not_converged":
        return _undecided(assembled, discrete, verdict, ended, tol), []
    remarks = []
    if assembled.insulated is not None and assembled.insulated.loose.any():
        remarks.append("nothing fixes the state's constant, so its mean is as near to 0 as the bounds allow")
    if assembled.undershoots is not None:
        remarks += _undershoot_remarks(assembled, discrete, verdict, excess)
    return Ending(*_converged(assembled, verdict), tuple(remarks)), []


def _undershoot_remarks(assembled: Discretisation, discrete: Discrete, verdict: Verdict, excess: Array) -> list[str]:
    """Return a remark on the limits that gave way by clearly more than the tolerance, if any did."""
    assert assembled.undershoots is not None
    passed, least = [], 2 * verdict.checks["bound"].allowed
    if (worst := largest(assembled.comm, excess)) > least:
        where = peak_position(assembled.comm, np.asarray(excess), assembled.data.points)
        passed.append(f"a bound by {worst:.2g} at {where}")
    amounts = assembled.undershoots.passed(assembled.fields(discrete, verdict.iterate))
    for aim, amount in zip(assembled.undershoots.points, amounts):
        passed += [f"{label(aim.stated)!r} by {amount:.2g}"] * (amount > least)
    reason = "That was let pass as an undershoot of the scheme, where the mesh does not resolve the flow"
    return [f"the state passes {listed(passed)}. {reason}"] if passed else []


def schemes_disagree(conflict: Ending, *, keeps_verdict: bool) -> Ending:
    """Return the ending of a problem that has this `conflict` under SUPG, but a design under the upwind scheme.

    With `keeps_verdict` it stays infeasible, for a search that goes on from that verdict.
    """
    if keeps_verdict:
        return replace(conflict, remarks=(*conflict.remarks, "the upwind scheme finds a design on this mesh"))
    reason = (
        "this mesh does not decide whether the limits can be kept in so fast a flow. The upwind scheme, which smears "
        f"peaks, finds a design. Under the streamline scheme, which may undershoot, {conflict.text}"
    )
    return Ending(Cause.NO_DESIGN, reason, advice=UNRESOLVED_FLOW)


def held_by_undershoots(ending: Ending) -> Ending:
    """Return the ending of a design that keeps its limits, but for which they could not give way as far as wanted."""
    remark = "the scheme's undershoots may hold this design back, so a finer mesh may give a better one"
    return replace(ending, remarks=(*ending.remarks, remark))


def undershoots_unsettled(solves: int) -> Ending:
    """Return the ending of a problem whose design still changed with its undershoots after so many solves."""
    reason = f"after {solves} solves the design still passes a limit by more than the scheme's undershoot there"
    return Ending(Cause.STALLED, reason, advice=UNRESOLVED_FLOW)


def _converged(assembled: Discretisation, verdict: Verdict) -> tuple[Cause, str]:
    if assembled.problem._simulated:
        return Cause.SIMULATED, "solved for the given strengths"
    if not assembled.forms.linear:
        return Cause.STATIONARY, "converged to a stationary point, which need not be the global optimum"
    if verdict.effort < math.inf:
        return Cause.NO_USEFUL_GAP, (
            "converged without a useful gap, since the control has no cost and no bound. Shown instead: no control "
            f"with an effort of up to {verdict.effort:.3g} is better by more than "
            f"{max(verdict.checks['gap'].value, 0):.2g}"
        )
    return Cause.OPTIMAL, "converged"


def unbounded(assembled: Discretisation, ray: Array) -> str:
    """For controls that gain without end in the direction `ray`."""
    rising, falling = (largest(assembled.comm, sign * ray) for sign in (1, -1))
    side, key = "upper" if rising >= falling else "lower", "control"
    if isinstance(controls := assembled.controls, DeviceControls):
        number = int(
            np.flatnonzero(controls.groups == np.abs(gathered(assembled.comm, ray)).argmax() % len(controls.counts))[0]
        )
        key = assembled.problem.devices[number].key(number + 1)
    cure = "give that bound, or a budget, a greater beta, or a limit that stops it"
    return f"{key}.{side}: is missing, and the problem is unbounded: its goals gain without end; {cure}"


def _infeasible(
    assembled: Discretisation, discrete: Discrete, verdict: Verdict, excess: Array
) -> tuple[Ending, list[str]]:
    if assembled.conflict:
        return Ending(Cause.CONFLICT, assembled.conflict), []
    if verdict.proof is None:
        return _at_once(assembled, verdict.checks["dirichlet"].value)
    comm, proof, units, problem = assembled.comm, verdict.proof, discrete.units, assembled.problem
    fields, where = assembled.fields(discrete, verdict.iterate), peak_position(comm, excess, assembled.data.points)
    limits = [assembled.aims[limit._key] for limit in problem.all_limits] + assembled.totals
    weights = {aim: prices_of(assembled, aim, fields) * aim.gain for aim in limits}
    least = BLAMED * sum(total(comm, own) for own in weights.values())
    blamed = [aim for aim in limits if total(comm, weights[aim]) > least]
    totals = [f"the {aim.key} of {getattr(problem, aim.key):g}" for aim in blamed if aim in assembled.totals]
    scope, effort = _scope(discrete, proof)
    if any(aim not in [limits[0], *assembled.totals] for aim in blamed):
        names = [name for aim in blamed if aim not in assembled.totals for name in _names(aim, weights[aim] > least)]
        easings = [easing for aim in limits for easing in _easings(aim, fields, BLAMED * proof.excess * units.state)]
        return unkept([*map(repr, names), *totals], easings, discrete, proof), names
    broken = f"breaks a state bound by at least {proof.excess * units.state:.4g}"
    text = f"{scope}{effort} {broken}. The best one found breaks it by {largest(comm, excess):.4g}, at {where}"
    if totals and limits[0] not in blamed:
        text = f"no control within its bounds meets {' and '.join(totals)}"
    elif totals:
        fault = "is too small for" if [aim.key for aim in blamed[1:]] == ["budget"] else "cannot be met within"
        text = f"{' with '.join(totals)} {fault} the state bounds: {scope} that meets this {broken}, most at {where}"
    return Ending(Cause.CONFLICT, text), []


def unkept(subjects: list[str], easings: list[str], discrete: Discrete, proof: Proof) -> Ending:
    """The limits and totals that conflict, and the easing that the best iterate needs."""
    share = min(proof.excess / proof.violation(discrete), 1.0)
    return Ending(
        Cause.CONFLICT,
        f"{listed(subjects)} cannot {'all ' * (len(subjects) > 1)}be kept. It would do to ease {listed(easings)}; "
        f"{''.join(_scope(discrete, proof))} needs {share:.0%} of that or more for one of them",
    )


def _scope(discrete: Discrete, proof: Proof) -> tuple[str, str]:
    """The controls that a proof speaks of, and the effort up to which it does."""
    return (
        "every admissible control" + " near the best one found" * (not discrete.equation.linear),
        f" with an effort below {proof.effort * discrete.units.effort:.2g}" * (proof.effort < math.inf),
    )


def _names(aim: Aim, chosen: Array) -> list[str]:
    """Of an entry, or of its `chosen` points."""
    names = point_names(aim)
    return [name for name, own in zip(names, gathered(aim.comm, chosen)) if own] if names else [label(aim.stated)]


def _easings(aim: Aim, fields: dict[str, Array], least: float) -> list[str]:
    """For the rows that are broken by more than `least`, in the state's units."""
    beyond = aim.beyond(aim.values(fields))
    names, amounts = point_names(aim), [aim.excess(*beyond)]
    amounts = gathered(aim.comm, np.maximum(*beyond)).tolist() if names else amounts
    return [
        f"{name!r} by {amount:.4g}"
        for name, amount in zip(names or [label(aim.stated)], amounts)
        if amount > least * aim.gain
    ]


def listed(items: list[str]) -> str:
    items = items if len(items) <= NAMED + 1 else [*items[:NAMED], f"{len(items) - NAMED} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def _at_once(assembled: Discretisation, worst: float) -> tuple[Ending, list[str]]:
    """The limits on the state leave no room, between them or at a Dirichlet value."""
    data, comm, excess = assembled.data, assembled.comm, assembled.fixed_excess
    there, where = excess == worst, peak_position(comm, excess, data.points)
    fixed = largest(comm, there & data.fixed)
    values = data.fixed_state if fixed else sum(data.state_bounds) / 2
    keys = [
        key for key, (_, low, high) in data.limited.items() if largest(comm, there & ((values < low) | (values > high)))
    ]
    names = [label(assembled.aims[key].stated) for key in keys]
    if not fixed:
        return Ending(
            Cause.CONFLICT,
            f"{listed(list(map(repr, names)))} overlap: at {where} they would need easing by {2 * worst:.4g}",
        ), names
    subject = "a state bound" if keys == ["state_bounds"] else listed(list(map(repr, names)))
    text = f"a Dirichlet value breaks {subject} by {worst:.4g}, at {where}"
    return Ending(Cause.CONFLICT, text), names * (keys != ["state_bounds"])


def _undecided(
    assembled: Discretisation, discrete: Discrete, verdict: Verdict, ended: Ending | None, tol: float
) -> Ending:
    if assembled.failure:
        return Ending(Cause.NO_STATE, assembled.failure)
    if verdict.stationary:
        advice = "Check the signs and the units of the sources, or keep the state in range with a bound"
        text = f"the optimum of the equations cannot be real: {verdict.impossibility}"
        return Ending(Cause.IMPOSSIBLE_STATE, text, advice=advice)
    ended, failed = ended or Ending(Cause.STALLED, ""), [check for check in verdict.checks.values() if not check.passed]
    texts = {check.name: _failure(assembled, discrete, check) for check in failed}
    parts = [texts.pop("bound", ""), verdict.impossibility, ended.reason, *texts.values()]
    return Ending(ended.cause, "; ".join(filter(None, parts)), advice=ADVICE.get(ended.cause) or _advice(failed, tol))


def _failure(assembled: Discretisation, discrete: Discrete, check: Check) -> str:
    comm, subject, place, gain = assembled.comm, "the state breaks a bound", "", 1.0
    if check.where is not None:
        where = np.nan_to_num(check.where)
        worst = largest(comm, where[discrete.parts[0]])
        place = " at " + peak_position(comm, where[discrete.parts[0]], assembled.data.points[assembled.free])
        for aim, parts in assembled.by_aim(discrete, where).items():
            if (own := largest(comm, np.concatenate(parts))) > worst:
                worst, place = own, f" in {label(aim.stated)!r}" * (check.name != "bound")
                subject, gain = f"{label(aim.stated)!r} is broken", aim.gain if check.name == "bound" else 1.0
    value, allowed = f"{check.value * gain:.3g}", f"{check.allowed * gain:.2g}"
    return FAILURES[check.name].format(subject=subject, value=value, allowed=allowed, place=place)


def _advice(failed: list[Check], tol: float) -> str:
    needed = tol * max((abs(check.ratio) for check in failed), default=10.0)
    if needed < LOOSEST_ADVICE:
        return f"Try a tolerance of {10.0 ** math.ceil(math.log10(needed)):g}, which this iterate meets"
    if failed[0].name == "bound":
        return "The bounds may conflict there: try looser state bounds, or more control near that place"
    return "Try finite control bounds or a small alpha, and look there for cells or coefficients of extreme size"
