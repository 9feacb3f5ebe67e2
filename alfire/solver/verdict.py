"""Decides whether a run has converged, is infeasible, or neither, from the problem and the final fields alone.

Each check compares two quantities of the same dimension, so the solver's scaling cancels. A schedule may continue after
the verdict is "converged", but it cannot influence the verdict.

"The paper" is Karl and Pörner's. Its schedule is in `schedules/paper.py`, and its stopping test in `optimality.py`.
"""

from dataclasses import dataclass, replace

import numpy as np

from alfire.core.discrete import DiscreteProblem, Iterate
from alfire.core.scaling import Scaling
from alfire.core.terms import Term
from alfire.solver.certificate import Certificate, Gap
from alfire.solver.feasibility import LEAST_EXCESS, Proof, prove_infeasible
from alfire.solver.optimality import residuals
from alfire.statement.settings import Settings
from alfire.support import vectors
from alfire.support.errors import Breakdown, NoState
from alfire.support.parallel import Array, anywhere, largest, spread, total

# No relative tolerance can be met at an optimum of 0. So the objective counts as at least this fraction of the tracking
# term of a state that is off by the target's whole range.
OBJECTIVE_FLOOR = 1e-6
LINEAR_GOAL_FLOOR = 1e-3  # the corresponding floor for goals that are not quadratic
# The paper's schedule and nonlinear equations stop on the paper's test, which depends on the units. So they must also
# pass the other checks, with the tolerance multiplied by this factor.
UNCERTIFIED_FACTOR = 100.0
# A control bound above this multiple of the effort in use gives no useful certificate.
USELESS_BOUND = 1e6
# Without a useful certificate, the gap covers the controls of up to this multiple of the effort in use.
NEARBY_EFFORT = 2.0
NEGLIGIBLE_GAP = 0.01  # below this fraction of the allowed gap, no other dual point is tried for a smaller one


@dataclass(frozen=True)
class Check:
    """One convergence check, which passes if `|value| <= allowed`.

    Attributes:
        name: "bound", "equation", "objective", "gap", "residual" or "dirichlet".
        value, allowed: the measured error and its tolerance, in the user's units.
        where: an indicator over the local rows that is largest at the worst one. The first rows are the vertices.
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
    """The outcome of the convergence checks on an iterate.

    Attributes:
        status: "converged", "infeasible" or "not_converged".
        iterate: the iterate that was judged or, with a `proof`, the one of smallest violation.
        checks: the checks, by name.
        gap: the duality gap among all admissible controls, in the user's units. Infinite for a nonlinear equation.
        effort: the check "gap" covers the controls of up to this L1 norm, in the user's units.
        proof: the certificate of infeasibility, if there is one.
        impossibility: why the state is unphysical under the equation's laws, or "" if it is not.
        is_surely_impossible: whether that holds for the control's own state too, from an independent solve.
        instability: why the body would not settle in this steady state, or "". Only a stationary iterate is tested.
    """

    status: str
    iterate: Iterate
    checks: dict[str, Check]
    gap: float = np.inf
    effort: float = np.inf
    proof: Proof | None = None
    impossibility: str = ""
    is_surely_impossible: bool = False
    instability: str = ""

    @property
    def stationary(self) -> bool:
        """Whether further steps would change nothing: the iteration has converged, if only to an unphysical state.

        Such a state need not be accurate, if the accurate one is unphysical too.
        """
        waived = "equation" if self.is_surely_impossible else None
        passed = all(check.passed or name == waived for name, check in self.checks.items())
        return self.status == "converged" or (bool(self.impossibility or self.instability) and passed)

    @property
    def is_decided(self) -> bool:
        """Whether the iterate is stationary, or proves the problem infeasible."""
        return self.stationary or self.status == "infeasible"


def stopping_scaling(discrete: DiscreteProblem, settings: Settings) -> Scaling:
    """Return the units of the paper's stopping test: the user's under the paper's schedule, else nondimensional."""
    return discrete.scaling if settings.schedule == "paper" else Scaling()


