"""The steady random problems again, with a contact across the body: from nearly insulating to a tie."""

from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from scipy.spatial import KDTree

import alfire
from scripts.reference import contact
from scripts.reference.elements import Array
from scripts.stress.problems import Case, lattice, node_points, unit_mesh


def with_contact(mesh: Any, plane: float, conductance: float) -> tuple[Any, list[alfire.Contact]]:
    """The mesh split where `x` is `plane`, and the contact there."""
    x = fd.SpatialCoordinate(mesh)[0]
    return alfire.split_mesh(mesh, {"plane": (x < plane, x > plane)}), [alfire.Contact("plane", conductance)]


def numbers_beside_plane(mesh: Any, degree: int, points: Array, cells: Array, plane: float) -> Array:
    """The number among `points` of each own node of a split mesh. Those on the plane differ by their side."""
    space, coordinates = fd.FunctionSpace(mesh, "CG", degree), mesh.coordinates
    x = coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)[:, 0]
    is_right = np.zeros(space.dof_dset.total_size)
    is_right[
        space.cell_node_map().values_with_halo[x[coordinates.cell_node_map().values_with_halo].mean(1) > plane]
    ] = 1
    own = np.column_stack([node_points(mesh, degree), is_right[: space.dof_dset.size]])
    return KDTree(np.column_stack([points, contact.is_right(points, cells, plane)])).query(own)[1]


class ContactCase(Case):
    """The contact lies across `x`, in the middle of the lattice."""

    @property
    def _plane(self) -> float:
        return self.counts[0] // 2 / self.counts[0]

    def _lattice(self) -> tuple[Array, Array]:
        return contact.split(*lattice(self.counts, self.bricks), self._plane)

    def _coupling(self) -> Array:
        x = self.elements.points[:, 0]
        self.traits.add("contact")
        self.conductance = np.inf if self._has("tie", 0.3) else self.diffusion.mean() / x.max() * self._power(-3, 5)
        plane = x[self.unit_points[:, 0] == self._plane][0]
        return contact.matrix(self.elements, plane, self.conductance, self.diffusion, self.flow)

    def _unit_mesh(self, comm: MPI.Comm) -> tuple[Any, list[alfire.Contact]]:
        return with_contact(unit_mesh(self.counts, self.bricks, comm), self._plane, self.conductance)

    def _numbers(self, mesh: Any, degree: int) -> Array:
        return numbers_beside_plane(mesh, degree, self.unit_points, self.cells, self._plane)
