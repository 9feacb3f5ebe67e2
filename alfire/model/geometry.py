"""The part that a mesh stands for. The solver's cells are straight, and its boundary may be curved."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np

from alfire.support.aliases import Mesh
from alfire.support.elements import basis, reference_nodes, vertex_space
from alfire.support.parallel import Array, largest

# What a mesh has been told about itself. Whatever is made from it inherits these.
NOTES = ("alfire_names", "alfire_remarks", "alfire_frame", "alfire_polygon", "alfire_revolved", "alfire_scale")


@dataclass(frozen=True)
class Circle:
    """The boundary of the built-in disk, which has `rings` rings."""

    radius: float
    rings: int

    def bend(self, points: Array) -> Array:
        """From the polygon to the disk. Only the outer half of the last ring moves."""
        half = np.pi / (6 * self.rings)
        polygon = self.radius * np.cos(half) / np.cos(np.arctan2(points[:, 1], points[:, 0]) % (2 * half) - half)
        share = np.clip(1 + 2 * self.rings * (np.linalg.norm(points, axis=1) / polygon - 1), 0, 1)
        return points * (1 + share * (self.radius / polygon - 1))[:, None]


def inherit(mesh: Mesh, source: Mesh) -> Mesh:
    vars(mesh).update({name: getattr(source, name) for name in NOTES if hasattr(source, name)})
    return mesh


def circle_of(mesh: Mesh) -> Circle | None:
    """None too if the disk's coordinates have been changed since it was made."""
    circle = getattr(mesh, "alfire_circle", None)
    if circle is None:
        return None
    return (
        circle
        if np.isclose(largest(mesh.comm, np.linalg.norm(mesh.coordinates.dat.data_ro, axis=1)), circle.radius)
        else None
    )


def quadratic_coordinates(mesh: Mesh) -> fd.Function:
    """A mesh's straight cells, by their nodes of degree 2."""
    linear, quadratic = vertex_space(mesh), fd.FunctionSpace(mesh, "CG", 2)
    result = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2))
    corners = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    nodes = result.dat.data_wo_with_halos.reshape(-1, mesh.geometric_dimension)
    cells, linear_cells = (space.cell_node_map().values_with_halo for space in (quadratic, linear))
    nodes[cells] = basis(linear, reference_nodes(quadratic)) @ corners[linear_cells]
    return result


def true_coordinates(mesh: Mesh) -> fd.Function | None:
    """The curved cells, of degree 2, or None if the mesh's own coordinates are the truth.

    `alfire_bulge` holds how far each own node of degree 2 lies from its straight place.
    """
    circle, bulge = circle_of(mesh), getattr(mesh, "alfire_bulge", None)
    if circle is None and bulge is None:
        return None
    coordinates = quadratic_coordinates(mesh)
    nodes = coordinates.dat.data
    nodes[:] = circle.bend(nodes) if circle else nodes + bulge
    return coordinates
