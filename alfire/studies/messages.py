"""A verdict in words."""

import math

import numpy as np

from alfire.discretisation.discrete import Discrete
from alfire.discretisation.discretisation import Discretisation
from alfire.solver.verdict import Check, Verdict
from alfire.support.parallel import Array, largest, peak_position, total

FAILURES = {
    "bound": "the state breaks a bound by {value} at {place}, where {allowed} is allowed",
    "equation": "the state is {value} from that of its control at {place}, where {allowed} is allowed",
    "objective": "the control's own state moves the objective by {value}, most at {place}, where {allowed} is allowed",
    "gap": "the gap is {value}, most of all at {place}, where {allowed} is allowed",
    "residual": "the KKT residual is {value}, where {allowed} is allowed",
}
BLAMED = 1e-3  # a total is a cause of infeasibility when it has this share of the proof's weight
NO_USEFUL_GAP = "without a useful gap"
# A looser tolerance is worth advising up to this.
LOOSEST_ADVICE = 1e-2


def message(
    assembled: Discretisation, discrete: Discrete, verdict: Verdict, excess: Array, cause: str, tol: float
) -> str:
    """`excess` is the state's, at all own vertices. `cause` says why the run ended."""
    if verdict.status == "infeasible":
        return "infeasible: " + _infeasible(assembled, discrete, verdict, excess)
    if verdict.status == "not_converged":
        return "not converged: " + _undecided(assembled, verdict, cause, tol)
    remarks, worst = [_converged(assembled, verdict)], largest(assembled.comm, excess)
    if assembled.insulated is not None and assembled.insulated.loose.any():
        remarks.append("nothing fixes the state's constant, so its mean is as near to 0 as the bounds allow")
    if assembled.undershoots is not None and worst > 2 * verdict.checks["bound"].allowed:
        where = peak_position(assembled.comm, excess, assembled.data.points)
        remarks.append(
            f"the state passes a bound by {worst:.2g} at {where}. That was let pass as an undershoot of the scheme, "
            "where the mesh does not resolve the flow"
        )
    return "; ".join(remarks)


def _converged(assembled: Discretisation, verdict: Verdict) -> str:
    if not assembled.forms.linear:
        return "converged to a stationary point, which need not be the global optimum"
    if verdict.effort < math.inf:
        return (
            f"converged {NO_USEFUL_GAP}, since the control has no cost and no bound. Shown instead: no control "
            f"with an effort of up to {verdict.effort:.3g} is better by more than "
            f"{max(verdict.checks['gap'].value, 0):.2g}"
        )
    return "converged"


def _infeasible(assembled: Discretisation, discrete: Discrete, verdict: Verdict, excess: Array) -> str:
    comm, points, proof, equation = assembled.comm, assembled.data.points, verdict.proof, assembled.equation
    if assembled.conflict:
        return assembled.conflict
    if proof is None:
        where = peak_position(comm, assembled.fixed_excess, points)
        return f"a Dirichlet value breaks a state bound by {verdict.checks['dirichlet'].value:.4g}, at {where}"
    scope = "every admissible control" + " near the best one found" * (not equation.linear)
    # The totals that have a part in the proof.
    weights, problem = discrete.mass * np.abs(verdict.iterate.nu), assembled.problem
    shares = discrete.sums.of(weights) / total(comm, weights)
    named = [
        f"the {name} of {getattr(problem, name):g}" for name, share in zip(discrete.totals, shares) if share > BLAMED
    ]
    if named and shares.sum() > 1 - BLAMED:
        return f"no control within its bounds meets {' and '.join(named)}"
    if named:
        fault = "is too small for" if len(named) == 1 and "budget" in named[0] else "cannot be met within"
        bound = f"{scope} that meets this breaks a state bound by at least {proof.excess * equation.state_unit:.4g}"
        return (
            f"{' with '.join(named)} {fault} the state bounds: {bound}, most at {peak_position(comm, excess, points)}"
        )
    if proof.effort < math.inf:
        scope += f" with an effort below {proof.effort * equation.row_unit:.2g}"
    return (
        f"{scope} breaks a state bound by at least {proof.excess * equation.state_unit:.4g}. "
        f"The best one found breaks it by {largest(comm, excess):.4g}, at {peak_position(comm, excess, points)}"
    )


def _undecided(assembled: Discretisation, verdict: Verdict, cause: str, tol: float) -> str:
    if assembled.failure:
        return cause
    if verdict.stationary:
        advice = "Check the signs and the units of the sources, or keep the state in range with a bound"
        return f"the optimum of the equations cannot be real: {verdict.impossibility}. {advice}"
    failed = [check for check in verdict.checks.values() if not check.passed]
    texts = {check.name: _failure(assembled, check) for check in failed}
    broken = [texts.pop("bound")] if "bound" in texts else []
    return (
        "; ".join(filter(None, [*broken, verdict.impossibility, cause, *texts.values()]))
        + ". "
        + _advice(failed, cause, tol)
    )


def _failure(assembled: Discretisation, check: Check) -> str:
    points = assembled.data.points[assembled.free]
    place, extras = "", assembled.extras
    if check.where is not None:
        where = np.nan_to_num(check.where)
        head, ends = extras.tail.head(where), extras.tail.of(where)
        place = peak_position(assembled.comm, head, points)
        if ends.max(initial=0) > largest(assembled.comm, head):
            place = [*(f"device {n + 1}" for n in range(extras.devices)), *(f"the {name}" for name in extras.totals)][
                ends.argmax()
            ]
    return FAILURES[check.name].format(value=f"{check.value:.3g}", allowed=f"{check.allowed:.2g}", place=place)


def _advice(failed: list[Check], cause: str, tol: float) -> str:
    if cause.startswith(("interrupted", "the run had not finished")):
        return "Resume it from its checkpoint"
    if "of memory" in cause:
        return "Resume it on more machines or a larger one, or use a coarser mesh"
    if cause.startswith("the limit"):
        return "Allow more steps, or resume it"
    needed = tol * max((abs(check.ratio) for check in failed), default=10.0)
    if needed < LOOSEST_ADVICE:
        return f"Try a tolerance of {10.0 ** math.ceil(math.log10(needed)):g}, which this iterate meets"
    if failed[0].name == "bound":
        return "The bounds may conflict there: try looser state bounds, or more control near that place"
    return "Try finite control bounds or a small alpha, and look there for cells or coefficients of extreme size"
