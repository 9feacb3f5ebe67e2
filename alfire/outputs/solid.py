"""A 3D part as few enough tetrahedra to be drawn, turned and cut."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from alfire.mesh.simplices import as_simplices
from alfire.outputs.fields import local_cells
from alfire.result.solution import Solution
from alfire.support.parallel import Array, bounding_box, total

MOST_VERTICES = 12_000  # beyond so many, the vertices in each box of a grid become one
LEAST_BOXES = 4  # along each axis, so that a thin part keeps its thickness
EXACT = 2**20  # boxes along each axis that merge only what coincides


@dataclass(frozen=True)
class Solid:
    """`fields` has the "state" and the "control" at the `points`."""

    points: Array
    cells: Array
    fields: dict[str, Array]
    coarsened: bool

    @classmethod
    def of(cls, solution: Solution) -> "Solid":
        """Every rank gets it."""
        space, comm = solution.state.function_space(), solution.mesh.comm
        points, kind, cells, numbers = local_cells(space)
        box, coarsened = bounding_box(comm, points), space.dim() > MOST_VERTICES
        sides, cells, boxes = np.ptp(box, axis=1), as_simplices(kind, cells), np.full(3, EXACT)
        if coarsened:
            volume = total(comm, np.abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]))) / 6
            boxes = np.maximum(np.floor(0.9 * sides / (volume / MOST_VERTICES) ** (1 / 3)), LEAST_BOXES).astype(int)
            boxes = np.maximum(
                np.floor(boxes * min(1, 2 * (MOST_VERTICES / boxes.prod()) ** (1 / 3))), LEAST_BOXES
            ).astype(int)
        keys = np.ravel_multi_index(np.rint((points - box[:, 0]) / sides * boxes).astype(int).T, boxes + 1)
        values = np.column_stack(
            [points, *(f.dat.data_ro_with_halos[numbers] for f in (solution.state, solution.control))]
        )
        keys, values, cells = map(np.concatenate, zip(*comm.allgather((*_merged(keys, values), _whole(keys[cells])))))
        keys, values = _merged(keys, values)
        return cls(
            values[:, :3],
            np.searchsorted(keys, _whole(cells)),
            {"state": values[:, 3], "control": values[:, 4]},
            coarsened,
        )

    def faces(self, kept: Array) -> Array:
        """The outer triangles of the `kept` cells."""
        sides = np.concatenate([self.cells[kept][:, list(corners)] for corners in combinations(range(4), 3)])
        distinct, counts = np.unique(sides, axis=0, return_counts=True)
        return distinct[counts == 1]


def _merged(keys: Array, values: Array) -> tuple[Array, Array]:
    """Each key once, with its mean values, and the control of the greatest modulus, which is the last column."""
    order = np.lexsort((-np.abs(values[:, -1]), keys))
    distinct, first, counts = np.unique(keys[order], return_index=True, return_counts=True)
    means = np.add.reduceat(values[order], first) / counts[:, None] if len(keys) else values
    means[:, -1] = values[order[first], -1]
    return distinct, means


def _whole(cells: Array) -> Array:
    """Those that have four distinct corners, each once and with its corners in order."""
    cells = np.sort(cells, axis=1)
    return np.unique(cells[(np.diff(cells, axis=1) > 0).all(axis=1)], axis=0)
