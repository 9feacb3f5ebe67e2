"""The connected pieces of a control's support."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np

from alfire.discretisation.vertices import periods, vertex_points
from alfire.support.parallel import Array, bounding_box, largest
from alfire.support.simplices import components


@dataclass(frozen=True)
class Actuator:
    """Neighbouring vertices at which the control has one `sign`. `effort` is the integral of `|u|` over its `size`."""

    centre: tuple[float, ...]
    size: float
    sign: int
    effort: float


@dataclass(frozen=True)
class _Charts:
    """A piece may cross a periodic seam. So its centre is also taken with the seam moved by half a period."""

    periods: Array
    low: Array

    def moments(self, points: Array) -> Array:
        moved = points + self.periods * (points < self.low + self.periods / 2)
        return np.column_stack([points, points**2, moved, moved**2])

    def centre(self, means: Array) -> Array:
        plain, square, moved, moved_square = means.reshape(4, -1)
        tighter = moved_square - moved**2 < square - plain**2 - 1e-9 * self.periods**2
        return np.where(tighter, moved - self.periods * (moved >= self.low + self.periods * (1 - 1e-12)), plain)


def find_actuators(control: fd.Function, weight: fd.Function) -> list[Actuator]:
    """Each rank finds its own pieces. Only their sums, and the links between them, are exchanged."""
    space = control.function_space()
    comm, points = space.mesh().comm, vertex_points(space.mesh())
    signs, own = np.sign(control.dat.data_ro_with_halos), len(points)
    cells = space.cell_node_map().values
    edges = []
    for sign in (-1, 1):
        member = (signs == sign)[cells]
        first = cells[np.arange(len(cells)), member.argmax(axis=1)]
        edges.append(np.column_stack([np.broadcast_to(first[:, None], cells.shape)[member], cells[member]]))
    count, pieces = components(len(signs), np.concatenate(edges))
    pieces = pieces + (comm.exscan(count) or 0)
    owners = fd.Function(space)
    owners.dat.data_wo[:] = pieces[:own]
    links = np.column_stack([pieces, owners.dat.data_ro_with_halos.astype(int)])[own:][signs[own:] != 0]

    charts = _Charts(periods(space.mesh()), bounding_box(comm, points)[:, 0])
    on = np.flatnonzero(signs[:own])
    w, u = weight.dat.data_ro[on], control.dat.data_ro[on]
    labels, sums = _sum_by(pieces[on], np.column_stack([w, w * u, w[:, None] * charts.moments(points[on])]))
    labels, sums, links = (np.concatenate(comm.allgather(part)) for part in (labels, sums, np.unique(links, axis=0)))
    names, renamed = np.unique(np.concatenate([labels, links.ravel()]), return_inverse=True)
    _, whole = components(len(names), renamed[len(labels) :].reshape(-1, 2))
    _, sums = _sum_by(whole[renamed[: len(labels)]], sums)

    found = [
        Actuator(
            tuple(charts.centre(row[2:] / row[0]).tolist()), float(row[0]), int(np.sign(row[1])), float(abs(row[1]))
        )
        for row in sums
    ]
    # Mirror images tie, up to a rounding that depends on the ranks. Their centres decide.
    effort, extent = max((piece.effort for piece in found), default=1.0), largest(comm, np.abs(points))
    return sorted(
        found, key=lambda piece: (-round(piece.effort / effort, 4), *np.round(np.array(piece.centre) / extent, 5))
    )


def _sum_by(labels: Array, rows: Array) -> tuple[Array, Array]:
    names, index = np.unique(labels, return_inverse=True)
    return names, np.column_stack([np.bincount(index, column, len(names)) for column in rows.T])