def objective_size(discrete: DiscreteProblem, iterate: Iterate, objective: float | None = None) -> float:
    """Return the size against which errors of the objective are measured.

    A goal that is not quadratic may be negative or have an arbitrary offset. So it counts for at most its change over
    the state's scale. A cost on the peak strength counts in full, as the L1 cost does. Pass `objective` if it is
    already known.
    """
    objective = discrete.objective(iterate.y, iterate.u) if objective is None else objective
    if not discrete.linear_weight:
        return objective
    terms, scale = zip(discrete.terms, discrete.values(iterate.y, iterate.u)), discrete.state_scale(iterate.y)
    goals = [(term.cost(q) * _depends_on_state(term), term.slope * scale) for term, q in terms if term.slope]
    costs, full_scales = np.transpose(goals)
    # Each goal is clipped separately, so that a large offset in one cannot claim the scale of another.
    ceiling = np.clip(np.abs(costs), LINEAR_GOAL_FLOOR * full_scales, full_scales).sum()
    return float(
        abs(objective - costs.sum()) + np.clip(abs(costs.sum()), LINEAR_GOAL_FLOOR * full_scales.sum(), ceiling)
    )


def _depends_on_state(term: Term) -> bool:
    """Return whether a term's rows depend on the state, and not on the controls alone."""
    return not term.rows.is_dense or anywhere(term.rows.comm, term.rows.matrix().nnz > 0)


def allowed_gap(discrete: DiscreteProblem, iterate: Iterate, tol: float, objective: float | None = None) -> float:
    """Return the largest duality gap that counts as converged: `tol` times the size of the objective.

    If the state is on target to within the tolerance, the objective is effectively 0, and any gap below the tracking
    term of such a state is allowed.
    """
    comm, scale = discrete.comm, discrete.state_scale(iterate.y)
    objective = objective_size(discrete, iterate, objective)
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
    """Run the convergence checks on an iterate, and try to prove infeasibility if they fail. Collective.

    Args:
        discrete: the problem.
        iterate: the point to judge.
        settings: gives the tolerance and the schedule.
        exact_zeros: False for an unrounded interior iterate, which never counts as converged, however accurate it is.
        given_control: whether the control is the only admissible one. Then there is no gap, and only the state is
            checked.
    """
    comm, scaling, tol = discrete.comm, discrete.scaling, settings.tol
    certified = discrete.equation.linear and settings.schedule == "fast"
    tolerance_factor = 1.0 if certified else UNCERTIFIED_FACTOR
    scale, allowed = discrete.state_scale(iterate.y), tolerance_factor * allowed_gap(discrete, iterate, tol)
    state_residual = discrete.equation.assembled(iterate.y) - discrete.load(iterate.u)
    effort = NEARBY_EFFORT * max(discrete.effort(iterate.u), discrete.stiffness * scale)
    gap = checked_gap = Gap(0.0, np.zeros(0))
    if not given_control:
        certificate = Certificate(discrete, iterate, state_residual)
        gap = certificate.gap(NEGLIGIBLE_GAP * allowed)
        if gap.value > allowed and exact_zeros and discrete.equation.linear:
            gap = certificate.corrected_gap(allowed) or gap
        checked_gap = gap
        if abs(gap.value) > allowed and _is_unbounded(discrete, effort, allowed):
            checked_gap = certificate.gap_within(effort)
        del certificate
    state = _true_state(discrete, iterate, state_residual, tol)
    excess = np.maximum(*(discrete.lengths(discrete.excess(y, iterate.u)) for y in (state, iterate.y)))
    state_error = np.abs(state - iterate.y)
    objective_error = total(
        comm, discrete.observed @ ((state - iterate.y) * (0.5 * (state + iterate.y) - discrete.target))
    )
    objective_error += discrete.goals(state, iterate.u) - discrete.goals(iterate.y, iterate.u)
    checks = [
        Check("bound", largest(comm, excess) * scaling.state, tolerance_factor * tol * scale * scaling.state, excess),
        Check(
            "equation",
            largest(comm, state_error) * scaling.state,
            tolerance_factor * tol * scale * scaling.state,
            state_error,
        ),
        Check("objective", objective_error * scaling.objective, allowed * scaling.objective, state_error),
        Check("gap", checked_gap.value * scaling.objective, allowed * scaling.objective, checked_gap.parts),
    ]
    if not (certified or given_control):
        checks.append(Check("residual", residuals(discrete, iterate, stopping_scaling(discrete, settings)).total, tol))

    admissible = not anywhere(comm, iterate.u != vectors.clip(iterate.u, *discrete.control.bounds))
    converged = exact_zeros and admissible and all(check.passed for check in checks)
    impossibility = "" if discrete.equation.linear else discrete.equation.law_violation(iterate.y)
    if converged and not discrete.equation.linear:
        instability = "" if impossibility else _instability(discrete, iterate, tolerance_factor * tol, given_control)
        if impossibility or instability:
            by_name = {check.name: check for check in checks}
            return Verdict("not_converged", iterate, by_name, impossibility=impossibility, instability=instability)
    proof = (
        None if converged or not checks[0].value else prove_infeasible(discrete, iterate, LEAST_EXCESS * tol * scale)
    )
    if proof and iterate is not proof.nearest:
        iterate, gap = proof.nearest, Certificate(discrete, proof.nearest, 0 * state_residual).gap()
    has_true_state = bool(impossibility) and largest(comm, state_error) < np.inf
    is_surely_impossible = has_true_state and bool(discrete.equation.law_violation(state))
    checks = [replace(check, where=None) for check in checks] if converged else checks  # only a failure is located
    return Verdict(
        "converged" if converged else "infeasible" if proof else "not_converged",
        iterate,
        {check.name: check for check in checks},
        gap.value * scaling.objective if discrete.equation.linear else np.inf,
        np.inf if checked_gap is gap or proof else effort * scaling.effort,
        proof,
        impossibility,
        is_surely_impossible,
    )


