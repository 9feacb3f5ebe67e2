"""Decides whether a run has converged, is infeasible, or neither, from the problem and the final fields alone.

Each test compares two quantities of one kind, so the solver's units drop out. A schedule may go on after the
verdict is "converged", but it has no way to bring that verdict about.
"""

from dataclasses import dataclass, replace

import numpy as np

from alfire.core.discrete import DiscreteProblem, Iterate
from alfire.core.scaling import Scaling
from alfire.core.terms import Term
from alfire.solver.certificate import Certificate, Gap
from alfire.solver.feasibility import LEAST_EXCESS, Proof, disprove
from alfire.solver.optimality import residuals
from alfire.statement.settings import Settings
from alfire.support import vectors
from alfire.support.errors import Breakdown
from alfire.support.parallel import Array, anywhere, largest, spread, total

# No relative tolerance can meet an optimum of 0. The objective counts as at least this share of the tracking term
# of a state that is off by the whole range of the target.
OBJECTIVE_FLOOR = 1e-6
SLOPED_FLOOR = 1e-3  # the same for goals that are no squares
# The paper's schedule and nonlinear equations end on the paper's test, which units can fool. So their gap must be
# within this many tolerances too.
SLACK = 100.0
# A control bound that allows this many times the effort in use gives no useful certificate.
USELESS_BOUND = 1e6
# Without one, the gap covers controls of up to this many times that effort.
NEARBY = 2.0


@dataclass(frozen=True)
class Check:
    """`value` may be as large as `allowed`. Both are in the user's units. `where` is largest at the worst row.

    The first rows are the vertices.
    """

    name: str
    value: float
    allowed: float
    where: Array | None = None

    @property
    def ratio(self) -> float:
        return 0.0 if self.value == 0 else self.value / self.allowed if self.allowed > 0 else np.inf

    @property
    def passed(self) -> bool:
        return abs(self.ratio) <= 1


@dataclass(frozen=True)
class Verdict:
    """On `iterate`. `gap` is among all admissible controls, and the check of that name among those up to `effort`.

    `impossibility` says why the equation's laws do not allow the state, if they do not.
    """

    status: str
    iterate: Iterate
    checks: dict[str, Check]
    gap: float = np.inf
    effort: float = np.inf
    proof: Proof | None = None
    impossibility: str = ""

    @property
    def stationary(self) -> bool:
        """Whether further steps would change nothing: it has converged, if only to a state that cannot be."""
        passed = all(check.passed for check in self.checks.values())
        return self.status == "converged" or (bool(self.impossibility) and passed)


def stopping_scaling(discrete: DiscreteProblem, settings: Settings) -> Scaling:
    """The paper's test is taken in the user's units under the paper's schedule, and else at unit size."""
    return discrete.scaling if settings.schedule == "paper" else Scaling()


def objective_size(discrete: DiscreteProblem, iterate: Iterate, objective: float | None = None) -> float:
    """Return the size against which errors of the objective are measured.

    A goal that is no square may be negative, or have any origin. It counts by at most the state's scale. A price on the
    greatest strength counts in full, as `beta` does.
    """
    objective = discrete.objective(iterate.y, iterate.u) if objective is None else objective
    if not discrete.linear_weight:
        return objective
    terms, scale = zip(discrete.terms, discrete.values(iterate.y, iterate.u)), discrete.state_scale(iterate.y)
    goals = [(term.cost(q) * _sees_state(term), term.slope * scale) for term, q in terms if term.slope]
    costs, wholes = np.transpose(goals)
    most = np.clip(np.abs(costs), SLOPED_FLOOR * wholes, wholes).sum()  # so that one's origin lends no other its scale
    return float(abs(objective - costs.sum()) + np.clip(abs(costs.sum()), SLOPED_FLOOR * wholes.sum(), most))


def _sees_state(term: Term) -> bool:
    """Return whether a term's rows depend on the state, and not on the controls alone."""
    return not term.rows.is_dense or anywhere(term.rows.comm, term.rows.matrix().nnz > 0)


def allowed_gap(discrete: DiscreteProblem, iterate: Iterate, tol: float, objective: float | None = None) -> float:
    """The tolerance times the objective. If the state is on target to the tolerance, the objective is as good as 0."""
    comm, scale, objective = (
        discrete.comm,
        discrete.state_scale(iterate.y),
        objective_size(discrete, iterate, objective),
    )
    volume, variation = discrete.quadratic_weight, min(spread(comm, discrete.target_range), scale)
    on_target = volume * np.square(tol * scale)
    return (
        on_target if objective <= on_target else tol * max(objective, OBJECTIVE_FLOOR * volume * np.square(variation))
    )


