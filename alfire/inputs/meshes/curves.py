"""The curved edges of a mesh file of order 2."""

import firedrake as fd
import numpy as np

from alfire.inputs.formats.raw import KINDS, SIDES, RawMesh
from alfire.inputs.meshes.frames import Frame
from alfire.model.geometry import quadratic_coordinates
from alfire.support.aliases import Mesh
from alfire.support.parallel import Array
from alfire.support.simplices import search_tree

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

    Each format orders a cell's nodes in its own way, so an edge takes the node that is nearest to its middle.
    """
    blocks = [(kind, nodes) for kind, nodes in raw.curved if KINDS[kind][0] == raw.dimension]
    if not blocks or any(nodes.shape[1] not in QUADRATIC.get(kind, ()) for kind, nodes in blocks):
        return None
    points, found = frame.flatten(np.asarray(raw.points, float)), []
    for kind, nodes in blocks:
        extra, bulge = points[nodes[:, KINDS[kind][1] :]], {}
        for edge in {_edge(side, i) for side in SIDES[kind] for i in range(len(side))}:
            ends = points[nodes[:, edge]]
            offsets = extra - ends.mean(axis=1)[:, None]
            nearest = offsets[np.arange(len(nodes)), (offsets**2).sum(axis=2).argmin(axis=1)]
            curved = np.linalg.norm(nearest, axis=1) > STRAIGHT * np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
            bulge[edge] = nearest * curved[:, None]
            found.append(np.hstack([ends.mean(axis=1), bulge[edge]]))
        # The middle of a quadrilateral follows its edges, as in Coons's patch.
        for side in [[0, 1, 2, 3]] if kind == "quad" else [side for side in SIDES[kind] if len(side) == 4]:
            way = sum(bulge[_edge(side, i)] for i in range(4)) / 2
            found.append(np.hstack([points[nodes[:, side]].mean(axis=1), way]))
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
    mesh.alfire_bulge = curved.dat.data_ro - quadratic_coordinates(mesh).dat.data_ro
    return mesh
