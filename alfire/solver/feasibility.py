"""Proves that no admissible control satisfies the limits, by Farkas's lemma.

Take any multipliers as the weights of a mean of the constraint violations. For a linear equation, one adjoint solve
gives the control that minimises this mean. If the minimum is positive, every control violates some limit by at least
that much.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from alfire.core.discrete import DiscreteProblem, Iterate, joined
from alfire.linalg.null_space import NullSpace
from alfire.support import vectors
from alfire.support.errors import Breakdown, NoState
from alfire.support.parallel import Array, largest, total

# An infinite control bound is replaced by this multiple of the typical effort of the problem and the iterate.
EFFORT_FACTOR = 1e6
# The largest such multiple, for a control that hardly affects the violated rows. A finite bound beyond it counts as
# infinite.
MAX_EFFORT_FACTOR = 1e12
# The smallest such multiple, for an adjoint that is 0 up to rounding.
MIN_EFFORT_FACTOR = 100.0
ADJOINT_ROUNDING = 1e-12  # the adjoint's rounding error, relative to its size
# A proof of infeasibility must show at least this fraction of the tolerance. Less may be rounding error.
LEAST_EXCESS = 0.01
# For a nonlinear equation, the linearised violation must be at least this fraction of the true one.
LOCAL_AGREEMENT = 0.3
# If a unit shift of the state changes a row by less than this, as for a gradient, the change is rounding error.
SHIFT_ROUNDING = 1e-9
# Rows whose violation is within this relative distance of the largest count as tied with it.
TIE_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Proof:
    """A certificate of infeasibility, in the nondimensional scaling.

    Attributes:
        excess: every admissible control with `|u|_1 <= effort` violates some limit by at least this much.
        effort: the largest L1 norm that the proof covers, which may be infinite.
        nearest: the iterate with the smallest violation found.
        switching: the derivative of the proof's mean violation with respect to each local amount of the control.
    """

    excess: float
    effort: float
    nearest: Iterate
    switching: Array | None = None

    def violation(self, discrete: DiscreteProblem) -> float:
        """Return the largest constraint violation of `nearest`."""
        return discrete.violation(self.nearest.y, self.nearest.u)


def prove_infeasible(discrete: DiscreteProblem, iterate: Iterate, min_excess: float) -> Proof | None:
    """Return a proof of a violation above `min_excess` from an iterate's multipliers, or None. Collective.

    For a nonlinear equation the proof is only local.
    """
    comm, equation = discrete.comm, discrete.equation
    with suppress(Breakdown):
        proof = _farkas_bound(discrete, iterate, discrete.mass * iterate.nu)
        if proof.excess <= min_excess:
            return None
        nearest = _nearest(discrete, iterate, proof)
        # The most violated rows alone often give a sharper bound.
        excess = discrete.excess(nearest.y, nearest.u)
        violation = largest(comm, lengths := discrete.lengths(excess))
        worst = vectors.where(lengths >= (1 - TIE_TOLERANCE) * violation, excess, 0)
        proofs = [_farkas_bound(discrete, nearest, weights) for weights in (discrete.mass * iterate.nu, worst)]
        proof = max(proofs, key=lambda proof: proof.excess)
        # If a control does better than the proof allows, the proof is an artefact of rounding.
        if min_excess < proof.excess <= violation + min_excess and (
            equation.linear or proof.excess > LOCAL_AGREEMENT * violation
        ):
            return replace(proof, nearest=nearest)
    return None


def _nearest(discrete: DiscreteProblem, iterate: Iterate, proof: Proof) -> Iterate:
    """Return the iterate with the true state of its own control, or of the proof's if that violates the limits less."""

    def with_state(u: Array) -> Iterate:
        return Iterate(discrete.equation.solve_state(discrete.load(u), iterate.y), iterate.p, u, iterate.nu)

    candidates = [with_state(vectors.clip(iterate.u, *discrete.control.bounds))]
    if discrete.equation.null_space is None:
        with suppress(NoState):
            candidates.append(with_state(proof.nearest.u))
    return min(candidates, key=lambda candidate: discrete.violation(candidate.y, candidate.u))


def looks_infeasible(discrete: DiscreteProblem, iterate: Iterate, min_excess: float) -> bool:
    """Return whether the iterate's multipliers prove a violation above `min_excess` for controls of its own size."""
    with suppress(Breakdown):
        return _farkas_bound(discrete, iterate, discrete.mass * iterate.nu, nearby=True).excess > min_excess
    return False


