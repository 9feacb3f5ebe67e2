"""Solves a dense quadratic program with DAQP's dual active-set method.

In a large program, DAQP's own factorisations take far longer than its steps. So LAPACK factorises the Hessian, and a
warm start leaves out the unknowns and the rows that are not expected to matter, until they prove to.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import daqp
import numpy as np
from scipy.linalg import blas, lapack

from alfire.support.parallel import Array

DAQP_INFINITY, DAQP_EQUALITY, DAQP_SOLVED = 1e30, 5, 1  # its infinity, its flag for an equality, and its exit code
# DAQP's proximal-point iteration, which handles a singular Hessian: its regularisation and its stopping tolerance.
DAQP_PROXIMAL_OPTIONS = {"eps_prox": -1e-6, "eta_prox": 1e-9}
MANY_UNKNOWNS = 200  # with fewer, DAQP's own factorisations take a few milliseconds
SINGULAR_PIVOT = 1e-12  # a Cholesky pivot below this fraction of its diagonal entry is mostly rounding error
# Of the unknowns on a bound, this fraction stays in the working set: those with the smallest multipliers.
WEAKLY_HELD = 0.1
MAX_ENLARGEMENTS = 8  # of a working set; two are usually enough


class Candidate(NamedTuple):
    """A solution that DAQP reports as optimal.

    Attributes:
        x: the unknowns.
        duals: the multipliers of the box and then of the rows. They are positive at an upper bound.
    """

    x: Array
    duals: Array


@dataclass(frozen=True)
class ActiveSetProgram:
    """Minimise `x.H x / 2 + g.x`, with `x` within `box`, and `rows @ x` within `limits` up to the `tolerance`."""

    H: Array
    g: Array
    box: Array
    rows: Array
    limits: Array
    tolerance: float

    def candidates(self, duals: Array | None = None) -> Iterator[Candidate]:
        """Yield the solutions of ever slower and safer methods, for the caller to verify.

        `duals` is a warm start, from this program with fewer rows.
        """
        if len(self.g) >= MANY_UNKNOWNS and (
            found := self._factorised(None) if duals is None else self._on_working_set(duals)
        ):
            yield found
        for start in [None] if duals is None else [self._padded(duals), None]:
            if found := self.solution(start):
                yield found

    def _padded(self, duals: Array) -> Array:
        return np.pad(duals, (0, len(self.g) + len(self.rows) - len(duals)))

    def solution(self, duals: Array | None = None) -> Candidate | None:
        """Return DAQP's solution from the start `duals`, or None if it reports a failure."""
        bounds = np.clip(np.hstack([self.box, self.limits]), -DAQP_INFINITY, DAQP_INFINITY)
        senses = np.where(bounds[0] == bounds[1], DAQP_EQUALITY, 0).astype(np.intc)
        arrays = map(np.ascontiguousarray, (self.H, self.g, self.rows, bounds[1], bounds[0]))  # DAQP ignores strides
        options = {**DAQP_PROXIMAL_OPTIONS, "primal_tol": self.tolerance}
        x, _, status, info = daqp.solve(*arrays, senses, dual_start=duals, **options)
        return Candidate(x, np.array(info["lam"])) if status == DAQP_SOLVED else None

    def _factorised(self, duals: Array | None) -> Candidate | None:
        """Return `solution`, found in the unknowns `R x` for `H = R^T R`, or as it is if `H` is singular.

        A singular program without a warm start gives None, since `candidates` tries that `solution` anyway.
        """
        factor, failed = lapack.dpotrf(self.H)
        if failed or (np.diag(factor) ** 2 < SINGULAR_PIVOT * np.diag(self.H)).any():
            return None if duals is None else self.solution(duals)
        inverse = lapack.dtrtri(factor)[0]
        rows = np.vstack([inverse, blas.dtrmm(1.0, inverse, self.rows, side=1)])
        limits, no_box = np.hstack([self.box, self.limits]), np.zeros((2, 0))
        found = ActiveSetProgram(np.eye(len(inverse)), self.g @ inverse, no_box, rows, limits, self.tolerance).solution(
            duals
        )
        if found is None:
            return None
        return Candidate(self._on_active_bounds(inverse @ found.x, found.duals), found.duals)

    def _on_active_bounds(self, x: Array, duals: Array) -> Array:
        """Return `x` with each unknown that has a multiplier exactly on its bound."""
        return np.select([duals[: len(x)] < 0, duals[: len(x)] > 0], list(self.box), x)

    def _on_working_set(self, earlier: Array) -> Candidate | None:
        """Solve with some unknowns held on their bounds and some rows left out, and enlarge that set until it is right.

        The rows at first are the new ones and those that were active in the `earlier` duals. An unknown that was on a
        bound is held there, unless leaving it would lower the sum of the new rows: those exceed their upper limits,
        but for a few equalities.
        """
        count, duals = len(self.g), self._padded(earlier)
        is_new = np.arange(len(self.rows)) >= len(earlier) - count
        is_used, moduli = is_new | (duals[count:] != 0), np.abs(duals[:count])
        is_held = (moduli > 0) & (self.rows[is_new].sum(axis=0) * duals[:count] <= 0)
        if is_held.any():
            is_held &= moduli > np.quantile(moduli[is_held], WEAKLY_HELD)
        held_values = self._on_active_bounds(np.zeros(count), duals)
        for _ in range(MAX_ENLARGEMENTS):
            x, in_set = np.where(is_held, held_values, 0.0), np.append(~is_held, is_used)
            if is_held.all() or not (found := self._restricted(x, ~is_held, is_used)._factorised(duals[in_set])):
                return None
            x[~is_held], duals[in_set] = found
            multipliers, values = -(self.H @ x + self.g + duals[count:] @ self.rows), self.rows @ x
            is_released = is_held & (multipliers * duals[:count] < 0) & (self.box[0] < self.box[1])
            is_violated = ~is_used & (np.abs(values - np.clip(values, *self.limits)) > self.tolerance)
            duals[:count] = np.select([is_released, is_held], [0.0, multipliers], duals[:count])
            if not (is_released.any() or is_violated.any()):
                return Candidate(x, duals)
            is_held, is_used = is_held & ~is_released, is_used | is_violated
        return None

    def _restricted(self, held: Array, is_free: Array, is_used: Array) -> "ActiveSetProgram":
        """Return the program in the free unknowns and the used rows. `held` has the other unknowns, and else 0."""
        rows = self.rows[is_used]
        return replace(
            self,
            H=self.H[np.ix_(is_free, is_free)],
            g=(self.g + self.H @ held)[is_free],
            box=self.box[:, is_free],
            rows=rows[:, is_free],
            limits=self.limits[:, is_used] - rows @ held,
        )
