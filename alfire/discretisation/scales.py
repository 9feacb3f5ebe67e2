"""Measures a problem, to choose the units in which it has unit size."""

from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from alfire.core.controls import Control, Devices
from alfire.core.terms import FAR, Interval, Term
from alfire.core.units import Units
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
class Sizes:
    """In the user's units.

    At rest, the state misses the target by `miss` in the mean, and should move by `asked`. The control can move it
    by `reach`. A uniform control of 1 moves it by `gain`. `conductance` is the effort that bends it by 1.
    """

    miss: float
    asked: float
    reach: float
    gain: float
    conductance: float
    strongest: float  # the greatest change that the control's bounds allow
    tracked: float  # the weight of all squares
    sloped: float  # and of all other goals


def measure(
    controls: Controls, control: Control, terms: list[Term], resting: Array, wished: Array, effort: float
) -> Sizes:
    """`resting` is the state of the admissible control nearest to 0, and `wished` a state near the target.

    `terms` are the goals and limits that do not act on each vertex by itself. `effort` is what it takes to balance the
    sources of an insulated body.
    """
    equation, data, free, comm = controls.equation, controls.data, controls.free, controls.comm
    gain, conductance = _gain(controls, [resting] if equation.linear else [resting, wished]), _conductance(controls)
    if equation.floating and conductance:  # there, a uniform control only loads the spring
        gain = total(comm, data.footprint) / conductance
    amounts, (lower, upper) = control.weights * control.rest, (bound[free] for bound in data.state_bounds)
    values = [(term, term.rows.values(resting, amounts, np.abs(amounts))) for term in terms]
    square = total(comm, data.observed[free] * (data.target[free] - resting) ** 2)
    square += 2 * sum(term.cost(q) for term, q in values if not term.slope)
    tracked = total(comm, data.observed.sum() + sum(np.sum(term.model()[0]) for term in terms))
    miss = (square / tracked) ** 0.5 if tracked else 0.0
    excesses = [resting - vectors.clip(resting, lower, upper), *(term.excess(q) for term, q in values)]
    strongest = max(largest(comm, np.abs(bound - control.rest)) for bound in control.bounds)
    widest = _widest_change(equation, control, strongest, gain)
    reach, footprint = np.inf if equation.floating else widest, total(comm, data.footprint)
    # A net total that has to be met asks for a change too.
    asked = max(
        miss,
        largest(comm, np.abs(vectors.concatenate(excesses))),
        gain * max(abs(controls.net or 0.0), effort) / footprint,
    )
    if sloped := sum(term.slope for term in terms):  # such a goal takes what the bounds and the limits leave
        rooms = vectors.concatenate([upper - resting, resting - lower])
        ends = [widest, gain * (controls.budget or 0.0) / footprint, largest(comm, rooms[rooms < FAR])]
        distances = [term.level(q) for term, q in values if term.slope and term.yields]
        end = min((end for end in ends if 0 < end < np.inf), default=0.0) or _widest_room(values)
        asked = (
            max(asked, spread(comm, vectors.concatenate([resting, data.fixed_values])), *distances or [end])
            or end
            or gain
        )
    return Sizes(miss, asked, reach, gain, conductance, strongest, tracked, sloped)


def _widest_change(equation: StateEquation, control: Control, strongest: float, gain: float) -> float:
    """Return how far the control can move the state within its bounds, the widest of which is `strongest` from rest.

    The range of a set temperature, times the gain of a heat flow beside it, would be wrong by any factor.
    """
    if not isinstance(control, Devices) or strongest == np.inf or equation.floating or not equation.linear:
        return gain * strongest
    ranges = np.maximum(*(np.abs(bound - control.rest) for bound in control.bounds))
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


def first_units(controls: Controls, sizes: Sizes, resting: Array) -> Units:
    """The state's unit is the change that is asked for, or that the control can give. The control's unit causes it."""
    data, comm, reach = controls.data, controls.comm, sizes.reach
    least = LEAST_CHANGE * largest(comm, np.abs(resting))
    state = max(min(sizes.asked, reach or np.inf), least) or (reach if 0 < reach < np.inf else sizes.gain)
    objective = (sizes.tracked * max(sizes.miss, state) + sizes.sloped) * state
    return Units(state, state / sizes.gain, objective, total(comm, data.mass), controls.volume)


def priced(units: Units, sizes: Sizes, beta: float, alpha: float) -> Units:
    """With the control's unit raised to what bends the state, as far as its bounds and its cost allow."""
    bending = min(sizes.conductance * units.state / units.control_volume, sizes.strongest)
    if beta and units.objective:
        bending = min(bending, units.objective / (beta * units.control_volume))
    if alpha and units.objective:
        bending = min(bending, (units.objective / (alpha * units.control_volume)) ** 0.5)
    control = max(units.control, bending)
    cost = control * units.control_volume * max(beta, alpha * control)
    return replace(units, control=control, objective=max(units.objective, cost) or 1.0)


def stretch(comm: MPI.Comm, weights: Array, most: Array | float) -> Array:
    """By how much a vertex's own unit exceeds the common one, up to `most`.

    A control or a multiplier that gathers in a point has a density of one over the vertex's mass. On a graded mesh
    that is beyond any one Tikhonov or penalty parameter. In these units it is no larger than on a uniform mesh.
    """
    least = LEAST_WEIGHT * total(comm, weights) / max(total(comm, weights > 0), 1)
    wanted = np.divide(least, weights, out=np.ones_like(weights), where=weights > 0)
    return vectors.compact(np.maximum(np.minimum(wanted, most), 1.0))
