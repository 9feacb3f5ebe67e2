"""Measures a problem, to choose the units in which it has unit size."""

from dataclasses import dataclass, replace

import numpy as np

from alfire.discretisation.discrete import Discrete, Iterate
from alfire.discretisation.extras import Extras
from alfire.discretisation.state_equation import StateEquation
from alfire.discretisation.units import Units
from alfire.support.errors import Breakdown, InputError
from alfire.support.memory import compact
from alfire.support.parallel import Array, bounding_box, largest, total

SINGULAR = (
    "operator: is singular, so a control does not determine the state, and more than an insulated body's constant is "
    "free. A Dirichlet or Robin condition, or a reaction term, may mend that"
)
# A singular matrix rarely gives a zero pivot. It gives a response whose rounding is more than this share of its cause.
SINGULAR_ROUNDING = 0.05
# A change of less than this share of the resting state is lost in its rounding.
LEAST_CHANGE = 1e-6
# A vertex weighs at least this share of the mean. The corners of a uniform mesh are heavier, so it is left alone.
LEAST_WEIGHT = 1 / 32
# Units that are wrong by this factor are chosen again. The solver's thresholds bear less.
FAR_OFF = 100.0
# An optimum near 0 does not bring the objective's unit below this share of the tracking term's.
LEAST_OBJECTIVE = 1e-3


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
    tracked: float  # the weight of all that is observed


def measure(
    equation: StateEquation, extras: Extras, rest: Array, resting: Array, wished: Array, effort: float
) -> Sizes:
    """`rest` is the admissible control nearest to 0, `resting` its state, and `wished` a state near the target.

    `effort` is what it takes to balance the sources of an insulated body.
    """
    data, free, comm, loads = equation.data, equation.free, equation.comm, equation.data.loads
    gain, conductance = _gain(equation, [resting] if equation.linear else [resting, wished]), _conductance(equation)
    if equation.floating and conductance:  # there, a uniform control only loads the spring
        gain = total(comm, data.footprint) / conductance
    state = data.fixed_state.copy()
    state[free] = resting
    misses = comm.allreduce(loads.sensors.T @ state) - loads.readings
    square = total(comm, data.observed[free] * (data.target[free] - resting) ** 2) + loads.weights @ misses**2
    tracked = total(comm, data.observed) + loads.weights.sum()
    miss = (square / tracked) ** 0.5 if tracked else 0.0
    violation = largest(comm, np.abs(resting - np.clip(resting, *(bound[free] for bound in data.state_bounds))))
    strongest = max(largest(comm, np.abs(bound - rest)[free]) for bound in data.control_bounds)
    strongest = np.abs(extras.bounds - extras.rest).max(initial=strongest)
    # A net total that has to be met asks for a change too.
    net = gain * max(abs(data.forms.problem.net or 0.0), effort) / total(comm, data.footprint)
    return Sizes(
        miss,
        max(miss, violation, net),
        np.inf if equation.floating else gain * strongest,
        gain,
        conductance,
        strongest,
        tracked,
    )


def _gain(equation: StateEquation, states: list[Array]) -> float:
    """The least over the linearisations at `states`."""
    stencil, coupling, comm = equation.stencil, equation.data.footprint[equation.free], equation.comm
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


def _conductance(equation: StateEquation) -> float:
    """The conductivity where the control acts, times the body's volume over its length squared.

    A uniform control says nothing of this in a nearly insulated body, where it only moves the state's constant.
    """
    data, free, comm, times = equation.data, equation.free, equation.comm, equation.stencil.times["K"]
    box, acts = bounding_box(comm, data.points), data.footprint[free] > 0
    slopes = (data.points[free] - box.mean(axis=1)).T / np.ptp(box, axis=1).max()
    sums = times(np.ones(len(free)))
    # For each vertex, half the sum of -K[i, j] (x[j] - x[i])^2 over its neighbours.
    energy = np.mean([x * times(x) - 0.5 * (times(x * x) + x * x * sums) for x in slopes], axis=0)
    share = total(comm, data.mass[free][acts]) / total(comm, data.mass)
    conductance = total(comm, energy[acts]) / share
    return conductance if 0 < conductance < np.inf else 0.0


def first_units(equation: StateEquation, sizes: Sizes, resting: Array) -> Units:
    """The state's unit is the change that is asked for, or that the control can give. The control's unit causes it."""
    data, comm, reach = equation.data, equation.comm, sizes.reach
    least = LEAST_CHANGE * largest(comm, np.abs(resting))
    state = max(min(sizes.asked, reach or np.inf), least) or (reach if 0 < reach < np.inf else sizes.gain)
    objective = sizes.tracked * state * max(sizes.miss, state)
    return Units(
        state,
        state / sizes.gain,
        objective,
        total(comm, data.mass),
        len(data.loads.shapes) or total(comm, data.coupling),
    )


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


def stretch(equation: StateEquation, weights: Array, most: Array | float) -> Array:
    """By how much a vertex's own unit exceeds the common one, up to `most`.

    A control or a multiplier that gathers in a point has a density of one over the vertex's mass. On a graded mesh
    that is beyond any one Tikhonov or penalty parameter. In these units it is no larger than on a uniform mesh.
    """
    least = LEAST_WEIGHT * total(equation.comm, weights) / max(total(equation.comm, weights > 0), 1)
    wanted = np.divide(least, weights, out=np.ones_like(weights), where=weights > 0)
    return compact(np.maximum(np.minimum(wanted, most), 1.0))


def better_units(discrete: Discrete, iterate: Iterate) -> Units | None:
    """The units in which a nearly optimal iterate has unit size, if the present ones are far from those."""
    units, state = discrete.units, min(discrete.state_scale(iterate.y), 1.0) or 1.0
    tracking = discrete.tracked * state**2
    objective = min(max(discrete.objective(iterate.y, iterate.u), LEAST_OBJECTIVE * tracking), 1.0) or 1.0
    effort = discrete.effort(iterate.u)
    # A control that does next to nothing has no size of its own.
    change, floating = iterate.y - discrete.resting, discrete.equation.floating
    if floating is not None:  # a constant takes no effort
        change = change - floating.spread(floating.means(change, discrete.mass), len(change))
    moved = largest(discrete.comm, np.abs(discrete.extras.head(change)))
    needed = effort * max(1.0, state / moved) if moved else 0.0
    if floating is not None:  # its resting state is that of a balancing control already
        needed = min(needed, max(effort, discrete.stiffness * state))
    effort = needed or 1.0
    if not np.isfinite([state, objective, effort]).all() or max(1 / state, 1 / objective, effort, 1 / effort) < FAR_OFF:
        return None
    return replace(
        units, state=units.state * state, control=units.control * effort, objective=units.objective * objective
    )
