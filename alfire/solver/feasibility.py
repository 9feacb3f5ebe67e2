"""Proves that no admissible control keeps the limits.

Weigh the limits' excesses with any multipliers. For a linear equation one adjoint solve gives the
control that makes this mean least. If the mean is positive even then, every control exceeds a limit by that much.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from alfire.core.discrete import DiscreteProblem, Iterate, joined
from alfire.linalg.null_space import NullSpace
from alfire.support import vectors
from alfire.support.errors import Breakdown
from alfire.support.parallel import Array, largest, total

# An infinite control bound counts as this many times the effort that the problem and the iterate suggest.
CAP = 1e6
# At most this many times that, where the control hardly reaches the vertices in question. A bound that allows so
# much counts as infinite.
GREATEST_CAP = 1e12
# At least this many times, where the adjoint is 0 but for its rounding, which is the second number's share of its size.
LEAST_CAP, ROUNDING = 100.0, 1e-12
# A proof of infeasibility counts from this share of the tolerance on. Less may be rounding.
LEAST_EXCESS = 0.01
# For a nonlinear equation, the linearised excess must be at least this share of the true one.
LOCAL_AGREEMENT = 0.3
UNMOVED = 1e-9  # a row that a shift by 1 moves less, such as a gradient, shows only its rounding


@dataclass(frozen=True)
class Proof:
    """Every control of at most `effort` exceeds a limit by `excess` or more. `nearest` exceeds it least."""

    excess: float
    effort: float
    nearest: Iterate

    def violation(self, discrete: DiscreteProblem) -> float:
        return discrete.violation(self.nearest.y, self.nearest.u)


def disprove(discrete: DiscreteProblem, iterate: Iterate, least: float) -> Proof | None:
    """A proof of more than `least` from an iterate's multiplier, if any. For a nonlinear equation it is local."""
    comm, equation = discrete.comm, discrete.equation
    with suppress(Breakdown):
        proof = _weighed(discrete, iterate, discrete.mass * iterate.nu)
        if proof.excess <= least:
            return None
        candidates = [
            Iterate(equation.state_of(discrete.load(u), iterate.y), iterate.p, u, iterate.nu)
            for u in [vectors.clip(iterate.u, *discrete.control.bounds), proof.nearest.u][
                : 1 if equation.null_space else 2
            ]
        ]
        nearest = min(candidates, key=lambda candidate: discrete.violation(candidate.y, candidate.u))
        # The worst vertices alone often give a sharper figure.
        over = discrete.excess(nearest.y, nearest.u)
        violation = largest(comm, lengths := discrete.lengths(over))
        worst = vectors.where(lengths >= (1 - 1e-9) * violation, over, 0)
        proofs = [_weighed(discrete, nearest, weights) for weights in (discrete.mass * iterate.nu, worst)]
        proof = max(proofs, key=lambda proof: proof.excess)
        # A control that does better than the proof allows shows that rounding made it.
        if least < proof.excess <= violation + least and (
            equation.linear or proof.excess > LOCAL_AGREEMENT * violation
        ):
            return replace(proof, nearest=nearest)
    return None


def looks_infeasible(discrete: DiscreteProblem, iterate: Iterate, least: float) -> bool:
    """Whether the iterate's multiplier rules out at least the controls of its own size."""
    with suppress(Breakdown):
        return _weighed(discrete, iterate, discrete.mass * iterate.nu, nearby=True).excess > least
    return False


def _weighed(discrete: DiscreteProblem, at: Iterate, weights: Array, *, nearby: bool = False) -> Proof:
    """The least weighted mean of the excess, with the equation linearised `at` an iterate, and its control."""
    comm, equation = discrete.comm, discrete.equation
    values = discrete.values(at.y, at.u)
    weights = discrete.of_limits(discrete.project_duals(values, weights))
    size = sum(term.weight(weights[part]) for term, part in zip(discrete.terms, discrete.parts))
    if not 0 < size < np.inf:
        return Proof(0.0, np.inf, at)
    discrete.linearise(at.y)
    weights, scale = weights / size, discrete.state_scale(at.y)
    if equation.null_space is None:
        gradients = discrete.constraint_gradients(weights)
        q = equation.solver.solve(gradients.state, transpose=True)
    else:  # an insulated piece's adjoint has its constant from the iterate
        weights, q = _balanced(discrete, equation.null_space, weights), at.p / size
        gradients = discrete.constraint_gradients(weights)
        q = q + equation.solver.solve(gradients.state - equation.stencil.times["KT"](q), transpose=True)
    typical, (lower, upper) = max(discrete.effort(at.u), discrete.stiffness * scale), discrete.control.bounds
    switching = discrete.control.switching(q) + gradients.control
    switching = np.sign(switching) * np.maximum(np.abs(switching) - np.maximum(gradients.effort, 0.0), 0)
    control = vectors.where(switching > 0, lower, vectors.where(switching < 0, upper, discrete.control.baseline))
    endless = np.abs(control) > GREATEST_CAP * typical
    control = vectors.where(endless, discrete.control.baseline, control)
    terms = zip(discrete.terms, values, discrete.parts)
    slack = sum(term.gap(rows, weights[part], 1.0).sum() for term, rows, part in terms if term.hard)
    moved = gradients.control * (control - at.u) + gradients.effort * (np.abs(control) - np.abs(at.u))
    excess = total(comm, discrete.control.weights @ moved - slack + q @ (discrete.load(control) - equation(at.y)))
    effort, gain = np.inf, largest(comm, np.abs(switching[endless]))
    if gain and excess > 0:
        effort = 2 * typical if nearby else CAP * typical
        if not nearby and excess > 2 * gain * LEAST_CAP * typical:
            response = equation.solver.solve(np.abs(gradients.state), transpose=True)
            reach = largest(comm, np.abs(discrete.control.switching(response)[endless]))
            effort = float(np.clip(CAP * scale / (reach or 1e-300), effort, GREATEST_CAP * typical))
            if gain < ROUNDING * reach:
                effort = min(effort, excess / (2 * gain))
        excess -= gain * effort
    return Proof(excess, effort, replace(at, u=control))


def _balanced(discrete: DiscreteProblem, null_space: NullSpace, weights: Array) -> Array:
    """Weights near these, whose mean no shift of an insulated piece changes."""
    for piece in np.eye(null_space.count):
        shift = null_space.mode * null_space.spread(piece)
        effects = joined([term.rows.change(shift, 0.0, 0.0) for term in discrete.terms])
        effects[np.abs(effects) < UNMOVED] = 0
        if size := total(discrete.comm, np.abs(weights) @ effects**2):
            weights = weights - np.abs(weights) * effects * (total(discrete.comm, weights @ effects) / size)
    return weights
