"""Measures a problem, to choose the units in which it has unit size."""

from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from alfire.core.controls import Control, DeviceControl
from alfire.core.scaling import Scaling
from alfire.core.terms import FAR, Interval, Term
from alfire.discretisation.controls import Controls
from alfire.discretisation.state_equation import SINGULAR, StateEquation
from alfire.discretisation.terms import LEAST_WEIGHT
from alfire.support import vectors
from alfire.support.errors import Breakdown, InputError
from alfire.support.parallel import Array, anywhere, ends, largest, spread, total

# A singular matrix rarely gives a zero pivot. It gives a response whose rounding is more than this share of its cause.
SINGULAR_ROUNDING = 0.05
# A change of less than this share of the resting state is lost in its rounding.
LEAST_CHANGE = 1e-6
# Devices whose ranges differ by more than this factor may differ in kind, so that one gain does not serve them all.
UNLIKE_RANGES = 10.0


@dataclass(frozen=True)
class TypicalSizes:
    """In the user's units.

    At rest, the state misses the target by `miss` in the mean, and should move by `demanded_change`. The control can move it
    by `reach`. A uniform control of 1 moves it by `gain`. `conductance` is the effort that bends it by 1.
    """

    miss: float
    demanded_change: float
    reach: float
    gain: float
    conductance: float
    strongest: float  # the greatest change that the control's bounds allow
    quadratic_weight: float  # the weight of all squares
    linear_weight: float  # and of all other goals


def measure(
    controls: Controls, control: Control, terms: list[Term], uncontrolled_state: Array, wished: Array, effort: float
) -> TypicalSizes:
    """`uncontrolled_state` is the state of the admissible control nearest to 0, and `wished` a state near the target.

    `terms` are the goals and limits that do not act on each vertex by itself. `effort` is what it takes to balance the
    sources of an insulated body.
    """
    equation, data, free, comm = controls.equation, controls.data, controls.free, controls.comm
    gain, conductance = (
        _gain(controls, [uncontrolled_state] if equation.linear else [uncontrolled_state, wished]),
        _conductance(controls),
    )
    if equation.null_space and conductance:  # there, a uniform control only loads the spring
        gain = total(comm, data.footprint) / conductance
    amounts, (lower, upper) = control.weights * control.baseline, (bound[free] for bound in data.state_bounds)
    values = [(term, term.rows.values(uncontrolled_state, amounts, np.abs(amounts))) for term in terms]
    square = total(comm, data.observed[free] * (data.target[free] - uncontrolled_state) ** 2)
    square += 2 * sum(term.cost(q) for term, q in values if not term.slope)
    quadratic_weight = total(comm, data.observed.sum() + sum(np.sum(term.model()[0]) for term in terms))
    miss = (square / quadratic_weight) ** 0.5 if quadratic_weight else 0.0
    excesses = [
        uncontrolled_state - vectors.clip(uncontrolled_state, lower, upper),
        *(term.excess(q) for term, q in values),
    ]
    strongest = max(largest(comm, np.abs(bound - control.baseline)) for bound in control.bounds)
    widest = _widest_change(equation, control, strongest, gain)
    reach, footprint = np.inf if equation.null_space else widest, total(comm, data.footprint)
    # A net total that has to be met asks for a change too.
    demanded_change = max(
        miss,
        largest(comm, np.abs(vectors.concatenate(excesses))),
        gain * max(abs(controls.net or 0.0), effort) / footprint,
    )
    if linear_weight := sum(term.slope for term in terms):  # such a goal takes what the bounds and the limits leave
        rooms = vectors.concatenate([upper - uncontrolled_state, uncontrolled_state - lower])
        ends = [widest, gain * (controls.budget or 0.0) / footprint, largest(comm, rooms[rooms < FAR])]
        distances = [term.epigraph(q) for term, q in values if term.slope and term.dual_is_scalable]
        end = min((end for end in ends if 0 < end < np.inf), default=0.0) or _widest_room(values)
        demanded_change = (
            max(
                demanded_change,
                spread(comm, vectors.concatenate([uncontrolled_state, data.fixed_values])),
                *distances or [end],
            )
            or end
            or gain
        )
    return TypicalSizes(miss, demanded_change, reach, gain, conductance, strongest, quadratic_weight, linear_weight)


def _widest_change(equation: StateEquation, control: Control, strongest: float, gain: float) -> float:
    """Return how far the control can move the state within its bounds, the widest of which is `strongest` from rest.

    The range of a set temperature, times the gain of a heat flow beside it, would be wrong by any factor.
    """
    if not isinstance(control, DeviceControl) or strongest == np.inf or equation.null_space or not equation.linear:
        return gain * strongest
    ranges = np.maximum(*(np.abs(bound - control.baseline) for bound in control.bounds))
    if not anywhere(equation.comm, UNLIKE_RANGES * ranges < strongest):
        return gain * strongest
    return largest(equation.comm, np.abs(equation.solver.solve(np.abs(control.load(control.weights * ranges)))))


