"""The connected pieces of a control's support."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from alfire.mesh.simplices import components
from alfire.mesh.vertices import periods, vertex_points
from alfire.support.parallel import Array, bounding_box, largest

TIE = 1e-6  # values and distances within this share are equal
HOLLOW = 0.02  # a hole of less than this share of a piece's width is none


@dataclass(frozen=True)
class Actuator:
    """Neighbouring vertices at which the control has one `sign`, or a device that is on.

    `effort` is the integral of `|u|` over its `size`. `|u|` is greatest, `peak`, at `peak_at`. `extent` has the least
    and the greatest of each coordinate. It is `hollow` if its centre lies outside it, as a ring's does.
    """

    centre: tuple[float, ...]
    size: float
    sign: int
    effort: float
    peak: float
    peak_at: tuple[float, ...]
    extent: tuple[tuple[float, float], ...]
    hollow: bool = False
    name: str | None = None

    @property
    def place(self) -> tuple[float, ...]:
        """A point within it."""
        return self.peak_at if self.hollow else self.centre


@dataclass(frozen=True)
class SolvedDevice:
    """The `schedule` has a strength for each case and interval. `strength` is then that of the greatest modulus."""

    name: str
    centre: tuple[float, ...]
    strength: float
    size: float
    extent: tuple[tuple[float, float], ...]
    radius: float = 0.0
    lower: float | None = None
    upper: float | None = None
    schedule: tuple[float, ...] = ()

    def actuator(self) -> Actuator:
        """A point's peak is its strength."""
        effort = abs(self.strength)
        sign, peak = int(np.sign(self.strength)), effort / (self.size or 1.0)
        return Actuator(self.centre, self.size, sign, effort, peak, self.centre, self.extent, name=self.name)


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
    numbers, sums = _sum_by(whole[renamed[: len(labels)]], sums)
    centres = np.reshape([charts.centre(row[2:] / row[0]) for row in sums], (-1, points.shape[1]))
    piece = np.full(own, -1)
    piece[on] = np.searchsorted(numbers, whole[np.searchsorted(names, pieces[on])])
    details = _details(comm, points, np.abs(control.dat.data_ro), piece, centres)
    found = [
        Actuator(tuple(centre.tolist()), float(row[0]), int(np.sign(row[1])), float(abs(row[1])), *more)
        for centre, row, more in zip(centres, sums, details)
    ]
    # Mirror images tie, up to a rounding that depends on the ranks. Their centres decide.
    effort, extent = max((piece.effort for piece in found), default=1.0), largest(comm, np.abs(points))
    return sorted(
        found, key=lambda piece: (-round(piece.effort / effort, 4), *np.round(np.array(piece.centre) / extent, 5))
    )


def _sum_by(labels: Array, rows: Array) -> tuple[Array, Array]:
    names, index = np.unique(labels, return_inverse=True)
    return names, np.column_stack([np.bincount(index, column, len(names)) for column in rows.T])


def _details(comm: MPI.Comm, points: Array, values: Array, piece: Array, centres: Array) -> list[Any]:
    """Each piece's peak, its place, its extent, and whether it is hollow. `piece` is -1 outside all."""
    count, on = len(centres), np.flatnonzero(piece >= 0)

    def greatest(numbers: Array, at: Array = on) -> Array:
        result = np.full(count, -np.inf)
        np.maximum.at(result, piece[at], numbers)
        return comm.allreduce(result, op=np.maximum)

    peaks, distances = greatest(values[on]), np.linalg.norm(points - centres[piece], axis=1) if count else values
    extents = np.array([[-greatest(-x[on]), greatest(x[on])] for x in points.T]).transpose(2, 0, 1)
    # Of the vertices at the peak, the one nearest to the centre; and of those, the last along each axis in turn.
    best = on[values[on] >= (1 - TIE) * peaks[piece[on]]]
    best = best[distances[best] <= -(1 + TIE) * greatest(-distances[best], best)[piece[best]]]
    places = []
    for x in points.T:
        places.append(greatest(x[best], best))
        best = best[x[best] == places[-1][piece[best]]]
    # It is hollow if a vertex outside it is clearly nearer to its centre than any of its own.
    inner, outer = -greatest(-distances[on]), np.full(count, np.inf)
    wide = np.flatnonzero(inner > HOLLOW * np.ptp(extents, axis=2).max(axis=1, initial=0))
    for number in wide:
        outer[number] = np.linalg.norm(points[piece != number] - centres[number], axis=1).min(initial=np.inf)
    hollow = comm.allreduce(outer, op=np.minimum) < (1 - HOLLOW) * inner
    return [
        (float(peak), tuple(place.tolist()), tuple(map(tuple, extent.tolist())), bool(empty))
        for peak, place, extent, empty in zip(peaks, np.transpose(places), extents, hollow)
    ]
