"""The plane or the line in which a flat mesh lies."""

from dataclasses import dataclass, field

import numpy as np

from alfire.support.errors import InputError
from alfire.support.parallel import Array

# Points are flat if they spread across by less than this share of their extent. Single precision is within it.
FLATNESS = 1e-6


@dataclass(frozen=True)
class Frame:
    """`axes` has a row for each of the mesh's coordinates: its direction in the file's space."""

    axes: Array
    notices: list[str] = field(default_factory=list)

    def flatten(self, points: Array) -> Array:
        return points @ self.axes[:, : points.shape[1]].T


def constant_axes(points: Array) -> Array:
    spans = np.pad(np.ptp(points, axis=0), (0, 3 - points.shape[1]))
    return spans <= FLATNESS * spans.max()


def frame_of(points: Array, dimension: int) -> Frame:
    """The first `dimension` axes if the others are constant. Else those that vary, or the nearest in the plane."""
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
    across = np.linalg.eigh(centred.T @ centred)[1][:, : 3 - dimension]
    if np.abs(centred @ across).max() > FLATNESS * np.abs(centred).max():
        raise InputError(
            f"is a {'surface in 3D' if dimension == 2 else 'curve'} that does not lie {place}, and alfire does "
            f"not solve on those. If it should be {dimension + 1}D, mesh its inside and put that in a physical group"
        )
    shadows = np.eye(3) - across @ across.T
    kept = np.sort(np.argsort(-np.round(np.diag(shadows), 6), kind="stable")[:dimension])
    axes, lengths = np.linalg.qr(shadows[:, kept])
    axes = (axes * np.sign(np.diag(lengths))).T
    directions = " and ".join(f"{x} runs along {np.round(axis, 4) + 0.0}" for x, axis in zip("xy", axes))
    return Frame(axes, [f"it lies {place} that is tilted; here {directions}"])
