"""What alfire knows about a mesh beyond its cells and tags."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from alfire.mesh.drawing import Drawing
from alfire.mesh.frames import Frame
from alfire.support.aliases import Mesh
from alfire.support.parallel import Array


@dataclass(frozen=True)
class Circle:
    """The boundary of the built-in disk, whose mesh has `rings` rings of cells."""

    radius: float
    rings: int

    def bend(self, points: Array) -> Array:
        """Map points from the mesh's polygon to the disk. Only the outer half of the last ring moves."""
        half_angle = np.pi / (6 * self.rings)
        polygon_radius = (
            self.radius
            * np.cos(half_angle)
            / np.cos(np.arctan2(points[:, 1], points[:, 0]) % (2 * half_angle) - half_angle)
        )
        blend = np.clip(1 + 2 * self.rings * (np.linalg.norm(points, axis=1) / polygon_radius - 1), 0, 1)
        return points * (1 + blend * (self.radius / polygon_radius - 1))[:, None]


@dataclass(frozen=True)
class Interface:
    """A surface at which two parts of a mesh touch without sharing their vertices, so that the state may jump.

    Attributes:
        name: the name by which a `Contact` refers to it.
        tags: the internal facet tag of either side.
        labels: how results name the two sides.
        gap: the greatest distance between the sides' flat facets on the first mesh.
        conductance: the one that the mesh file gives it, or None.
        closed_share: the fraction of the stated surface whose facets could not open, and are still joined.
    """

    name: str
    tags: tuple[int, int]
    labels: tuple[str, str]
    gap: float
    conductance: float | None = None
    closed_share: float = 0.0


@dataclass(frozen=True)
class MeshRecord:
    """Facts about a mesh that Firedrake does not keep. A mesh that alfire did not make has the defaults.

    Attributes:
        names: for "cell" and for "facet", the tag of each name. None if the names were never read.
        remarks: for a name in the mesh file that is no tag, the reason why not. The remarks under "" and
            "any facet" apply to all tags and to all facet tags.
        frame: the line or plane of the file's space in which a flat mesh lies.
        scale: the factor by which the file's coordinates were multiplied.
        has_flat_faces: whether the mesh came from a file that says nothing of curves.
        is_revolved: whether the file's elements are axisymmetric.
        interfaces: the surfaces at which the state may jump.
        subtags: for each facet tag that shares facets with another, the disjoint internal tags that make it up.
            The tags with the greatest areas come first.
        partly_covered: the subtags whose facets lie only partly on an interface.
        warnings: what is wrong with the mesh, so that no result on it can be trusted.
        drawing: the drawing that the mesh was made from, or None.
        circle: the true boundary of the built-in disk.
        bulge: for each local node of degree 2, its offset from the straight cell to the curved one.
        coarser: returns the same built-in shape with cells that are a given factor larger.
        lacks_overlap: whether the mesh was distributed without a layer of ghost cells.
        straight: for a mesh of curved cells that alfire made, the mesh of straight cells with the same topology.
        subdivisions: the cut cells that have been found so far: see `cuts/subdivision.py`.
    """

    names: Mapping[str, Mapping[str, int]] | None = None
    remarks: Mapping[str, str] = field(default_factory=dict)
    frame: Frame | None = None
    scale: float = 1.0
    has_flat_faces: bool = False
    is_revolved: bool = False
    interfaces: tuple[Interface, ...] = ()
    subtags: Mapping[int, tuple[int, ...]] = field(default_factory=dict)
    partly_covered: tuple[int, ...] = ()
    warnings: tuple[str, ...] = ()
    drawing: Drawing | None = None
    circle: Circle | None = None
    bulge: Array | None = None
    coarser: Callable[[float], Mesh] | None = None
    lacks_overlap: bool = False
    straight: Mesh | None = None
    subdivisions: dict[Any, Any] | None = None


# These fields describe the domain. The others describe one mesh of it.
_DOMAIN_FIELDS = (
    *("names", "remarks", "frame", "scale", "has_flat_faces", "is_revolved"),
    *("interfaces", "subtags", "partly_covered", "warnings"),
)


def mesh_record(mesh: Mesh | None) -> MeshRecord:
    """Return the record of a mesh."""
    return getattr(mesh, "alfire_record", MeshRecord())


def update_record(mesh: Mesh, **changes: Any) -> None:
    """Set some fields of a mesh's record."""
    mesh.alfire_record = replace(mesh_record(mesh), **changes)


def inherit(mesh: Mesh, source: Mesh) -> Mesh:
    """Copy the record's facts about the domain from `source` to another `mesh` of that domain, and return `mesh`."""
    update_record(mesh, **{name: getattr(mesh_record(source), name) for name in _DOMAIN_FIELDS})
    return mesh
