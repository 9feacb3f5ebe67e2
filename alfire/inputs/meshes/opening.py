"""Opens an undistributed mesh along some inner facets, by giving either side its own vertices."""

import numpy as np

from alfire.inputs.meshes.cell_sides import CellSides
from alfire.mesh.cell_kinds import distinct_rows
from alfire.mesh.edges import DIRECTION
from alfire.mesh.simplices import components
from alfire.support.parallel import Array


def open_sides(sides: CellSides, cut: Array) -> None:
    """Give the cells around each vertex of the sides `cut` a copy of it for each group that the cut separates.

    `cut` holds both twins of each facet. One whose vertices all lie on the cut's edge within the mesh stays joined.
    """
    cells, corner_count = sides.cells, sides.cells.shape[1]
    is_split = np.bincount(sides.vertices(cut).ravel(), minlength=len(sides.points)) > 0
    is_joined = (sides.twins >= 0) & is_split[cells][:, sides.corners].any(axis=2).ravel()
    is_joined[cut] = False
    # The nodes of the graph are the cells' corners. A joined facet links the two corners at each of its vertices.
    links = []
    for chosen in (np.flatnonzero(is_joined), sides.twins[is_joined]):
        corners = (sides.cell_of(chosen) * corner_count)[:, None] + sides.corners[chosen % sides.per_cell]
        links.append(np.take_along_axis(corners, np.argsort(cells.ravel()[corners], axis=1), axis=1).ravel())
    corners = np.flatnonzero(is_split[cells])
    groups = components(cells.size, np.column_stack(links))[1][corners]
    _, first, groups = np.unique(groups, return_index=True, return_inverse=True)
    copies = cells.ravel()[corners[first]]  # the vertex of each group; the first group at a vertex keeps it
    is_new = np.ones(len(copies), bool)
    is_new[np.unique(copies, return_index=True)[1]] = False
    numbers = np.where(is_new, len(sides.points) + np.cumsum(is_new) - 1, copies)
    sides.points, sides.cells = np.vstack([sides.points, sides.points[copies[is_new]]]), cells.copy()
    sides.cells.ravel()[corners] = numbers[groups]
    vertices, of_twins = (np.sort(sides.vertices(chosen), axis=1) for chosen in (cut, sides.twins[cut]))
    sides.twins[cut[(vertices != of_twins).any(axis=1)]] = -1


def sorted_by_sheet(sides: CellSides, pair: Array) -> list[Array]:
    """Sort twins so that the first of each lies on the same sheet of an opened surface as its neighbours' first."""
    count, vertices = pair.shape[1], sides.vertices(pair.ravel())
    width = vertices.shape[1]
    ridges = vertices[:, :, None] if width < 3 else np.stack([vertices, np.roll(vertices, 1, axis=1)], axis=2)
    numbers = distinct_rows(ridges.reshape(-1, ridges.shape[2]))[1].reshape(2 * count, width)
    is_tip = np.zeros(numbers.max() + 1, bool)  # the two sheets meet at the surface's edge within the mesh
    is_tip[numbers[:count][(numbers[:count, :, None] == numbers[count:, None]).any(axis=2)]] = True
    owners, position = np.nonzero(~is_tip[numbers])
    edges = np.column_stack([owners, 2 * count + numbers[owners, position]])
    sheets = components(2 * count + len(is_tip), edges)[1][: 2 * count]
    facets, owners = sides.facets(pair.ravel())
    # The first sheet is the one from which the coordinates grow, on the whole.
    towards = np.bincount(owners, facets.normals @ DIRECTION[: sides.points.shape[1]]) * sides.sizes(pair.ravel())
    scores = np.bincount(sheets, towards)[sheets].reshape(2, count)
    return list(np.where(scores[0] >= scores[1], pair, pair[::-1]))
