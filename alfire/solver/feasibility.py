"""Proves that no admissible control meets the state bounds.

Weigh the state's excess over its bounds with any multiplier. For a linear equation one adjoint solve gives the
control that makes this mean least. If the mean is positive even then, every control exceeds a bound by that much.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from alfire.discretisation.discrete import Discrete, Iterate
from alfire.support.errors import Breakdown
from alfire.support.parallel import Array, anywhere, largest, total

# An infinite control bound counts as this many times the effort that the problem and the iterate suggest.
CAP = 1e6
# At most this many times that, where the control hardly reaches the vertices in question. A bound that allows so
# much counts as infinite.
GREATEST_CAP = 1e12
# A proof of infeasibility counts from this share of the tolerance on. Less may be rounding.
LEAST_EXCESS = 0.01
# For a nonlinear equation, the linearised excess must be at least this share of the true one.
LOCAL_AGREEMENT = 0.3


@dataclass(frozen=True)
class Proof:
    """Every control of at most `effort` exceeds a state bound by `excess` or more. `nearest` exceeds it least."""

    excess: float
    effort: float
    nearest: Iterate

    def violation(self, discrete: Discrete) -> float:
        return largest(discrete.comm, np.abs(discrete.excess(self.nearest.y)))


def disprove(discrete: Discrete, iterate: Iterate, least: float) -> Proof | None:
    """A proof of more than `least` from an iterate's multiplier, if any. For a nonlinear equation it is local."""
    comm, equation = discrete.comm, discrete.equation
    with suppress(Breakdown):
        proof = _weighed(discrete, iterate, discrete.mass * iterate.nu)
        if proof.excess <= least:
            return None
        candidates = [
            Iterate(equation.state_of(discrete.load(u), iterate.y), iterate.p, u, iterate.nu)
            for u in [np.clip(iterate.u, *discrete.control_bounds), proof.nearest.u][: 1 if equation.floating else 2]
        ]
        nearest = min(candidates, key=lambda candidate: largest(comm, np.abs(discrete.excess(candidate.y))))
        # The worst vertices alone often give a sharper figure.
        over = discrete.excess(nearest.y)
        violation = largest(comm, np.abs(over))
        worst = np.where(np.abs(over) >= (1 - 1e-9) * violation, np.sign(over), 0)
        proofs = [_weighed(discrete, nearest, weights) for weights in (discrete.mass * iterate.nu, worst)]
        proof = max(proofs, key=lambda proof: proof.excess)
        # A control that does better than the proof allows shows that rounding made it.
        if least < proof.excess <= violation + least and (
            equation.linear or proof.excess > LOCAL_AGREEMENT * violation
        ):
            return replace(proof, nearest=nearest)
    return None


def looks_infeasible(discrete: Discrete, iterate: Iterate, least: float) -> bool:
    """Whether the iterate's multiplier rules out at least the controls of its own size."""
    with suppress(Breakdown):
        return _weighed(discrete, iterate, discrete.mass * iterate.nu, nearby=True).excess > least
    return False


def _weighed(discrete: Discrete, at: Iterate, weights: Array, *, nearby: bool = False) -> Proof:
    """The least weighted mean of the excess, with the equation linearised `at` an iterate, and its control."""
    comm, equation = discrete.comm, discrete.equation
    limit = np.where(weights > 0, discrete.state_bounds[1], np.where(weights < 0, discrete.state_bounds[0], 0))
    size = total(comm, np.abs(weights))
    if not 0 < size < np.inf or anywhere(comm, np.isinf(limit)):
        return Proof(0.0, np.inf, at)
    equation.linearise(at.y)
    weights, scale = weights / size, discrete.state_scale(at.y)
    if equation.floating is None:
        q = equation.solver.solve(weights, transpose=True)
    else:
        # A shift of an insulated piece must not change the mean. Its adjoint's constant comes from the iterate.
        sizes = np.abs(weights)
        weights = weights - equation.floating.cancelled(weights, sizes)
        q = at.p / size
        q = q + equation.solver.solve(weights - equation.stencil.times["KT"](q), transpose=True)
    typical = max(discrete.effort(at.u), discrete.stiffness * scale)
    lower, upper = discrete.control_bounds
    dearer, shift = discrete.prices(q)
    drive = discrete.at_controls(q) + shift
    drive = np.sign(drive) * np.maximum(np.abs(drive) - max(dearer, 0.0), 0)
    control = np.where(drive > 0, lower, np.where(drive < 0, upper, np.clip(0, lower, upper)))
    endless = np.abs(control) > GREATEST_CAP * typical
    control = np.where(endless, np.clip(0, lower, upper), control)
    excess = total(comm, weights @ (at.y - limit) + q @ (discrete.load(control) - equation(at.y)))
    effort, gain = np.inf, largest(comm, np.abs(drive[endless]))
    if gain and excess > 0:
        effort = 2 * typical if nearby else CAP * typical
        if not nearby and excess > gain * effort:
            reach = largest(comm, np.abs(equation.solver.solve(np.abs(weights), transpose=True)[endless]))
            effort = float(np.clip(CAP * scale / (reach or 1e-300), effort, GREATEST_CAP * typical))
        excess -= gain * effort
    return Proof(excess, effort, replace(at, u=control))
