"""Brings a file's points into the coordinates of the mesh."""

from dataclasses import dataclass

import numpy as np

from alfire.mesh.frames import Frame, constant_axes, frame_of
from alfire.mesh.record import mesh_record
from alfire.mesh.vertices import vertex_points
from alfire.support.aliases import Mesh
from alfire.support.parallel import Array, bounding_box

# Points that are within this share of the mesh's extent of its box count as on it.
NEAR = 0.05
# Data whose extent differs from the mesh's by this factor are likely in another unit. A centimetre is ten millimetres.
SUSPICIOUS = 8.0


@dataclass(frozen=True)
class Target:
    """The mesh's `box`. If it came from a file: its `frame` there, and the `scale` that it was given.

    Points that `fill` it, as measured data do, span it. So their own plane and their size tell how they lie.
    """

    box: Array
    frame: Frame | None = None
    scale: float = 1.0
    fill: bool = False

    @classmethod
    def of(cls, mesh: Mesh, *, fill: bool = False) -> "Target":
        box = bounding_box(mesh.comm, vertex_points(mesh))
        return cls(box, mesh_record(mesh).frame, mesh_record(mesh).scale, fill)

    @property
    def dimension(self) -> int:
        return len(self.box)

    def placed(self, coordinates: dict[str, Array], scale: float | None, notices: list[str]) -> tuple[Array, float]:
        """The points, and the scale that was taken."""
        points = self._flat(coordinates, notices)
        scale = self.scale_for(points, notices) if scale is None else scale
        return scale * points, scale

    def scale_for(self, points: Array, notices: list[str]) -> float:
        """The mesh's own, if the points fit the mesh only with that: they are then in its file's unit."""
        if self.scale == 1 or not self._fit(self.scale * points):
            return 1.0
        if self._fit(points):
            notices.append(
                f"its coordinates were taken as they are; to give them the mesh's scale, set scale = {self.scale:g}"
            )
            return 1.0
        notices.append(
            f"its coordinates fit the mesh only with the mesh's own scale of {self.scale:g}, so they were given that"
        )
        return self.scale

    def _fit(self, points: Array) -> bool:
        extent = np.ptp(self.box, axis=1).max()
        low, high = self.box[:, 0] - NEAR * extent, self.box[:, 1] + NEAR * extent
        if not self.fill:
            return bool(((points >= low) & (points <= high)).all(axis=1).mean() > 0.5)
        overlaps = ((points.max(axis=0) >= low) & (points.min(axis=0) <= high)).all()
        return bool(overlaps and 1 / SUSPICIOUS < np.ptp(points, axis=0).max() / extent < SUSPICIOUS)

    def _flat(self, coordinates: dict[str, Array], notices: list[str]) -> Array:
        """A table may have more coordinates than the mesh, or others."""
        d, names, points = self.dimension, "".join(coordinates), np.column_stack(list(coordinates.values()))
        turned = self.frame is not None and bool(self.frame.notices)
        if self.frame is not None and turned and (len(names) == 3 or names != "xyz"[: len(names)]):
            whole = np.column_stack([coordinates.get(axis, 0 * points[:, 0]) for axis in "xyz"])
            lacking = self.frame.axes[:, [axis not in names for axis in "xyz"]].any()
            # Data that are flat in z, on a mesh that is not, are in the mesh's own coordinates already.
            if not lacking and not (self.fill and len(names) == 3 and constant_axes(whole)[d:].all()):
                return self.frame.flatten(whole)
        if len(names) == d:
            if names != "xyz"[:d]:
                notices.append(f"its {' and '.join(names)} were taken as the mesh's {' and '.join('xyz'[:d])}")
            return points
        constant = constant_axes(points)[: len(names)]
        if self.fill and not constant[d:].all() and (~constant).sum() == d:
            frame = frame_of(points, d)
            notices += frame.notices
            return frame.flatten(points)
        for name, values, same in list(zip(names, points.T, constant))[d:]:
            if not same or (values.any() and not self.fill):
                notices.append(
                    f"{name} {f'is {values[0]:g}' if same else 'varies'}, but the mesh is {d}D, so it was ignored"
                )
        return points[:, :d]
