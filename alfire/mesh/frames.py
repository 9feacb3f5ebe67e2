"""The plane or the line in which a flat mesh lies."""

from dataclasses import dataclass, field

import numpy as np

from alfire.support.errors import InputError
from alfire.support.parallel import Array

# Points are flat if their thickness is below this fraction of their extent. That allows for single precision.
FLATNESS = 1e-6
TIE_DIGITS = 6  # axes whose projections onto the plane agree to this many decimals are taken in the order x, y, z


@dataclass(frozen=True)
class Frame:
    """The coordinate axes of a flat mesh within the 3D space of its file.

    Attributes:
        axes: a row for each of the mesh's coordinates, with its direction in the file's space.
        notices: messages that tell the user how the axes were chosen.
    """

    axes: Array
    notices: list[str] = field(default_factory=list)

    def flatten(self, points: Array) -> Array:
        """Convert points from the file's coordinates to the mesh's."""
        return points @ self.axes[:, : points.shape[1]].T


def constant_axes(points: Array) -> Array:
    """Return for each of x, y and z whether the points' coordinate is constant, to within FLATNESS."""
    spans = np.pad(np.ptp(points, axis=0), (0, 3 - points.shape[1]))
    return spans <= FLATNESS * spans.max()


def frame_of(points: Array, dimension: int) -> Frame:
    """Return the frame of points that lie on a line or in a plane of the given dimension.

    The frame has the first `dimension` axes if the other coordinates are constant, or else the axes that vary. In a
    tilted plane or line, it has the orthonormalised projections of the nearest axes.

    Raises:
        InputError: if a coordinate is not finite, or the points are not flat.
    """
    if not np.isfinite(points).all():
        raise InputError("has a coordinate that is NaN or infinite")
    constant, place = constant_axes(points), "in a plane" if dimension == 2 else "on a line"
    if constant[dimension:].all():
        return Frame(np.eye(3)[:dimension])
    if (~constant).sum() == dimension:
        names = " and ".join(np.array(list("xyz"))[~constant])
        return Frame(
            np.eye(3)[~constant], [f"it lies {place} along {names}, taken here as {' and '.join('xy'[:dimension])}"]
        )
    centred = np.pad(points - points.mean(axis=0), ((0, 0), (0, 3 - points.shape[1])))
    normals = np.linalg.eigh(centred.T @ centred)[1][:, : 3 - dimension]
    if np.abs(centred @ normals).max() > FLATNESS * np.abs(centred).max():
        raise InputError(
            f"is a {'surface in 3D' if dimension == 2 else 'curve'} that does not lie {place}, and alfire does "
            f"not solve on those. If it should be {dimension + 1}D, mesh its inside and put that in a physical group"
        )
    projector = np.eye(3) - normals @ normals.T
    kept = np.sort(np.argsort(-np.round(np.diag(projector), TIE_DIGITS), kind="stable")[:dimension])
    axes, lengths = np.linalg.qr(projector[:, kept])
    axes = (axes * np.sign(np.diag(lengths))).T
    directions = " and ".join(f"{x} runs along {np.round(axis, 4) + 0.0}" for x, axis in zip("xy", axes))
    return Frame(axes, [f"it lies {place} that is tilted; here {directions}"])
