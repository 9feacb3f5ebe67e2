"""Finds and describes the actuators of a control: the connected components of its support, or its active devices."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from alfire.mesh.simplices import components
from alfire.mesh.vertices import periods, vertex_points
from alfire.support.parallel import Array, bounding_box, largest

TIE_TOLERANCE = 1e-6  # values and distances with a smaller relative difference count as equal
HOLE_FRACTION = 0.02  # a hole below this fraction of a component's width is ignored
# Moving the periodic seam must reduce a component's variance by this fraction of the squared period, to beat rounding.
VARIANCE_TOLERANCE = 1e-9
# A centroid within this fraction of a period below the upper seam is wrapped around to the lower one.
SEAM_TOLERANCE = 1e-12
# Actuators are sorted by their relative efforts and centres, rounded to these numbers of decimals.
EFFORT_DECIMALS, CENTRE_DECIMALS = 4, 5


@dataclass(frozen=True)
class Actuator:
    """A connected set of vertices at which the control `u` has one sign, or a device that is on.

    Attributes:
        centre: the centroid.
        size: the length, area or volume.
        sign: the sign of the control, 1 or -1.
        effort: the integral of `|u|` over the actuator. For a device, the absolute value of its strength.
        peak: the maximum of `|u|`.
        peak_at: the point at which `|u|` reaches `peak`.
        extent: the minimum and the maximum of each coordinate.
        hollow: whether the centroid lies outside the actuator, as for a ring.
        name: the name of the device, or None for a part of a control field.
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
        """A point within the actuator: `centre`, or `peak_at` if the actuator is hollow."""
        return self.peak_at if self.hollow else self.centre


@dataclass(frozen=True)
class SolvedDevice:
    """A device with its computed strength.

    Attributes:
        name: the name of the device.
        centre: the centre of its shape.
        strength: its strength. With cases or in time, the entry of `schedule` with the largest absolute value.
        size: the length, area or volume of its shape, or 0 for a point.
        extent: the minimum and the maximum of each coordinate of its shape.
        radius: the `radius` that the device was given.
        lower: the lower bound on the strength, or None if there is none.
        upper: the upper bound on the strength, or None if there is none.
        schedule: the strengths, ordered by case and then by control interval. Empty without cases and time.
        ends: the two ends of a rod's axis. Empty for another shape.
        unit: the strength's unit as it is printed, or None.
    """

    name: str
    centre: tuple[float, ...]
    strength: float
    size: float
    extent: tuple[tuple[float, float], ...]
    radius: float = 0.0
    lower: float | None = None
    upper: float | None = None
    schedule: tuple[float, ...] = ()
    ends: tuple[tuple[float, ...], ...] = ()
    unit: str | None = None

    def actuator(self) -> Actuator:
        """Return the device as an Actuator. The peak is `|strength| / size`, or `|strength|` for a point."""
        effort = abs(self.strength)
        sign, peak = int(np.sign(self.strength)), effort / (self.size or 1.0)
        return Actuator(self.centre, self.size, sign, effort, peak, self.centre, self.extent, name=self.name)


@dataclass(frozen=True)
class _PeriodicCentroid:
    """Computes the centroids of components that may cross the seam of a periodic mesh.

    Along each axis the mean is also taken with the seam moved by half a period, and the smaller variance decides.

    Attributes:
        periods: the period along each axis, or 0 where the mesh is not periodic.
        low: the minimum of each coordinate over the mesh.
    """

    periods: Array
    low: Array

    def moments(self, points: Array) -> Array:
        """Return each point's coordinates and their squares, first as given and then with the seam moved."""
        moved = points + self.periods * (points < self.low + self.periods / 2)
        return np.column_stack([points, points**2, moved, moved**2])

    def centre(self, means: Array) -> Array:
        """Return the centroid of a component, from the `means` of its `moments`."""
        plain, square, moved, moved_square = means.reshape(4, -1)
        tighter = moved_square - moved**2 < square - plain**2 - VARIANCE_TOLERANCE * self.periods**2
        beyond_seam = moved >= self.low + self.periods * (1 - SEAM_TOLERANCE)
        return np.where(tighter, moved - self.periods * beyond_seam, plain)


