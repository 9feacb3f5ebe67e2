"""How the finer model's state keeps its bounds, between the vertices too."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from alfire.discretisation.estimate.finer import FinerModel
from alfire.discretisation.estimate.lattice import STATE_DEGREE, Lattice
from alfire.mesh.elements import greatest_at_nodes, with_halo
from alfire.support.parallel import Array, largest


@dataclass(frozen=True)
class Excess:
    """Beyond one bound, and negative within it.

    It is `in_cells` at most in each cell, `at_vertices` at each vertex, and `around` at most in the cells there.
    `margins` is how much worse those cells are than their vertices on the mesh itself.
    """

    in_cells: Array
    at_vertices: Array
    around: Array
    margins: Array


class Bounds:
    """`limits` has each limit on the state at the vertices by its key: its lower and its upper bound on the lattice."""

    def __init__(self, finer: FinerModel) -> None:
        self.finer, limited, self.lattice = finer, finer.model.first.data.limited, Lattice(finer, STATE_DEGREE)
        self.corners, self.limits = self.lattice.corners, {}
        for limit in (limit for limit in finer.problem.all_limits if limit.key in limited):
            inside = self.lattice.inside(limit, limited[limit.key][0])
            self.limits[limit.key] = [
                np.array([[far]]) if bound is None else np.where(inside, self.lattice.sampled(bound, tighter), far)
                for bound, tighter, far in [(limit.lower, np.fmax, -np.inf), (limit.upper, np.fmin, np.inf)]
            ]
        self.worst: dict[str, float] = {}  # each one's excess at the last state

    def excesses(self, finer_state: Array, state: Array, envelope: tuple[Array, Array] | None) -> list[Excess]:
        """For the lower and the upper bound, from the finer state and that at the vertices.

        What lies outside an `envelope` at the vertices is an undershoot of the streamline method, and does not count.
        """
        finer, space, found = self.finer, self.finer.linear_space, []
        samples, vertices = self.lattice.state(finer_state), finer.at_vertices(finer_state)
        if envelope is not None:
            floor, ceiling = (with_halo(space, side)[self.corners] for side in envelope)
            samples = np.clip(samples, floor.min(axis=1, keepdims=True), ceiling.max(axis=1, keepdims=True))
            vertices, state = np.clip(vertices, *envelope), np.clip(state, *envelope)
        by_limit = {
            key: [np.fmax.reduce(sign * (samples - limit), axis=1) for sign, limit in zip((-1, 1), pair)]
            for key, pair in self.limits.items()
        }
        self.worst = {key: largest(finer.comm, np.fmax(*pair), -np.inf) for key, pair in by_limit.items()}
        for sign, own, bound in zip((-1, 1), zip(*by_limit.values()), finer.model.first.data.state_bounds):
            in_cells = reduce(np.fmax, own)
            on_mesh = with_halo(space, sign * (state - bound))[self.corners].max(axis=1)
            seen = np.isfinite(on_mesh) & np.isfinite(in_cells)
            worse = np.subtract(in_cells, on_mesh, out=np.zeros_like(in_cells), where=seen)
            around = greatest_at_nodes(space, self.corners, in_cells[:, None], -np.inf)
            found.append(
                Excess(
                    in_cells, sign * (vertices - bound), around, greatest_at_nodes(space, self.corners, worse[:, None])
                )
            )
        return found