def judge_dirichlet(discrete: DiscreteProblem, excess: Array, tol: float) -> Verdict | None:
    """Return the verdict "infeasible" if the Dirichlet values violate the state bounds, and otherwise None.

    `excess` is the violation at each vertex, in the user's units.
    """
    baseline, worst = discrete.baseline(), largest(discrete.comm, excess)
    check = Check("dirichlet", worst, tol * min(discrete.state_scale(baseline.y), 1.0) * discrete.scaling.state, excess)
    return None if check.passed else Verdict("infeasible", baseline, {check.name: check})


def _instability(discrete: DiscreteProblem, iterate: Iterate, tol: float, is_simulated: bool) -> str:
    """Say why a body under the iterate's control would not settle in its steady state, or return "" if it would."""
    equation = discrete.equation
    if growth := equation.instability(iterate.y):
        return f"is unstable: {growth}"
    if is_simulated or not equation.is_steady or equation.null_space is not None:
        return ""
    try:
        distance = np.abs(equation.find_state(discrete.load(iterate.u)) - iterate.y)
    except NoState as error:
        return f"is not reached by a simulation of its control, in which {error.reason()}"
    finally:
        equation.linearise(iterate.y)
    if largest(discrete.comm, distance) <= tol * discrete.state_scale(iterate.y):
        return ""
    other = (
        f"{largest(discrete.comm, distance) * discrete.scaling.state:.4g} away, under {equation.laws_at_peak(distance)}"
    )
    return f"is not the only one for its control: a simulation settles in another, {other}"


def _true_state(discrete: DiscreteProblem, iterate: Iterate, state_residual: Array, tol: float) -> Array:
    """Return the state of the iterate's control from an independent solve, or infinity if that fails."""
    equation = discrete.equation
    try:
        if equation.linear:
            return iterate.y - equation.solver.correction(state_residual)
        return equation.solve_state(discrete.load(iterate.u), iterate.y)
    except Breakdown:
        # A nonlinear equation may be singular at its solution. Then only its residual can be tested.
        satisfied = total(discrete.comm, np.abs(state_residual)) <= tol * max(
            discrete.effort(iterate.u), discrete.stiffness
        )
        return iterate.y + (0.0 if satisfied and not equation.linear else np.inf)


def _is_unbounded(discrete: DiscreteProblem, effort: float, allowed: float) -> bool:
    """Return whether some control is restrained by neither its cost nor its bounds.

    Rounding errors in the adjoint can then make the gap arbitrarily large.
    """
    control = discrete.control
    free = (control.beta * effort + control.alpha * effort**2 <= allowed) & (control.weights > 0)
    return anywhere(discrete.comm, free & (np.maximum(*map(np.abs, control.bounds)) > USELESS_BOUND * effort))