def find_actuators(control: fd.Function, weight: fd.Function) -> list[Actuator]:
    """Return the connected components of one sign in the control's support, by decreasing effort. Collective.

    `weight` is the control's lumped mass. Each rank labels its local components, and the ranks exchange only the
    components' sums and the links between them.
    """
    space = control.function_space()
    comm, points = space.mesh().comm, vertex_points(space.mesh())
    signs, owned_count = np.sign(control.dat.data_ro_with_halos), len(points)
    cells = space.cell_node_map().values
    edges = []
    for sign in (-1, 1):
        member = (signs == sign)[cells]
        first = cells[np.arange(len(cells)), member.argmax(axis=1)]
        edges.append(np.column_stack([np.broadcast_to(first[:, None], cells.shape)[member], cells[member]]))
    count, pieces = components(len(signs), np.concatenate(edges))
    pieces = pieces + (comm.exscan(count) or 0)
    owners = fd.Function(space)
    owners.dat.data_wo[:] = pieces[:owned_count]
    links = np.column_stack([pieces, owners.dat.data_ro_with_halos.astype(int)])[owned_count:][signs[owned_count:] != 0]

    centroids = _PeriodicCentroid(periods(space.mesh()), bounding_box(comm, points)[:, 0])
    support = np.flatnonzero(signs[:owned_count])
    w, u = weight.dat.data_ro[support], control.dat.data_ro[support]
    labels, sums = _sum_by(
        pieces[support], np.column_stack([w, w * u, w[:, None] * centroids.moments(points[support])])
    )
    labels, sums, links = (np.concatenate(comm.allgather(part)) for part in (labels, sums, np.unique(links, axis=0)))
    distinct_labels, label_index = np.unique(np.concatenate([labels, links.ravel()]), return_inverse=True)
    _, global_labels = components(len(distinct_labels), label_index[len(labels) :].reshape(-1, 2))
    numbers, sums = _sum_by(global_labels[label_index[: len(labels)]], sums)
    centres = np.reshape([centroids.centre(row[2:] / row[0]) for row in sums], (-1, points.shape[1]))
    piece = np.full(owned_count, -1)
    piece[support] = np.searchsorted(numbers, global_labels[np.searchsorted(distinct_labels, pieces[support])])
    details = _peaks_and_shapes(comm, points, np.abs(control.dat.data_ro), piece, centres)
    actuators = [
        Actuator(tuple(centre.tolist()), float(row[0]), int(np.sign(row[1])), float(abs(row[1])), *shape)
        for centre, row, shape in zip(centres, sums, details)
    ]
    # Mirror images have equal efforts, up to rounding errors that depend on the partition. The centres break the tie.
    effort, extent = max((piece.effort for piece in actuators), default=1.0), largest(comm, np.abs(points))
    return sorted(
        actuators,
        key=lambda piece: (
            -round(piece.effort / effort, EFFORT_DECIMALS),
            *np.round(np.array(piece.centre) / extent, CENTRE_DECIMALS),
        ),
    )


def _sum_by(labels: Array, rows: Array) -> tuple[Array, Array]:
    """Return the distinct `labels`, and the sum of the `rows` with each label."""
    distinct, index = np.unique(labels, return_inverse=True)
    return distinct, np.column_stack([np.bincount(index, column, len(distinct)) for column in rows.T])


def _peaks_and_shapes(comm: MPI.Comm, points: Array, values: Array, component: Array, centres: Array) -> list[Any]:
    """Return `peak`, `peak_at`, `extent` and `hollow` of each component's Actuator. Collective.

    `values` is `|u|` at the local `points`. `component` is each point's component, or -1 outside the support.
    """
    count, support = len(centres), np.flatnonzero(component >= 0)

    def maxima(numbers: Array, at: Array = support) -> Array:
        result = np.full(count, -np.inf)
        np.maximum.at(result, component[at], numbers)
        return comm.allreduce(result, op=np.maximum)

    peaks, distances = maxima(values[support]), np.linalg.norm(points - centres[component], axis=1) if count else values
    extents = np.array([[-maxima(-x[support]), maxima(x[support])] for x in points.T]).transpose(2, 0, 1)
    # Among the vertices at the peak, take the nearest to the centre. Break ties by the largest x, then y, then z.
    best = support[values[support] >= (1 - TIE_TOLERANCE) * peaks[component[support]]]
    best = best[distances[best] <= -(1 + TIE_TOLERANCE) * maxima(-distances[best], best)[component[best]]]
    peak_coordinates = []
    for x in points.T:
        peak_coordinates.append(maxima(x[best], best))
        best = best[x[best] == peak_coordinates[-1][component[best]]]
    # A component is hollow if a vertex outside it is clearly nearer to its centre than any vertex inside.
    nearest_inside, nearest_outside = -maxima(-distances[support]), np.full(count, np.inf)
    maybe_hollow = np.flatnonzero(nearest_inside > HOLE_FRACTION * np.ptp(extents, axis=2).max(axis=1, initial=0))
    for number in maybe_hollow:
        nearest_outside[number] = np.linalg.norm(points[component != number] - centres[number], axis=1).min(
            initial=np.inf
        )
    hollow = comm.allreduce(nearest_outside, op=np.minimum) < (1 - HOLE_FRACTION) * nearest_inside
    return [
        (float(peak), tuple(place.tolist()), tuple(map(tuple, extent.tolist())), bool(is_hollow))
        for peak, place, extent, is_hollow in zip(peaks, np.transpose(peak_coordinates), extents, hollow)
    ]
