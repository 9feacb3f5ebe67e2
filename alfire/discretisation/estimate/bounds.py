"""Violations of the state bounds by the finer model's state, at the vertices and between them."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from alfire.discretisation.estimate.finer import FinerModel
from alfire.discretisation.estimate.lattice import STATE_DEGREE, Lattice
from alfire.mesh.elements import greatest_at_nodes, with_halo
from alfire.support.parallel import Array, largest


@dataclass(frozen=True)
class Excess:
    """The signed violation of one state bound by the finer state. It is negative where the bound holds.

    Attributes:
        in_cells: the greatest violation in each owned cell.
        at_vertices: the violation at each owned vertex.
        around: the greatest violation in the cells around each owned vertex.
        margins: for each owned vertex, the most by which the violation in an adjacent cell exceeds that of the solver's
            state at the cell's vertices, or 0.
    """

    in_cells: Array
    at_vertices: Array
    around: Array
    margins: Array


class Bounds:
    """The state bounds, sampled on a lattice in each cell.

    Attributes:
        limits: for each limit that bounds the state at the vertices, by key: its lower and upper bound on the lattice.
        worst: the greatest violation of each of those limits in the last call of `excesses`.
    """

    def __init__(self, finer: FinerModel) -> None:
        self.finer, limited, self.lattice = finer, finer.model.first.data.limited, Lattice(finer, STATE_DEGREE)
        self.corners, self.limits = self.lattice.corners, {}
        for limit in (limit for limit in finer.problem.all_limits if limit.key in limited):
            inside = self.lattice.inside(limit, limited[limit.key][0])
            self.limits[limit.key] = [
                np.array([[unbounded]])
                if bound is None
                else np.where(inside, self.lattice.sampled(bound, tighter), unbounded)
                for bound, tighter, unbounded in [(limit.lower, np.fmax, -np.inf), (limit.upper, np.fmin, np.inf)]
            ]
        self.worst: dict[str, float] = {}

    def excesses(
        self, finer_state: Array, state: Array, envelope: tuple[Array, Array] | None, exact: dict[str, Array]
    ) -> list[Excess]:
        """Return the violations of the lower and of the upper bound. Collective.

        Args:
            finer_state: the finer model's state.
            state: the solver's state.
            envelope: a floor and a ceiling at the vertices, or None. Values outside them are undershoots or overshoots
                of SUPG, and are clipped.
            exact: for some limits, by key, their `FinerQuantity.exact_peaks`.
        """
        finer, space, excesses = self.finer, self.finer.coarse_space, []
        samples, vertices = self.lattice.state(finer_state), finer.inject(finer_state)
        if envelope is not None:
            floor, ceiling = (with_halo(space, side)[self.corners] for side in envelope)
            samples = np.clip(samples, floor.min(axis=1, keepdims=True), ceiling.max(axis=1, keepdims=True))
            vertices, state = np.clip(vertices, *envelope), np.clip(state, *envelope)
        by_limit = {
            key: np.fmax(
                [np.fmax.reduce(sign * (samples - limit), axis=1) for sign, limit in zip((-1, 1), pair)],
                exact.get(key, -np.inf),
            )
            for key, pair in self.limits.items()
        }
        self.worst = {key: largest(finer.comm, np.fmax(*pair), -np.inf) for key, pair in by_limit.items()}
        for sign, violations, bound in zip((-1, 1), zip(*by_limit.values()), finer.model.first.data.state_bounds):
            in_cells = reduce(np.fmax, violations)
            on_mesh = with_halo(space, sign * (state - bound))[self.corners].max(axis=1)
            is_bounded = np.isfinite(on_mesh) & np.isfinite(in_cells)
            increase = np.subtract(in_cells, on_mesh, out=np.zeros_like(in_cells), where=is_bounded)
            around = greatest_at_nodes(space, self.corners, in_cells[:, None], -np.inf)
            excesses.append(
                Excess(
                    in_cells,
                    sign * (vertices - bound),
                    around,
                    greatest_at_nodes(space, self.corners, increase[:, None]),
                )
            )
        return excesses
