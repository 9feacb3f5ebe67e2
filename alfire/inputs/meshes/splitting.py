"""Split cells into simplices that conform across shared facets."""

import numpy as np

from alfire.inputs.formats.raw import Group
from alfire.mesh.cell_kinds import pulling_triangulation
from alfire.support.parallel import Array

# The second diagonal is chosen only if it is better by this relative margin, so that rounding does not break ties.
DIAGONAL_MARGIN = 1e-9


def split_quadrilaterals(group: Group, points: Array) -> Group:
    """Split each quadrilateral along the diagonal that maximises the area of the smaller triangle.

    A group of another kind is returned unchanged.
    """
    if group.kind != "quad":
        return group
    areas = _corner_areas(points[group.cells])
    use_second_diagonal = areas[:, 0::2].min(axis=1) > (1 + DIAGONAL_MARGIN) * areas[:, 1::2].min(axis=1)
    cells = np.where(use_second_diagonal[:, None], np.roll(group.cells, 1, axis=1), group.cells)
    return without_collapsed(Group("triangle", np.concatenate([cells[:, [0, 1, 2]], cells[:, [0, 2, 3]]]), group.tag))


def split_into_simplices(group: Group) -> Group:
    """Split cells into simplices from their lowest-numbered vertex (a pulling triangulation), which is conforming."""
    simplices, _ = pulling_triangulation(group.kind, group.cells)
    kind = "triangle" if group.kind == "quad" else "tetra" if simplices.shape[1] == 4 else group.kind
    return group if kind == group.kind else without_collapsed(Group(kind, simplices, group.tag))


def _has_repeated_vertex(cells: Array) -> Array:
    return (np.diff(np.sort(cells, axis=1), axis=1) == 0).any(axis=1)


def without_collapsed(group: Group) -> Group:
    """Drop the cells with a repeated vertex, which arise as pieces and facets of a collapsed cell.

    Cells with a negative index, which marks a vertex outside the mesh, are kept.
    """
    return Group(group.kind, group.cells[~_has_repeated_vertex(group.cells) | (group.cells < 0).any(axis=1)], group.tag)


def count_misshapen(group: Group, points: Array) -> int:
    """Count the collapsed hexahedra, or the collapsed and concave quadrilaterals, in a group."""
    if group.kind != "quad":
        return int(_has_repeated_vertex(group.cells).sum()) if group.kind == "hexahedron" else 0
    return int((_has_repeated_vertex(group.cells) | (_corner_areas(points[group.cells]).min(axis=1) < 0)).sum())


def _corner_areas(corners: Array) -> Array:
    """Return twice the area of the triangle at each corner of each quadrilateral; negative at a reflex corner."""
    areas = np.linalg.det(
        np.stack([np.roll(corners, -1, axis=1) - corners, np.roll(corners, 1, axis=1) - corners], axis=2)
    )
    return areas * np.sign(areas.sum(axis=1, keepdims=True))
