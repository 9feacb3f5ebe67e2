"""Computes the duality gap, which bounds how far an objective is above the discrete optimum of a linear problem.

For any adjoint `p` and any multipliers, the Lagrangian's minimum separates into explicit minima: one for each vertex,
each control and each row of a term. The gap is the sum of the distances to those minima, so no large numbers cancel.
For a nonlinear equation the same sum is the gap of the problem linearised at the iterate, which is 0 at a stationary
point.

The state equation is `A(y) = B u`, with the Jacobian `K`, and `beta` is the coefficient of the control's L1 cost. A
vertex is observed if the tracking term has a weight there.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from alfire.core.controls import DeviceControl
from alfire.core.discrete import DiscreteProblem, Iterate, joined
from alfire.core.rows import ConstraintGradients
from alfire.solver.strengths.correction import Correction, DualChange
from alfire.support import vectors
from alfire.support.errors import Breakdown
from alfire.support.parallel import Array, anywhere, largest, total

# The rounding error of a row of `K^T p`, relative to its diagonal entry times `max |p|`.
ROW_ROUNDING = 16 * np.finfo(float).eps
# An adjoint is moved this much further into the dual feasible set than necessary, to allow for rounding. The margin is
# relative to the size of the adjoint, which far exceeds `beta` when the multiplier of a net total cancels most of it.
FEASIBILITY_MARGIN = 1e-14
# A corrected reduced cost counts as 0 below this multiple of the sum of its terms' moduli: that sum's rounding error.
SUM_ROUNDING = 64 * np.finfo(float).eps
# Each correction gains the digits that the condition number leaves, or adds the rows that stop one flat direction.
MAX_CORRECTIONS = 8
# The correction's dense eigenvalue problem takes about a second for this many device strengths.
MAX_CORRECTED_STRENGTHS = 2000
# Rounds the multiplier of the effort limit upwards, so that no switching function exceeds the raised `beta`.
ROUND_UP = 1 + 1e-15


@dataclass(frozen=True)
class Gap:
    """A duality gap, and where it arises.

    Attributes:
        value: the gap, in the nondimensional scaling.
        parts: the modulus of its contribution at each local row of the terms. The first rows are the vertices.
    """

    value: float
    parts: Array


@dataclass(frozen=True)
class DualPoint:
    """A point of the dual problem: `factor` times an adjoint `p` and the terms' `duals`.

    The adjoint is stored only through the three products that the gap needs.

    Attributes:
        switching: the switching function `B^T p`.
        residual_product: this rank's part of `p . (A(y) - B u)`.
        state_load: the part of `K^T p` that the tracking term and the state bounds at the vertices must balance.
        duals: the dual variables of all terms' rows.
        factor: the number in [0, 1] by which all of these are scaled.
        rounding: the rounding error of each control's switching function.
    """

    switching: Array
    residual_product: float
    state_load: Array
    duals: Array
    factor: float = 1.0
    rounding: Array | float = 0.0


class Certificate:
    """Evaluates duality gaps at one iterate, whose adjoint and multipliers may be arbitrary. Collective.

    Args:
        discrete: the problem.
        iterate: the point whose objective is compared with the dual bound.
        state_residual: `A(y) - B u` at the iterate.
    """

    def __init__(self, discrete: DiscreteProblem, iterate: Iterate, state_residual: Array) -> None:
        self.discrete, self.iterate, self.state_residual, self.comm = discrete, iterate, state_residual, discrete.comm
        discrete.linearise(iterate.y)
        self.transpose_times, self.incompatibility, self.control = (
            discrete.equation.stencil.times["KT"],
            0.0,
            discrete.control,
        )
        self.values = discrete.values(iterate.y, iterate.u)
        self.dual_points = list(self._dual_points(discrete.project_duals(self.values, discrete.mass * iterate.nu)))

    def _dual_points(self, duals: Array) -> Iterator[DualPoint]:
        """Yield dual points with the iterate's adjoint, and with the solution of the adjoint equation.

        The first is corrected only for its residual at unobserved vertices, and is skipped if the observed ones have no
        residual. A point whose solve breaks down is left out.
        """
        discrete, iterate = self.discrete, self.iterate
        bound_duals, null_space = duals[discrete.parts[0]], discrete.equation.null_space
        absorbing_weights = discrete.observed + np.abs(bound_duals) if null_space else bound_duals
        residual = self._adjoint_residual(duals, absorbing_weights)
        # Where the state is not observed, the adjoint equation must hold, or the Lagrangian is unbounded below.
        for everywhere in [False, True] if anywhere(self.comm, (discrete.observed > 0) & (residual != 0)) else [True]:
            removed = self._compatible_load(
                residual if everywhere else vectors.where(discrete.observed > 0, 0.0, residual), absorbing_weights
            )
            with suppress(Breakdown):
                state_load = discrete.tracking_gradient(iterate.y) + bound_duals - (residual - removed)
                yield DualPoint(*self._adjoint_products(self._corrected_adjoint(removed)), state_load, duals)

    def _corrected_adjoint(self, residual: Array) -> Array:
        """Return `p + K^-T residual`, where `p` is the iterate's adjoint."""
        p = self.iterate.p
        return (
            p + self.discrete.equation.solver.correction(residual, transpose=True)
            if anywhere(self.comm, residual)
            else p
        )

    def _adjoint_products(self, p: Array) -> tuple[Array, float]:
        """Return the switching function `B^T p`, and this rank's product of `p` with the state equation's residual."""
        return self.control.switching(p), float(p @ self.state_residual)

    def _adjoint_residual(self, duals: Array, absorbing_weights: Array) -> Array:
        """Return the adjoint equation's residual, with the entries that are only rounding error set to 0."""
        discrete, p = self.discrete, self.iterate.p
        load = discrete.tracking_gradient(self.iterate.y) + discrete.constraint_gradients(duals).state
        residual = load - self.transpose_times(p)
        # Divided by a tiny cell's mass, or in a nearly insulated body, rounding errors alone would exceed the gap.
        rounding = np.abs(discrete.equation.stencil.diagonal) * (ROW_ROUNDING * largest(self.comm, np.abs(p)))
        residual = vectors.put(residual, np.abs(residual) <= rounding, 0.0)
        if (null_space := discrete.equation.null_space) is not None:  # `K^T p` sums to 0 there, rounding aside
            residual += null_space.incompatible_part(load - residual, absorbing_weights, null_space.mode)
        # A block vector would compute all those zeros again whenever it is read.
        return residual if anywhere(self.comm, residual) else vectors.zeros_like(residual, float)

    def _compatible_load(self, load: Array, absorbing_weights: Array) -> Array:
        """Make an adjoint load compatible with a singular `K`, and return it.

        On a pure Neumann component `K^T p` sums to 0. The load's null-space part is moved to the observed or
        constrained vertices, in proportion to `absorbing_weights`.
        """
        if (null_space := self.discrete.equation.null_space) is None:
            return load
        load = load - null_space.incompatible_part(load, absorbing_weights, null_space.mode)
        # With neither a target nor a bound, the remainder goes through the pinned node. It adds to the gap as much as a
        # shift of the state by its scale would.
        remainder = float(np.abs(null_space.sums(load * null_space.mode)).sum())
        self.incompatibility = max(self.incompatibility, remainder * self.discrete.state_scale(self.iterate.y))
        return load

    def gap(self, negligible: float = 0.0) -> Gap:
        """Return the smallest gap among all admissible controls that the dual points give.

        They are tried in turn, and no further one is tried once a gap's modulus is below `negligible`.
        """
        u, p, nu = map(vectors.zeros_like, (self.iterate.u, self.iterate.p, self.iterate.nu))
        zero_point = DualPoint(u, 0.0, p, nu, 0.0)
        variants = (trial for dual in self.dual_points for trial in self._feasible_variants(dual))
        scaled_to_zero = [replace(dual, factor=0.0) for dual in self.dual_points[:1]] or [zero_point]
        gaps = []
        for gap in map(self._gap, chain(variants, scaled_to_zero)):
            gaps.append(gap)
            if abs(gap.value) < negligible:
                break
        return min(gaps, key=lambda gap: gap.value)

    def corrected_gap(self, enough: float) -> Gap | None:
        """Return the gap among all admissible controls, with the devices' reduced costs corrected to rounding.

        Returns None if that does not bring it down to `enough`, if the controls are not devices or are more than
        MAX_CORRECTED_STRENGTHS, or if a solve breaks down.
        """
        control, discrete = self.control, self.discrete
        if not (
            isinstance(control, DeviceControl)
            and self.dual_points
            and control.responses.count <= MAX_CORRECTED_STRENGTHS
        ):
            return None
        dual, u, (lower, upper) = self.dual_points[-1], self.iterate.u, control.bounds
        correction, mismatch = Correction(discrete, control, self.iterate, self.values, dual.duals), 0.0
        # A device's switching function is a sum over its load, and rounds as if `|p|` were at its maximum throughout.
        p, free = self.iterate.p, np.zeros(len(u), bool)
        moduli = np.abs(control.switching(vectors.zeros_like(p) + largest(self.comm, np.abs(p))))
        with suppress(Breakdown, np.linalg.LinAlgError):
            for _ in range(MAX_CORRECTIONS):
                gradients = discrete.constraint_gradients(dual.duals)
                switching = dual.switching + gradients.control + control.alpha * u
                price = control.beta + gradients.effort
                reduced = switching + np.where(u != 0, price * np.sign(u), np.clip(-switching, -price, price))
                free |= np.where(reduced > 0, u > lower, u < upper) & (reduced != 0)
                free |= (lower < u) & (u < upper) & ((u != 0) | (price == 0))
                rounding = SUM_ROUNDING * (moduli + correction.sum_of_moduli() + np.abs(gradients.control) + price)
                change = correction.change(reduced, free, rounding)
                dual = self._changed(dual, change, change.mismatch - mismatch)
                gap, mismatch = self._gap(replace(dual, rounding=rounding)), change.mismatch
                if abs(gap.value) <= enough:
                    return gap
        return None

    def _changed(self, dual: DualPoint, change: DualChange, added_gap: float) -> DualPoint:
        """Return the dual point after a change of its multipliers, with the adjoint that belongs to them."""
        discrete, duals, vertices = self.discrete, change.duals - dual.duals, self.discrete.parts[0]
        load = change.tracking + discrete.constraint_gradients(duals).state
        compatible = self._compatible_load(load, discrete.observed + np.abs(change.duals[vertices]))
        switching, residual_product = self._adjoint_products(
            discrete.equation.solver.solve(compatible, transpose=True) + change.adjoint
        )
        state_load = dual.state_load + change.tracking + duals[vertices] - (load - compatible)
        return DualPoint(
            dual.switching + switching, dual.residual_product + residual_product + added_gap, state_load, change.duals
        )

    def gap_within(self, effort: float) -> Gap:
        """Return the gap among the admissible controls with `|u|_1 <= effort`.

        The multiplier of that extra constraint adds to `beta`.
        """
        gaps = [self.gap()]
        for dual in self.dual_points:
            switching_function, gradients = self._switching_off_bounds(dual)
            price = largest(self.comm, np.abs(switching_function) - self.control.beta - gradients.effort) * ROUND_UP
            gap = self._gap(dual, price)
            gaps.append(Gap(gap.value + price * effort, gap.parts))
        return min(gaps, key=lambda gap: gap.value)

    def _switching_off_bounds(self, dual: DualPoint) -> tuple[Array, ConstraintGradients]:
        """Return the full switching function, and the constraint gradients that are part of it.

        The switching function is set to 0 for each control that is on the bound towards which it is pushed.
        """
        (lower, upper), u = self.control.bounds, self.iterate.u
        gradients = self.discrete.constraint_gradients(dual.duals)
        switching_function = dual.switching + gradients.control
        off_bound = (self.control.weights > 0) & (vectors.where(switching_function > 0, u - lower, upper - u) > 0)
        return vectors.where(off_bound, switching_function, 0.0), gradients

    def _feasible_variants(self, dual: DualPoint) -> Iterator[DualPoint]:
        """Yield `dual` and, if its switching function exceeds `beta`, variants of it in which that is within `beta`.

        Where the switching function exceeds `beta` and the control's bound is far away, the dual bound is very weak.
        The variants scale the dual point, clip its adjoint, or raise the multiplier of a limit on the effort.
        """
        yield dual
        discrete, beta, (switching_function, gradients) = (
            self.discrete,
            self.control.beta,
            self._switching_off_bounds(dual),
        )
        net_switching = np.abs(switching_function) - gradients.effort
        if not (excess := largest(self.comm, net_switching - beta)) > 0:
            return
        margin = FEASIBILITY_MARGIN * max(
            largest(self.comm, np.abs(switching_function)), largest(self.comm, np.abs(gradients.control))
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            yield replace(dual, factor=1 / largest(self.comm, ((net_switching + margin) / beta)[net_switching > beta]))
        limit = np.maximum(beta + gradients.effort - margin, 0.0)
        if (
            change := self.control.adjoint_of(np.clip(switching_function, -limit, limit) - switching_function)
        ) is not None:
            switching, residual_product = self._adjoint_products(change)
            yield DualPoint(
                dual.switching + switching,
                dual.residual_product + residual_product,
                dual.state_load + self.transpose_times(change),
                dual.duals,
            )
        for term, part in zip(discrete.terms, discrete.parts):
            if term.rows.on_effort:
                duals = vectors.add_at(vectors.copy_of(dual.duals), part, (excess + margin) / term.rows.on_effort)
                yield replace(dual, duals=duals)

    def _gap(self, dual: DualPoint, price: float = 0.0) -> Gap:
        """Return the gap at a dual point. `price` is the multiplier of an extra limit on `|u|_1`."""
        discrete, factor = self.discrete, dual.factor
        with np.errstate(invalid="ignore", over="ignore"):
            controls = np.nan_to_num(self._control_gap(dual, price), nan=np.inf, posinf=np.inf, neginf=-np.inf)
            others = zip(discrete.other_terms, self.values[1:], discrete.parts[1:])
            parts = joined(
                [
                    self._state_gap(dual.state_load, factor),
                    *(t.gap(q, dual.duals[part], factor) for t, q, part in others),
                ]
            )
        parts = vectors.put(parts, np.isnan(parts), np.inf)
        value = (
            total(self.comm, parts.sum() + controls.sum() + factor * dual.residual_product)
            + factor * self.incompatibility
        )
        if (at_vertices := self.control.adjoint_of(controls)) is not None:
            parts = vectors.add_at(parts, discrete.parts[0], at_vertices)
        return Gap(value, np.abs(parts))

    def _control_gap(self, dual: DualPoint, price: float) -> Array:
        """Return how far each control's part of the Lagrangian is above its minimum over the control bounds."""
        control, u, gradients = self.control, self.iterate.u, self.discrete.constraint_gradients(dual.duals)
        switching, surcharge = dual.factor * (dual.switching + gradients.control), dual.factor * gradients.effort
        best = control.pointwise_minimiser(switching, surcharge + price + dual.rounding)
        saving = control.cost(u) - control.cost(best) + switching * (u - best)
        return control.weights * (saving + surcharge * np.abs(u) - (surcharge + price) * np.abs(best))

    def _state_gap(self, state_load: Array, factor: float) -> Array:
        """Return how far `observed (y - target)^2 / 2 - factor state_load y` is above its minimum at each vertex.

        The minimum is taken within the state bounds.
        """

        def gap(y: Array, observed: Array, target: Array, lower: Array, upper: Array, state_load: Array) -> Array:
            load = factor * state_load
            linear_minimiser = np.where(load == 0, y, np.copysign(np.inf, load))
            quadratic_minimiser = target + load / np.where(observed > 0, observed, 1)
            best = np.clip(np.where(observed > 0, quadratic_minimiser, linear_minimiser), lower, upper)
            return (y - best) * (observed * (0.5 * (y + best) - target) - load)

        discrete, bounds = self.discrete, self.discrete.bounds
        return vectors.elementwise(
            gap, self.iterate.y, discrete.observed, discrete.target, bounds.lower, bounds.upper, state_load
        )