def judge(
    discrete: DiscreteProblem,
    iterate: Iterate,
    settings: Settings,
    *,
    exact_zeros: bool = True,
    given_control: bool = False,
) -> Verdict:
    """Return the verdict on an iterate.

    One without `exact_zeros` comes from the interior iteration, and is no answer however good it is. A `given_control`
    is the only admissible one, so it has no gap, and only its state is judged.
    """
    comm, scaling, tol = discrete.comm, discrete.scaling, settings.tol
    certified = discrete.equation.linear and settings.schedule == "fast"
    slack = 1.0 if certified else SLACK
    scale, allowed = discrete.state_scale(iterate.y), slack * allowed_gap(discrete, iterate, tol)
    unmet = discrete.equation.assembled(iterate.y) - discrete.load(iterate.u)
    effort = NEARBY * max(discrete.effort(iterate.u), discrete.stiffness * scale)
    gap = shown = Gap(0.0, np.zeros(0))
    if not given_control:
        certificate = Certificate(discrete, iterate, unmet)
        gap = certificate.gap()
        if gap.value > allowed and exact_zeros and discrete.equation.linear:
            gap = certificate.corrected_gap(allowed) or gap
        shown = gap
        if abs(gap.value) > allowed and _is_unbounded(discrete, effort, allowed):
            shown = certificate.gap_within(effort)
        del certificate
    state = _true_state(discrete, iterate, unmet, tol)
    excess = np.maximum(*(discrete.lengths(discrete.excess(y, iterate.u)) for y in (state, iterate.y)))
    tau_velocity = np.abs(state - iterate.y)
    shift = total(comm, discrete.observed @ ((state - iterate.y) * (0.5 * (state + iterate.y) - discrete.target)))
    shift += discrete.goals(state, iterate.u) - discrete.goals(iterate.y, iterate.u)
    checks = [
        Check("bound", largest(comm, excess) * scaling.state, slack * tol * scale * scaling.state, excess),
        Check(
            "equation", largest(comm, tau_velocity) * scaling.state, slack * tol * scale * scaling.state, tau_velocity
        ),
        Check("objective", shift * scaling.objective, allowed * scaling.objective, tau_velocity),
        Check("gap", shown.value * scaling.objective, allowed * scaling.objective, shown.parts),
    ]
    if not (certified or given_control):
        checks.append(Check("residual", residuals(discrete, iterate, stopping_scaling(discrete, settings)).total, tol))

    admissible = not anywhere(comm, iterate.u != vectors.clip(iterate.u, *discrete.control.bounds))
    converged = exact_zeros and admissible and all(check.passed for check in checks)
    impossibility = "" if discrete.equation.linear else discrete.equation.impossibility(iterate.y)
    if converged and impossibility:
        return Verdict("not_converged", iterate, {check.name: check for check in checks}, impossibility=impossibility)
    proof = None if converged or not checks[0].value else disprove(discrete, iterate, LEAST_EXCESS * tol * scale)
    if proof and iterate is not proof.nearest:
        iterate, gap = proof.nearest, Certificate(discrete, proof.nearest, 0 * unmet).gap()
    checks = [replace(check, where=None) for check in checks] if converged else checks  # only a failure is located
    return Verdict(
        "converged" if converged else "infeasible" if proof else "not_converged",
        iterate,
        {check.name: check for check in checks},
        gap.value * scaling.objective if discrete.equation.linear else np.inf,
        np.inf if shown is gap or proof else effort * scaling.effort,
        proof,
        impossibility,
    )


def judge_dirichlet(discrete: DiscreteProblem, excess: Array, tol: float) -> Verdict | None:
    """Infeasible at once, if the Dirichlet values exceed the state bounds by `excess`."""
    rest, worst = discrete.baseline(), largest(discrete.comm, excess)
    check = Check("dirichlet", worst, tol * min(discrete.state_scale(rest.y), 1.0) * discrete.scaling.state, excess)
    return None if check.passed else Verdict("infeasible", rest, {check.name: check})


def _true_state(discrete: DiscreteProblem, iterate: Iterate, unmet: Array, tol: float) -> Array:
    """The state of the iterate's control, by a solve of its own."""
    equation = discrete.equation
    try:
        if equation.linear:
            return iterate.y - equation.solver.correction(unmet)
        return equation.state_of(discrete.load(iterate.u), iterate.y)
    except Breakdown:
        # A nonlinear equation may be singular at its solution. Then only its residual can speak.
        met = total(discrete.comm, np.abs(unmet)) <= tol * max(discrete.effort(iterate.u), discrete.stiffness)
        return iterate.y + (0.0 if met and not equation.linear else np.inf)


def _is_unbounded(discrete: DiscreteProblem, effort: float, allowed: float) -> bool:
    """Whether neither its cost nor its bounds hold the control, so that rounding in the adjoint opens any gap."""
    control = discrete.control
    free = (control.beta * effort + control.alpha * effort**2 <= allowed) & (control.weights > 0)
    return anywhere(discrete.comm, free & (np.maximum(*map(np.abs, control.bounds)) > USELESS_BOUND * effort))
