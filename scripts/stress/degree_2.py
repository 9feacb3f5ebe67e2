"""The random problems again with elements of degree 2: devices on small meshes, with limits over whole cells."""

from collections.abc import Collection
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

import alfire
from scripts.reference.elements import Array
from scripts.reference.refute import CONFIRMED, Finding
from scripts.stress import quantities, stages
from scripts.stress.quantities import MOST_EXCHANGES, PEAK_TOLERANCE, Wish, WishCase
from scripts.stress.stages import StageCase

RADIATING = 5  # one steady body in so many radiates


def _is_exact(kind: str, use: str) -> bool:
    """Return whether all Gauss rules agree on a use. They differ on the mean of a length or of a modulus."""
    is_mean_length = kind in ("gradient", "flux") and use in ("limit on the mean", "least mean")
    return kind == "outflow" or not (is_mean_length or use == "least mean distance")


PAIRS = [pair for pair in quantities.PAIRS if _is_exact(*pair)]


class QuadraticCase(WishCase):
    """A steady body with a limit on its state, and one more goal or limit."""

    degree, cell_counts = 2, {1: [(5,), (12,)], 2: [(3, 3), (4, 3)], 3: [(2, 2, 2)]}
    left_out = {"place", "narrow margin", "fast flow"}

    def __init__(self, seed: int, wanted: Collection[str] = (), unwanted: Collection[str] = ()) -> None:
        self.radiates = seed % RADIATING == 0 and "radiating" not in unwanted
        # Rules of one degree differ on triangles, and so does the radiation from a tetrahedron's facets.
        super().__init__(seed, {"devices", *wanted, *["hexahedra"] * self.radiates}, {"radiating", *unwanted})
        self.traits.add("degree 2")

    def _kind(self) -> str | None:
        return "radiating" if self.radiates else super()._kind()

    def _slab(self) -> Array:
        """On so few cells a slab may hold none. It is then drawn again."""
        while not (slab := super()._slab()).any():
            pass
        return slab

    def _draw_totals(self) -> None:
        super()._draw_totals()
        if self.kind == "radiating":  # the equation that is linearised at one choice says nothing of another
            self.program.count, self.traits = None, self.traits - {"count"}

    def _draw_state_bounds(self) -> None:
        """The limit on the state is a wish. The `witness` is the cheapest control that meets the totals."""
        program = self.program
        program.state_bounds = np.outer([-np.inf, np.inf], np.ones(len(program.load)))
        thrifty = replace(program, observed=1e-6 * program.observed, sensors=None, beta=0.0)
        thrifty.alpha = float(program.observed.sum()) * (self.size / program.effort) ** 2
        admitted = [u for choice in thrifty.choices() if program.admits(u := choice.optimum())]
        self.witness = min(admitted, key=np.linalg.norm, default=0 * program.weights)

    def _pairs(self) -> list[tuple[str, str]]:
        kind, use = PAIRS[self.seed % len(PAIRS)]
        is_nonlinear = (kind, self.kind) == ("outflow", "radiating")  # which a Wish cannot state
        return [("state", "limit"), ("state", "least spread") if is_nonlinear else (kind, use)]


class QuadraticStageCase(StageCase):
    """Cases or time. A wish over whole cells gathers places in each stage, at the peaks of each design."""

    degree, cell_counts = 2, [(5,), (2, 2)]
    pairs = [pair for pair in stages.PAIRS if _is_exact(*pair)]

    def __init__(
        self, seed: int, wanted: Collection[str] = (), unwanted: Collection[str] = (), units: Array | float = 1.0
    ) -> None:
        self._placed: dict[tuple[str, int, int], Wish] = {}
        self._cutoff = np.inf  # an exchange gives up above this objective
        # Without zeros and tables among the data, the problems share most of their kernels.
        super().__init__(seed, {"devices", *wanted}, {"fast flow", "zeros", "tables", *unwanted}, units)
        self.traits.add("degree 2")

    def _in_stage(self, wish: Wish, case: int, stage: int) -> Wish:
        return self._placed.get((wish.keys["name"], case, stage), wish)

    def _add_peaks(self, wish: Wish, u: Array) -> None:
        for case, stage in product(range(len(self.shares)), range(len(self.times))) if wish.region else ():
            field = self._field(wish.keys["of"], case, stage) @ np.append(u, 1)
            self._placed[wish.keys["name"], case, stage] = self._in_stage(wish, case, stage).with_peaks(field)

    def _set_limit(self, wish: Wish, scope: dict[str, Any]) -> None:
        for u in (0 * self.plain, self.plain) if np.isfinite(self.plain).all() else ():
            self._add_peaks(wish, u)
        super()._set_limit(wish, scope)

    def judged(self, u: Array) -> tuple[float, float]:
        for wish, *_ in self.requirements:
            self._add_peaks(wish, u)
        return super().judged(u)

    def optimum(self, allowed: Array) -> Array:
        for _ in range(MOST_EXCHANGES):
            u = super().optimum(allowed)
            if np.isnan(u).any() or not any(wish.region for wish, *_ in self.requirements):
                break
            (relaxed, old_excess), (objective, excess) = super().judged(u), self.judged(u)
            rise = max(excess - old_excess, (objective - relaxed) / (self.size**2 * self.end))
            if rise <= PEAK_TOLERANCE or relaxed > self._cutoff:
                break
        return u

    def finding(self, solution: alfire.Solution) -> Finding:
        if solution.status == "converged":  # places at the answer's peaks save most rounds of the exchange
            objective = self.judged(self._control(solution))[0]
            self._cutoff = objective + CONFIRMED * (self.size**2 * self.end + abs(objective))
        return super().finding(solution)
