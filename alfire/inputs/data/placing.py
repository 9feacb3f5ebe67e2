"""Transform the points of a data file into the coordinates of the mesh."""

from dataclasses import dataclass

import numpy as np

from alfire.mesh.frames import Frame, constant_axes, frame_of
from alfire.mesh.record import mesh_record
from alfire.mesh.vertices import vertex_points
from alfire.support.aliases import Mesh
from alfire.support.parallel import Array, bounding_box

# Points count as on the mesh if they lie in its bounding box, widened by this fraction of its longest side.
BOX_MARGIN = 0.05
# Data whose extent differs from the mesh's by this factor are probably in another unit. It is below 10, the ratio of
# centimetres to millimetres.
UNIT_MISMATCH_RATIO = 8.0


@dataclass(frozen=True)
class TargetMesh:
    """The geometry of the mesh onto which a file's points are mapped.

    Attributes:
        box: the mesh's bounding box, with a row (lower, upper) for each axis.
        frame: the plane or line in which the mesh lay in its file, if it came from one.
        scale: the factor by which the mesh file's coordinates were multiplied.
        fill: whether the points should cover the mesh, as measured fields do. Their plane and their extent then
            indicate their orientation and their unit.
    """

    box: Array
    frame: Frame | None = None
    scale: float = 1.0
    fill: bool = False

    @classmethod
    def of(cls, mesh: Mesh, *, fill: bool = False) -> "TargetMesh":
        """Return the geometry of `mesh`. Collective."""
        box = bounding_box(mesh.comm, vertex_points(mesh))
        return cls(box, mesh_record(mesh).frame, mesh_record(mesh).scale, fill)

    @property
    def dimension(self) -> int:
        return len(self.box)

    def to_mesh_coordinates(
        self, coordinates: dict[str, Array], scale: float | None, notices: list[str]
    ) -> tuple[Array, float]:
        """Return the points in the mesh's coordinates, and the scale applied: `scale`, or else that of `scale_for`."""
        points = self._project(coordinates, notices)
        scale = self.scale_for(points, notices) if scale is None else scale
        return scale * points, scale

    def scale_for(self, points: Array, notices: list[str]) -> float:
        """Return the mesh's scale if the points fit the mesh only with it, being in the mesh file's unit; else 1."""
        if self.scale == 1 or not self._fits_mesh(self.scale * points):
            return 1.0
        if self._fits_mesh(points):
            notices.append(
                f"its coordinates were taken as they are; to give them the mesh's scale, set scale = {self.scale:g}"
            )
            return 1.0
        notices.append(
            f"its coordinates fit the mesh only with the mesh's own scale of {self.scale:g}, so they were given that"
        )
        return self.scale

    def _fits_mesh(self, points: Array) -> bool:
        """Return whether most points lie in the mesh's box, or with `fill`, overlap it and have a similar extent."""
        extent = np.ptp(self.box, axis=1).max()
        low, high = self.box[:, 0] - BOX_MARGIN * extent, self.box[:, 1] + BOX_MARGIN * extent
        if not self.fill:
            return bool(((points >= low) & (points <= high)).all(axis=1).mean() > 0.5)
        overlaps = ((points.max(axis=0) >= low) & (points.min(axis=0) <= high)).all()
        return bool(overlaps and 1 / UNIT_MISMATCH_RATIO < np.ptp(points, axis=0).max() / extent < UNIT_MISMATCH_RATIO)

    def _project(self, coordinates: dict[str, Array], notices: list[str]) -> Array:
        """Return points of the mesh's dimension from a table's columns, which may be more or other coordinates."""
        d, names, points = self.dimension, "".join(coordinates), np.column_stack(list(coordinates.values()))
        reoriented = self.frame is not None and bool(self.frame.notices)
        if self.frame is not None and reoriented and (len(names) == 3 or names != "xyz"[: len(names)]):
            points_3d = np.column_stack([coordinates.get(axis, 0 * points[:, 0]) for axis in "xyz"])
            lacks_axis = self.frame.axes[:, [axis not in names for axis in "xyz"]].any()
            # Data with constant z, for a mesh whose file has varying z, are already in the mesh's coordinates.
            if not lacks_axis and not (self.fill and len(names) == 3 and constant_axes(points_3d)[d:].all()):
                return self.frame.flatten(points_3d)
        if len(names) == d:
            if names != "xyz"[:d]:
                notices.append(f"its {' and '.join(names)} were taken as the mesh's {' and '.join('xyz'[:d])}")
            return points
        constant = constant_axes(points)[: len(names)]
        if self.fill and not constant[d:].all() and (~constant).sum() == d:
            frame = frame_of(points, d)
            notices += frame.notices
            return frame.flatten(points)
        for name, values, is_constant in list(zip(names, points.T, constant))[d:]:
            if not is_constant or (values.any() and not self.fill):
                behaviour = f"is {values[0]:g}" if is_constant else "varies"
                notices.append(f"{name} {behaviour}, but the mesh is {d}D, so it was ignored")
        return points[:, :d]
