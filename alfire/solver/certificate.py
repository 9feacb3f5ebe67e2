"""The duality gap, which bounds how far an objective is above the discrete optimum of a linear problem.

For any `p` and any multipliers, the Lagrangian's minimum is explicit: for each vertex, each control and each term's
row. The gap is summed from each one's own distance to that minimum, so nothing large cancels. For a nonlinear
equation the same sum is the gap of the problem linearised at the iterate, which is 0 at a stationary point.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from alfire.core.controls import DeviceControl
from alfire.core.discrete import DiscreteProblem, Iterate, joined
from alfire.core.rows import ConstraintGradients
from alfire.solver.strengths.correction import Correction, DualChange
from alfire.support import vectors
from alfire.support.errors import Breakdown
from alfire.support.parallel import Array, anywhere, largest, total

# The rounding of a row of `K^T p`, over its diagonal entry times the greatest `p`.
ROW_ROUNDING = 16 * np.finfo(float).eps
# An adjoint is brought back by this share more than it must, against rounding. It is a share of the adjoint's own size:
# beside a net's price, which cancels most of it, that is far more than `beta`.
ROOM = 1e-14
# A corrected reduced cost counts as 0 within this share of the sum of its terms' moduli, which is that sum's rounding.
SUM_ROUNDING = 64 * np.finfo(float).eps
# Each correction gains the digits that the condition number leaves, or adds the rows that stop one flat direction.
MOST_CORRECTIONS = 8
MOST_CORRECTED = 2000  # strengths; the correction's dense eigenvalue problem takes about a second for so many


@dataclass(frozen=True)
class Gap:
    """`parts` says how much of `value` lies at each row of the terms."""

    value: float
    parts: Array


@dataclass(frozen=True)
class DualPoint:
    """A point of the dual problem: a `share` of an adjoint `p` and of the terms' `duals`.

    Of `p` it has the controls' `switching`, its product `paired` with this rank's residual, and the `force`: what is left
    of `K^T p` for the target and the bounds at the vertices. Each control's drive is known but for its `rounding`.
    """

    switching: Array
    paired: float
    force: Array
    duals: Array
    share: float = 1.0
    rounding: Array | float = 0.0


class Certificate:
    """`unmet` is the state equation's residual. Nothing is assumed of the iterate's adjoint and multipliers."""

    def __init__(self, discrete: DiscreteProblem, iterate: Iterate, unmet: Array) -> None:
        self.discrete, self.iterate, self.unmet, self.comm = discrete, iterate, unmet, discrete.comm
        discrete.linearise(iterate.y)
        self.times, self.incompatibility, self.control = discrete.equation.stencil.times["KT"], 0.0, discrete.control
        self.values = discrete.values(iterate.y, iterate.u)
        self.dual_points = list(self._dual_points(discrete.project_duals(self.values, discrete.mass * iterate.nu)))

    def _dual_points(self, duals: Array) -> Iterator[DualPoint]:
        """With the iterate's own adjoint, and with that which solves the adjoint equation."""
        discrete, iterate = self.discrete, self.iterate
        bounding, null_space = duals[discrete.parts[0]], discrete.equation.null_space
        takers = discrete.observed + np.abs(bounding) if null_space else bounding
        left = self._left(duals, takers)
        # Where the state is not observed, the adjoint equation has to hold, or the minimum is not finite.
        for everywhere in [False, True] if anywhere(self.comm, (discrete.observed > 0) & (left != 0)) else [True]:
            mended = self._solvable(left if everywhere else vectors.where(discrete.observed > 0, 0.0, left), takers)
            with suppress(Breakdown):
                force = discrete.tracking_gradient(iterate.y) + bounding - (left - mended)
                yield DualPoint(*self._seen(self._adjoint(mended)), force, duals)

    def _adjoint(self, mended: Array) -> Array:
        p = self.iterate.p
        return (
            p + self.discrete.equation.solver.correction(mended, transpose=True) if anywhere(self.comm, mended) else p
        )

    def _seen(self, p: Array) -> tuple[Array, float]:
        return self.control.switching(p), float(p @ self.unmet)

    def _left(self, duals: Array, takers: Array) -> Array:
        """The adjoint equation's residual."""
        discrete, p = self.discrete, self.iterate.p
        whole = discrete.tracking_gradient(self.iterate.y) + discrete.constraint_gradients(duals).state
        left = whole - self.times(p)
        # Over a tiny cell's mass, or in a nearly insulated body, mere rounding would outgrow the gap.
        rounding = np.abs(discrete.equation.stencil.diagonal) * (ROW_ROUNDING * largest(self.comm, np.abs(p)))
        left = vectors.put(left, np.abs(left) <= rounding, 0.0)
        if (null_space := discrete.equation.null_space) is not None:  # there `K^T p` sums to 0, however it rounds
            left += null_space.cancelled(whole - left, takers, null_space.mode)
        return left

    def _solvable(self, mended: Array, takers: Array) -> Array:
        """On an insulated piece `K^T p` sums to 0. What is over goes to where the target or a bound can take it."""
        if (null_space := self.discrete.equation.null_space) is None:
            return mended
        mended = mended - null_space.cancelled(mended, takers, null_space.mode)
        # With neither, the rest passes through the spring, and weighs on the gap as a shift by the state's scale would.
        over = float(np.abs(null_space.sums(mended * null_space.mode)).sum())
        self.incompatibility = max(self.incompatibility, over * self.discrete.state_scale(self.iterate.y))
        return mended

    def gap(self) -> Gap:
        """Among all admissible controls."""
        u, p, nu = map(vectors.zeros_like, (self.iterate.u, self.iterate.p, self.iterate.nu))
        nothing = DualPoint(u, 0.0, p, nu, 0.0)
        trials = [replace(dual, share=0.0) for dual in self.dual_points[:1]] or [nothing]
        trials += [trial for dual in self.dual_points for trial in self._brought_back(dual)]
        return min(map(self._gap, trials), key=lambda gap: gap.value)

    def corrected_gap(self, enough: float) -> Gap | None:
        """Return the gap among all admissible controls, with the devices' reduced costs corrected to rounding.

        Returns None if that does not bring it down to `enough`, or if the controls are not devices.
        """
        control, discrete = self.control, self.discrete
        if not (isinstance(control, DeviceControl) and self.dual_points and control.responses.count <= MOST_CORRECTED):
            return None
        dual, u, (lower, upper) = self.dual_points[-1], self.iterate.u, control.bounds
        correction, mismatch = Correction(discrete, control, self.iterate, self.values, dual.duals), 0.0
        # A device's drive is a sum over its load, and rounds as if the adjoint were at its greatest throughout.
        p, free = self.iterate.p, np.zeros(len(u), bool)
        moduli = np.abs(control.switching(vectors.zeros_like(p) + largest(self.comm, np.abs(p))))
        with suppress(Breakdown, np.linalg.LinAlgError):
            for _ in range(MOST_CORRECTIONS):
                gradients = discrete.constraint_gradients(dual.duals)
                switching, price = (
                    dual.switching + gradients.control + control.alpha * u,
                    control.beta + gradients.effort,
                )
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
        solvable = self._solvable(load, discrete.observed + np.abs(change.duals[vertices]))
        switching, paired = self._seen(discrete.equation.solver.solve(solvable, transpose=True) + change.adjoint)
        force = dual.force + change.tracking + duals[vertices] - (load - solvable)
        return DualPoint(dual.switching + switching, dual.paired + paired + added_gap, force, change.duals)

    def gap_within(self, effort: float) -> Gap:
        """Among the admissible controls of at most this effort. The multiplier of that limit adds to `beta`."""
        gaps = [self.gap()]
        for dual in self.dual_points:
            switching_values, gradients = self._drives(dual)
            price = largest(self.comm, np.abs(switching_values) - self.control.beta - gradients.effort) * (1 + 1e-15)
            gap = self._gap(dual, price)
            gaps.append(Gap(gap.value + price * effort, gap.parts))
        return min(gaps, key=lambda gap: gap.value)

    def _drives(self, dual: DualPoint) -> tuple[Array, ConstraintGradients]:
        """That of each control which is not on the bound that it is driven to; and the terms' forces."""
        (lower, upper), u, gradients = (
            self.control.bounds,
            self.iterate.u,
            self.discrete.constraint_gradients(dual.duals),
        )
        switching_values = dual.switching + gradients.control
        far = (self.control.weights > 0) & (vectors.where(switching_values > 0, u - lower, upper - u) > 0)
        return vectors.where(far, switching_values, 0.0), gradients

    def _brought_back(self, dual: DualPoint) -> Iterator[DualPoint]:
        """Where a drive exceeds `beta` and the bound is far, the minimum is far below.

        So scale the dual point, clip its adjoint, or raise the price of a limit on the effort.
        """
        yield dual
        discrete, beta, (switching_values, gradients) = self.discrete, self.control.beta, self._drives(dual)
        over = np.abs(switching_values) - gradients.effort
        if not (excess := largest(self.comm, over - beta)) > 0:
            return
        room = ROOM * max(largest(self.comm, np.abs(switching_values)), largest(self.comm, np.abs(gradients.control)))
        with np.errstate(divide="ignore", invalid="ignore"):
            yield replace(dual, share=1 / largest(self.comm, ((over + room) / beta)[over > beta]))
        limit = np.maximum(beta + gradients.effort - room, 0.0)
        if (change := self.control.adjoint_of(np.clip(switching_values, -limit, limit) - switching_values)) is not None:
            switching, paired = self._seen(change)
            yield DualPoint(
                dual.switching + switching, dual.paired + paired, dual.force + self.times(change), dual.duals
            )
        for term, part in zip(discrete.terms, discrete.parts):
            if term.rows.on_effort:
                duals = vectors.add_at(vectors.copy_of(dual.duals), part, (excess + room) / term.rows.on_effort)
                yield replace(dual, duals=duals)

    def _gap(self, dual: DualPoint, price: float = 0.0) -> Gap:
        discrete, share = self.discrete, dual.share
        with np.errstate(invalid="ignore", over="ignore"):
            controls = np.nan_to_num(self._control_gap(dual, price), nan=np.inf, posinf=np.inf, neginf=-np.inf)
            others = zip(discrete.others, self.values[1:], discrete.parts[1:])
            parts = joined(
                [self._state_gap(dual.force, share), *(t.gap(q, dual.duals[part], share) for t, q, part in others)]
            )
        parts = vectors.put(parts, np.isnan(parts), np.inf)
        value = total(self.comm, parts.sum() + controls.sum() + share * dual.paired) + share * self.incompatibility
        if (at_vertices := self.control.adjoint_of(controls)) is not None:
            parts = vectors.add_at(parts, discrete.parts[0], at_vertices)
        return Gap(value, np.abs(parts))

    def _control_gap(self, dual: DualPoint, price: float) -> Array:
        control, u, gradients = self.control, self.iterate.u, self.discrete.constraint_gradients(dual.duals)
        switching, surcharge = dual.share * (dual.switching + gradients.control), dual.share * gradients.effort
        best = control.best(switching, surcharge + price + dual.rounding)
        saving = control.cost(u) - control.cost(best) + switching * (u - best)
        return control.weights * (saving + surcharge * np.abs(u) - (surcharge + price) * np.abs(best))

    def _state_gap(self, force: Array, share: float) -> Array:
        def gap(y: Array, observed: Array, target: Array, lower: Array, upper: Array, force: Array) -> Array:
            own = share * force
            endless = np.where(own == 0, y, np.copysign(np.inf, own))
            free = target + own / np.where(observed > 0, observed, 1)
            best = np.clip(np.where(observed > 0, free, endless), lower, upper)
            return (y - best) * (observed * (0.5 * (y + best) - target) - own)

        discrete, bounds = self.discrete, self.discrete.bounds
        return vectors.elementwise(
            gap, self.iterate.y, discrete.observed, discrete.target, bounds.lower, bounds.upper, force
        )
