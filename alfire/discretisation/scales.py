"""Estimates a problem's typical magnitudes, and chooses from them the scales that make it nondimensional."""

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

# A singular matrix rarely gives a zero pivot. Instead the solution is so large that the rounding error of `K y`
# exceeds this fraction of the right-hand side.
SINGULAR_ROUNDING = 0.05
# The state's scale is at least this fraction of the uncontrolled state, since a smaller change is lost in rounding.
MIN_RELATIVE_CHANGE = 1e-6
# Devices whose ranges differ by more than this factor may differ in kind, so that one gain does not serve them all.
MAX_RANGE_RATIO = 10.0


@dataclass(frozen=True)
class TypicalSizes:
    """A problem's typical magnitudes, in the user's units.

    Attributes:
        target_distance: the root mean square distance of the uncontrolled state from the target.
        demanded_change: the change of the state that the goals and limits call for.
        reach: the largest change of the state that an admissible control can cause.
        gain: the largest change of the state under a uniform control of 1.
        conductance: the L1 norm of a control that causes a variation of 1 in the state across the body.
        control_range: the largest distance from the baseline control to a control bound.
        quadratic_weight: the total weight of the least-squares goals.
        linear_weight: the total weight of all other goals.
    """

    target_distance: float
    demanded_change: float
    reach: float
    gain: float
    conductance: float
    control_range: float
    quadratic_weight: float
    linear_weight: float


def measure(
    controls: Controls,
    control: Control,
    terms: list[Term],
    uncontrolled_state: Array,
    near_target: Array,
    balancing_effort: float,
) -> TypicalSizes:
    """Estimate a problem's typical magnitudes. Collective.

    Args:
        controls: the discretised control, with its data and state equation.
        control: the solver's control, unscaled.
        terms: the unscaled terms of the goals and limits other than the tracking term and the state bounds.
        uncontrolled_state: the state under the admissible control nearest to 0.
        near_target: a state near the target, at which a nonlinear equation is also linearised.
        balancing_effort: the L1 norm of the control that balances the sources of an insulated body.
    """
    equation, data, free, comm = controls.equation, controls.data, controls.free, controls.comm
    gain, conductance = _gain_and_conductance(controls, uncontrolled_state, near_target)
    amounts, (lower, upper) = control.weights * control.baseline, (bound[free] for bound in data.state_bounds)
    values = [(term, term.rows.values(uncontrolled_state, amounts, np.abs(amounts))) for term in terms]
    squared_miss = total(comm, data.observed[free] * (data.target[free] - uncontrolled_state) ** 2)
    squared_miss += 2 * sum(term.cost(q) for term, q in values if not term.slope)
    quadratic_weight = total(comm, data.observed.sum() + sum(np.sum(term.quadratic_model()[0]) for term in terms))
    miss = (squared_miss / quadratic_weight) ** 0.5 if quadratic_weight else 0.0
    excesses = [
        uncontrolled_state - vectors.clip(uncontrolled_state, lower, upper),
        *(term.excess(q) for term, q in values),
    ]
    control_range = max(largest(comm, np.abs(bound - control.baseline)) for bound in control.bounds)
    largest_change = _largest_state_change(equation, control, control_range, gain)
    reach, footprint = np.inf if equation.null_space else largest_change, total(comm, data.footprint)
    # A prescribed net total also demands a change of the state.
    demanded_change = max(
        miss,
        largest(comm, np.abs(vectors.concatenate(excesses))),
        gain * max(abs(controls.net or 0.0), balancing_effort) / footprint,
    )
    # A goal of linear growth moves the state as far as the bounds and the limits allow.
    if linear_weight := sum(term.slope for term in terms):
        slacks = vectors.concatenate([upper - uncontrolled_state, uncontrolled_state - lower])
        change_limits = [
            largest_change,
            gain * (controls.budget or 0.0) / footprint,
            largest(comm, slacks[slacks < FAR]),
        ]
        distances = [term.epigraph(q) for term, q in values if term.slope and term.dual_is_scalable]
        change_limit = min(
            (change_limit for change_limit in change_limits if 0 < change_limit < np.inf), default=0.0
        ) or _largest_slack(values)
        demanded_change = (
            max(
                demanded_change,
                spread(comm, vectors.concatenate([uncontrolled_state, data.fixed_values])),
                *distances or [change_limit],
            )
            or change_limit
            or gain
        )
    return TypicalSizes(miss, demanded_change, reach, gain, conductance, control_range, quadratic_weight, linear_weight)


def _gain_and_conductance(controls: Controls, uncontrolled_state: Array, near_target: Array) -> tuple[float, float]:
    """Return these two of the `TypicalSizes`."""
    equation, conductance = controls.equation, _conductance(controls)
    gain = _gain(controls, [uncontrolled_state] if equation.linear else [uncontrolled_state, near_target])
    if equation.null_space and conductance:  # there a uniform control only loads the spring at the pinned node
        gain = total(controls.comm, controls.data.footprint) / conductance
    return gain, conductance


def strength_for_unit_state(controls: Controls, uncontrolled_state: Array, near_target: Array) -> float:
    """Return the summed strength of a uniform control that changes the state by at most 1. Collective."""
    strength = total(controls.comm, controls.data.footprint) / controls.grid.duration
    return strength / (_gain_and_conductance(controls, uncontrolled_state, near_target)[0] or 1.0)


