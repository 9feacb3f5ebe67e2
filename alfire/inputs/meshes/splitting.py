"""Cells as simplices that match across their sides."""

import numpy as np

from alfire.inputs.formats.raw import Group
from alfire.mesh.cell_kinds import pulled
from alfire.support.parallel import Array


def halve(group: Group, points: Array) -> Group:
    """Quadrilaterals cut along the diagonal that leaves the smaller triangle larger."""
    if group.kind != "quad":
        return group
    areas = _corner_areas(points[group.cells])
    turn = areas[:, 0::2].min(axis=1) > (1 + 1e-9) * areas[:, 1::2].min(axis=1)
    cells = np.where(turn[:, None], np.roll(group.cells, 1, axis=1), group.cells)
    return without_collapsed(Group("triangle", np.concatenate([cells[:, [0, 1, 2]], cells[:, [0, 2, 3]]]), group.tag))


def pull(group: Group) -> Group:
    simplices, _ = pulled(group.kind, group.cells)
    kind = "triangle" if group.kind == "quad" else "tetra" if simplices.shape[1] == 4 else group.kind
    return group if kind == group.kind else without_collapsed(Group(kind, simplices, group.tag))


def _repeats(cells: Array) -> Array:
    return (np.diff(np.sort(cells, axis=1), axis=1) == 0).any(axis=1)


def without_collapsed(group: Group) -> Group:
    """Where a brick has one node twice, some of its pieces and sides have no size."""
    return Group(group.kind, group.cells[~_repeats(group.cells) | (group.cells < 0).any(axis=1)], group.tag)


def misshapen(group: Group, points: Array) -> int:
    """How many quadrilaterals or hexahedra are collapsed, and how many quadrilaterals are concave."""
    if group.kind != "quad":
        return int(_repeats(group.cells).sum()) if group.kind == "hexahedron" else 0
    return int((_repeats(group.cells) | (_corner_areas(points[group.cells]).min(axis=1) < 0)).sum())


def _corner_areas(corners: Array) -> Array:
    """Of the triangle at each corner of a quadrilateral, doubled. It is negative at a corner that points inward."""
    areas = np.linalg.det(
        np.stack([np.roll(corners, -1, axis=1) - corners, np.roll(corners, 1, axis=1) - corners], axis=2)
    )
    return areas * np.sign(areas.sum(axis=1, keepdims=True))
