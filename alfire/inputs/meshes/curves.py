"""The curved edges of a mesh file of order 2."""

import firedrake as fd
import numpy as np

from alfire.inputs.formats.raw import RawMesh
from alfire.mesh.cell_kinds import KINDS, SIDES
from alfire.mesh.frames import Frame
from alfire.mesh.geometry import quadratic_coordinates
from alfire.mesh.record import update_record
from alfire.mesh.simplices import search_tree
from alfire.support.aliases import Mesh
from alfire.support.parallel import Array

# The numbers of nodes of the cells of order 2.
QUADRATIC = {
    "triangle": (6, 7),
    "quad": (8, 9),
    "tetra": (10,),
    "hexahedron": (20, 27),
    "wedge": (15, 18),
    "pyramid": (13, 14),
}
STRAIGHT = 1e-6  # an edge that bulges by less than this share of its length


def bulges_of(raw: RawMesh, frame: Frame) -> tuple[Array, Array] | None:
    """The middle of each curved edge's chord, and the way from there to its node. None unless the order is 2.

    Each format orders a cell's nodes in its own way, so a block's edges share them out such that together they are
    nearest to their middles. In a thin cell, the node nearest to one edge alone may be another's.
    """
    blocks = [(kind, nodes) for kind, nodes in raw.curved if KINDS[kind][0] == raw.dimension]
    if not blocks or any(nodes.shape[1] not in QUADRATIC.get(kind, ()) for kind, nodes in blocks):
        return None
    from scipy.optimize import linear_sum_assignment  # slow to import

    points, found = frame.flatten(np.asarray(raw.points, float)), []
    for kind, nodes in blocks:
        edges, bulge = sorted({_edge(side, i) for side in SIDES[kind] for i in range(len(side))}), {}
        extra = points[nodes[:, KINDS[kind][1] :][:, : len(edges)]]  # every format lists the edges' nodes first
        distances = [((extra - points[nodes[:, edge]].mean(axis=1)[:, None]) ** 2).sum(axis=(0, 2)) for edge in edges]
        for edge, column in zip(edges, linear_sum_assignment(distances)[1]):
            ends = points[nodes[:, edge]]
            nearest = extra[:, column] - ends.mean(axis=1)
            curved = np.linalg.norm(nearest, axis=1) > STRAIGHT * np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
            bulge[edge] = nearest * curved[:, None]
            found.append(np.hstack([ends.mean(axis=1), bulge[edge]]))
        # The middle of a quadrilateral follows its edges, as in Coons's patch.
        for side in [[0, 1, 2, 3]] if kind == "quad" else [side for side in SIDES[kind] if len(side) == 4]:
            way = sum(bulge[_edge(side, i)] for i in range(4)) / 2
            found.append(np.hstack([points[nodes[:, side]].mean(axis=1), way]))
        if kind == "hexahedron":
            found.append(np.hstack([points[nodes[:, :8]].mean(axis=1), sum(bulge.values()) / 4]))
    middles, ways = np.split(np.concatenate(found), 2, axis=1)
    return middles[ways.any(axis=1)], ways[ways.any(axis=1)]


def _edge(side: list[int], index: int) -> tuple[int, int]:
    return min(side[index - 1], side[index]), max(side[index - 1], side[index])


def refined(mesh: Mesh, times: int, bulges: tuple[Array, Array] | None) -> Mesh:
    """With every edge halved so many `times`, and the new vertices on the curves."""
    hierarchy = fd.MeshHierarchy(mesh, times) if times else [mesh]
    if bulges is None or not len(bulges[0]):
        return hierarchy[-1]
    curved, (middles, ways) = quadratic_coordinates(hierarchy[0]), bulges
    distance, nearest = search_tree(middles).query(curved.dat.data_ro)
    curved.dat.data[:] += (
        ways[nearest]
        * (distance <= STRAIGHT * np.linalg.norm(ways[nearest], axis=1) + 1e-14 * np.abs(middles).max())[:, None]
    )
    if times:
        curved = fd.prolong(curved, fd.Function(fd.VectorFunctionSpace(hierarchy[-1], "CG", 2)))
        mesh = fd.Mesh(fd.Function(fd.VectorFunctionSpace(hierarchy[-1], "CG", 1)).interpolate(curved))
    update_record(mesh, bulge=curved.dat.data_ro - quadratic_coordinates(mesh).dat.data_ro)
    return mesh