def _largest_state_change(equation: StateEquation, control: Control, control_range: float, gain: float) -> float:
    """Estimate how far an admissible control can move the state.

    This is usually `gain * control_range`. Devices with very different ranges take a solve instead: the range of a
    prescribed temperature, times the gain of a heat flow beside it, could be wrong by any factor.
    """
    if not isinstance(control, DeviceControl) or control_range == np.inf or equation.null_space or not equation.linear:
        return gain * control_range
    ranges = np.maximum(*(np.abs(bound - control.baseline) for bound in control.bounds))
    if not anywhere(equation.comm, MAX_RANGE_RATIO * ranges < control_range):
        return gain * control_range
    return largest(equation.comm, np.abs(equation.solver.solve(np.abs(control.load(control.weights * ranges)))))


def _largest_slack(values: list[tuple[Term, Array]]) -> float:
    """Return the largest distance from a term's values to a finite end of its interval, or 0 if there is none."""
    greatest = 0.0
    for term, q in values:
        if isinstance(term, Interval):
            for slack in (term.upper - q, q - term.lower):
                greatest = max(greatest, largest(term.rows.comm, np.where(slack < FAR, slack, 0.0)))
    return greatest


def _gain(controls: Controls, states: list[Array]) -> float:
    """Return the largest response to a uniform control of 1, minimised over the linearisations at `states`.

    If all Jacobians of a nonlinear equation are singular, the gain is estimated from the diagonal.

    Raises:
        InputError: if a linear equation is singular.
    """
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
    """Return the conductivity where the control acts, times the body's volume over its length squared.

    The value comes from the energy of linear functions, and is 0 unless it is positive and finite. The gain cannot
    replace it in a nearly insulated body, where a uniform control only shifts the state by a constant.
    """
    first, comm, is_linear = controls.data.stages.first, controls.comm, controls.equation.linear
    # Under a linear equation, the first stage stands for all.
    equation, weight = (first.equation, controls.data.grid.weight.sum()) if is_linear else (controls.equation, 1.0)
    data, free, apply_K = first.data if is_linear else controls.data, equation.free, equation.stencil.times["K"]
    axes, controlled = data.points.T, data.footprint[free] > 0
    box = np.array([ends(comm, x) for x in axes])
    coordinates = [(x[free] - interval.mean()) / np.ptp(box, axis=1).max() for x, interval in zip(axes, box)]
    row_sums = apply_K(vectors.zeros_like(coordinates[0]) + 1)
    # For each vertex, half the sum of -K[i, j] (x[j] - x[i])^2 over its neighbours.
    energies = (x * apply_K(x) - 0.5 * (apply_K(x * x) + x * x * row_sums) for x in coordinates)
    volume_fraction = total(comm, data.mass[free][controlled]) / total(comm, data.mass)
    conductance = weight * sum(total(comm, energy[controlled]) for energy in energies) / (len(axes) * volume_fraction)
    return conductance if 0 < conductance < np.inf else 0.0


def initial_scaling(controls: Controls, sizes: TypicalSizes, uncontrolled_state: Array) -> Scaling:
    """Return the scaling that the typical magnitudes suggest, without regard to the control's costs.

    The state's scale is the demanded change, or the reach of the control if that is less. The control's scale is the
    uniform control that causes this change.
    """
    data, comm, reach = controls.data, controls.comm, sizes.reach
    min_change = MIN_RELATIVE_CHANGE * largest(comm, np.abs(uncontrolled_state))
    state = max(min(sizes.demanded_change, reach or np.inf), min_change) or (
        reach if 0 < reach < np.inf else sizes.gain
    )
    objective = (sizes.quadratic_weight * max(sizes.target_distance, state) + sizes.linear_weight) * state
    return Scaling(state, state / sizes.gain, objective, total(comm, data.mass), controls.volume)


def with_control_scale(scaling: Scaling, sizes: TypicalSizes, beta: float, alpha: float) -> Scaling:
    """Return `scaling` with the control's scale raised to one that causes a spatial variation of the state's scale.

    The control's bounds and its L1 and L2 weights `beta` and `alpha` limit the increase. The objective's scale is
    raised to at least the cost of such a control.
    """
    by_conduction = min(sizes.conductance * scaling.state / scaling.control_volume, sizes.control_range)
    if beta and scaling.objective:
        by_conduction = min(by_conduction, scaling.objective / (beta * scaling.control_volume))
    if alpha and scaling.objective:
        by_conduction = min(by_conduction, (scaling.objective / (alpha * scaling.control_volume)) ** 0.5)
    control = max(scaling.control, by_conduction)
    cost = control * scaling.control_volume * max(beta, alpha * control)
    return replace(scaling, control=control, objective=max(scaling.objective, cost) or 1.0)


def diagonal_scaling(comm: MPI.Comm, weights: Array, max_factor: Array | float) -> Array:
    """Return each vertex's scale relative to the common one, between 1 and `max_factor`, for the masses `weights`.

    A control or a multiplier that concentrates in a point has a density of one over the vertex's lumped mass. On a
    graded mesh no single Tikhonov or penalty parameter suits all such densities. With these scales they are no larger
    than on a uniform mesh. Collective.
    """
    min_weight = LEAST_WEIGHT * total(comm, weights) / max(total(comm, weights > 0), 1)
    factors = np.divide(min_weight, weights, out=np.ones_like(weights), where=weights > 0)
    return vectors.compact(np.maximum(np.minimum(factors, max_factor), 1.0))