def _farkas_bound(discrete: DiscreteProblem, at: Iterate, weights: Array, *, nearby: bool = False) -> Proof:
    """Minimise a weighted mean of the constraint violations over the admissible controls.

    Args:
        discrete: the problem.
        at: the iterate at which the state equation is linearised.
        weights: a dual variable for each row of the terms. Those of the limits are used, normalised to a sum of 1.
        nearby: whether an infinite control bound stands for just twice the typical effort.

    Returns:
        The minimum as `excess`, which proves nothing unless it is positive, and the minimising control in `nearest`.
    """
    comm, equation = discrete.comm, discrete.equation
    values = discrete.values(at.y, at.u)
    weights = discrete.without_goal_rows(discrete.project_duals(values, weights))
    weight_sum = sum(term.shadow_price(weights[part]) for term, part in zip(discrete.terms, discrete.parts))
    if not 0 < weight_sum < np.inf:
        return Proof(0.0, np.inf, at)
    discrete.linearise(at.y)
    weights, scale = weights / weight_sum, discrete.state_scale(at.y)
    if equation.null_space is None:
        gradients = discrete.constraint_gradients(weights)
        adjoint = equation.solver.solve(gradients.state, transpose=True)
    else:  # on a pure Neumann component, the adjoint's constant is taken from the iterate
        weights, adjoint = _compatible_weights(discrete, equation.null_space, weights), at.p / weight_sum
        gradients = discrete.constraint_gradients(weights)
        adjoint = adjoint + equation.solver.solve(
            gradients.state - equation.stencil.times["KT"](adjoint), transpose=True
        )
    typical_effort, (lower, upper) = max(discrete.effort(at.u), discrete.stiffness * scale), discrete.control.bounds
    switching = discrete.control.switching(adjoint) + gradients.control
    switching = np.sign(switching) * np.maximum(np.abs(switching) - np.maximum(gradients.effort, 0.0), 0)
    control = vectors.where(switching > 0, lower, vectors.where(switching < 0, upper, discrete.control.baseline))
    unbounded = np.abs(control) > MAX_EFFORT_FACTOR * typical_effort
    control = vectors.where(unbounded, discrete.control.baseline, control)
    terms = zip(discrete.terms, values, discrete.parts)
    slack = sum(term.gap(rows, weights[part], 1.0).sum() for term, rows, part in terms if term.is_limit)
    direct_change = gradients.control * (control - at.u) + gradients.effort * (np.abs(control) - np.abs(at.u))
    excess = total(
        comm, discrete.control.weights @ direct_change - slack + adjoint @ (discrete.load(control) - equation(at.y))
    )
    effort, gain = np.inf, largest(comm, np.abs(switching[unbounded]))
    if gain and excess > 0:
        effort = 2 * typical_effort if nearby else EFFORT_FACTOR * typical_effort
        if not nearby and excess > 2 * gain * MIN_EFFORT_FACTOR * typical_effort:
            response = equation.solver.solve(np.abs(gradients.state), transpose=True)
            sensitivity = largest(comm, np.abs(discrete.control.switching(response)[unbounded]))
            effort = float(
                np.clip(EFFORT_FACTOR * scale / (sensitivity or 1e-300), effort, MAX_EFFORT_FACTOR * typical_effort)
            )
            if gain < ADJOINT_ROUNDING * sensitivity:
                effort = min(effort, excess / (2 * gain))
        excess -= gain * effort
    return Proof(excess, effort, replace(at, u=control), switching)


def _compatible_weights(discrete: DiscreteProblem, null_space: NullSpace, weights: Array) -> Array:
    """Return weights near `weights` whose mean violation is unchanged by a shift of any pure Neumann component."""
    for component in np.eye(null_space.count):
        shift = null_space.mode * null_space.spread(component)
        effects = joined([term.rows.change(shift, 0.0, 0.0) for term in discrete.terms])
        effects[np.abs(effects) < SHIFT_ROUNDING] = 0
        if squared_norm := total(discrete.comm, np.abs(weights) @ effects**2):
            weights = weights - np.abs(weights) * effects * (total(discrete.comm, weights @ effects) / squared_norm)
    return weights