def _widest_room(values: list[tuple[Term, Array]]) -> float:
    """Return the greatest distance from the terms' values to an end of a limit's interval, or 0 if there is none."""
    widest = 0.0
    for term, q in values:
        if isinstance(term, Interval):
            for room in (term.upper - q, q - term.lower):
                widest = max(widest, largest(term.rows.comm, np.where(room < FAR, room, 0.0)))
    return widest


def _gain(controls: Controls, states: list[Array]) -> float:
    """The least over the linearisations at `states`."""
    equation = controls.equation
    stencil, coupling, comm = equation.stencil, controls.data.footprint[equation.free], equation.comm
    gains = []
    for state in states:
        equation.linearise(state)
        try:
            response = equation.solver.solve(coupling)
        except Breakdown:
            continue
        rounding = np.finfo(float).eps * np.abs(stencil.diagonal * response)
        if total(comm, rounding) < SINGULAR_ROUNDING * total(comm, coupling):
            gains.append(largest(comm, np.abs(response)))
    if not gains and equation.linear:
        raise InputError(SINGULAR)
    diagonal = total(comm, np.abs(stencil.diagonal))
    return min(gains, default=total(comm, coupling) / diagonal if 0 < diagonal < np.inf else 1.0)


def _conductance(controls: Controls) -> float:
    """The conductivity where the control acts, times the body's volume over its length squared.

    A uniform control says nothing of this in a nearly insulated body, where it only moves the state's constant.
    """
    data, free, comm, times = controls.data, controls.free, controls.comm, controls.equation.stencil.times["K"]
    axes, acts = data.axes, data.footprint[free] > 0
    box = np.array([ends(comm, x) for x in axes])
    slopes = [(x[free] - own.mean()) / np.ptp(box, axis=1).max() for x, own in zip(axes, box)]
    sums = times(vectors.zeros_like(slopes[0]) + 1)
    # For each vertex, half the sum of -K[i, j] (x[j] - x[i])^2 over its neighbours.
    energies = (x * times(x) - 0.5 * (times(x * x) + x * x * sums) for x in slopes)
    share = total(comm, data.mass[free][acts]) / total(comm, data.mass)
    conductance = sum(total(comm, energy[acts]) for energy in energies) / (len(axes) * share)
    return conductance if 0 < conductance < np.inf else 0.0


def initial_scaling(controls: Controls, sizes: TypicalSizes, uncontrolled_state: Array) -> Scaling:
    """The state's unit is the change that is asked for, or that the control can give. The control's unit causes it."""
    data, comm, reach = controls.data, controls.comm, sizes.reach
    least = LEAST_CHANGE * largest(comm, np.abs(uncontrolled_state))
    state = max(min(sizes.demanded_change, reach or np.inf), least) or (reach if 0 < reach < np.inf else sizes.gain)
    objective = (sizes.quadratic_weight * max(sizes.miss, state) + sizes.linear_weight) * state
    return Scaling(state, state / sizes.gain, objective, total(comm, data.mass), controls.volume)


def priced(scaling: Scaling, sizes: TypicalSizes, beta: float, alpha: float) -> Scaling:
    """With the control's unit raised to what bends the state, as far as its bounds and its cost allow."""
    bending = min(sizes.conductance * scaling.state / scaling.control_volume, sizes.strongest)
    if beta and scaling.objective:
        bending = min(bending, scaling.objective / (beta * scaling.control_volume))
    if alpha and scaling.objective:
        bending = min(bending, (scaling.objective / (alpha * scaling.control_volume)) ** 0.5)
    control = max(scaling.control, bending)
    cost = control * scaling.control_volume * max(beta, alpha * control)
    return replace(scaling, control=control, objective=max(scaling.objective, cost) or 1.0)


def diagonal_scaling(comm: MPI.Comm, weights: Array, most: Array | float) -> Array:
    """By how much a vertex's own unit exceeds the common one, up to `most`.

    A control or a multiplier that gathers in a point has a density of one over the vertex's mass. On a graded mesh
    that is beyond any one Tikhonov or penalty parameter. In these units it is no larger than on a uniform mesh.
    """
    least = LEAST_WEIGHT * total(comm, weights) / max(total(comm, weights > 0), 1)
    wanted = np.divide(least, weights, out=np.ones_like(weights), where=weights > 0)
    return vectors.compact(np.maximum(np.minimum(wanted, most), 1.0))
