"""Writes a capacity that depends on the state as `sum_i a_i(x) f_i(state)`, and integrates each `f_i` over the state.

A time step stores the change of those integrals, the enthalpy. So it conserves energy however far the state moves.
"""

from itertools import product

import numpy as np
import ufl
from ufl import classes

from alfire.mesh.evaluation import evaluate, lowered
from alfire.statement import refusals
from alfire.statement.equation import STATE, has_state, is_law_alone, thresholds
from alfire.support.aliases import Expression
from alfire.support.parallel import Array

ONE = ufl.as_ufl(1.0)
# A law is first sampled at so many states. Their spacing is 0.06 % of their distance from a typical state, which
# ranges from NEAREST to FARTHEST times that state's size.
SAMPLES, NEAREST, FARTHEST = 2**16, 1e-3, 1e6
# Then intervals are halved where a straight line misses the law by this fraction, which also locates its jumps.
INTERPOLATION_TOLERANCE, MAX_HALVINGS, MAX_SAMPLES = 1e-7, 30, 2**19
Terms = list[tuple[Expression, Expression]]  # the pairs (a_i, f_i)


def separated(capacity: Expression) -> Terms:
    """Return the terms of a capacity, each `f_i` once. For the part that does not depend on the state, `f_i` is ONE.

    Raises:
        InputError: if the capacity is no such sum.
    """
    factors: dict[Expression, Expression] = {}
    for factor, law in _terms(capacity):
        factors[law] = factors[law] + factor if law in factors else factor
    return [(factor, law) for law, factor in factors.items()]


def _terms(node: Expression) -> Terms:
    if not has_state(node):
        return [(node, ONE)]
    if is_law_alone(node):
        return [(ONE, node)]
    match node, node.ufl_operands:
        case classes.Sum(), [left, right]:
            return _terms(left) + _terms(right)
        case classes.Product(), [left, right]:
            return [(a * b, f * g) for (a, f), (b, g) in product(_terms(left), _terms(right))]
        case classes.Division(), [left, right] if not has_state(right) or is_law_alone(right):
            return _terms(classes.Product(left, 1 / right))
        case classes.Conditional(), [condition, if_true, if_false] if not has_state(condition):
            kept = [(ufl.conditional(condition, a, 0.0), f) for a, f in _terms(if_true)]
            return kept + [(ufl.conditional(condition, 0.0, a), f) for a, f in _terms(if_false)]
        case classes.Conditional(), [condition, if_true, if_false] if is_law_alone(condition):
            kept = [(a, ufl.conditional(condition, f, 0.0)) for a, f in _terms(if_true)]
            return kept + [(a, ufl.conditional(condition, 0.0, f)) for a, f in _terms(if_false)]
    refusals.refuse(refusals.STATE_CAPACITY, refusals.MIXED_LAW, "capacity")


class Enthalpy:
    """The integral of a scalar law over the state. The law is joined linearly between samples, and is 0 where infinite.

    Args:
        law: an expression in the placeholder `STATE` and in Constants, whose present values count.
        typical: a state near those that will occur. The integral is 0 there.
    """

    def __init__(self, law: Expression, typical: float) -> None:
        self._law, reach = lowered(law), np.arcsinh(FARTHEST / NEAREST)
        states = typical + NEAREST * (abs(typical) or 1.0) * np.sinh(np.linspace(-reach, reach, SAMPLES + 1))
        self.states, self.values = self._refined(np.union1d(states, thresholds(self._law)))
        widths, centre = np.diff(self.states), np.searchsorted(self.states, typical)
        with np.errstate(all="ignore"):
            self.slopes, areas = np.diff(self.values) / widths, widths * (self.values[1:] + self.values[:-1]) / 2
            # Summing outwards keeps the huge areas far away from rounding those nearby.
            self.integrals = np.concatenate([-np.cumsum(areas[:centre][::-1])[::-1], [0], np.cumsum(areas[centre:])])

    def _sampled(self, states: Array) -> Array:
        values = evaluate(self._law, states[:, None], {STATE: states})
        return np.nan_to_num(values, posinf=0.0, neginf=0.0)

    def _refined(self, states: Array) -> tuple[Array, Array]:
        """Return the `states` with more where the law bends, and the law's values at them all."""
        lows, highs, found, count = states[:-1], states[1:], [states], len(states)
        for _ in range(MAX_HALVINGS):
            middles = (lows + highs) / 2
            low, middle, high = map(self._sampled, (lows, middles, highs))
            size = np.maximum(np.abs(low), np.abs(high))
            bends = np.abs(low / 2 + high / 2 - middle) > INTERPOLATION_TOLERANCE * size
            if not bends.any() or (count := count + bends.sum()) > MAX_SAMPLES:
                break
            found.append(middles[bends])
            lows, highs = np.append(lows[bends], found[-1]), np.append(found[-1], highs[bends])
        states = np.unique(np.concatenate(found))
        return states, self._sampled(states)

    def __call__(self, state: Array, derivative: int = 0) -> Array:
        """Return the integral at each state; or its first `derivative`, the law; or its second."""
        piece = np.clip(np.searchsorted(self.states, state, "right") - 1, 0, len(self.slopes) - 1)
        distance, value, slope = state - self.states[piece], self.values[piece], self.slopes[piece]
        if derivative:
            return value + slope * distance if derivative == 1 else slope
        return self.integrals[piece] + distance * (value + slope * distance / 2)
