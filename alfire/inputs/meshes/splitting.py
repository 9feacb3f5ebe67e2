"""Cells as simplices that match across their sides."""

import numpy as np

from alfire.inputs.formats.raw import SIDES, Group
from alfire.support.parallel import Array


def halve(group: Group, points: Array) -> Group:
    """Quadrilaterals cut along the diagonal that leaves the smaller triangle larger."""
    if group.kind != "quad":
        return group
    corners = points[group.cells]
    areas = np.linalg.det(
        np.stack([np.roll(corners, -1, axis=1) - corners, np.roll(corners, 1, axis=1) - corners], axis=2)
    )
    areas *= np.sign(areas.sum(axis=1, keepdims=True))
    turn = areas[:, 0::2].min(axis=1) > (1 + 1e-9) * areas[:, 1::2].min(axis=1)
    cells = np.where(turn[:, None], np.roll(group.cells, 1, axis=1), group.cells)
    return Group("triangle", np.concatenate([cells[:, [0, 1, 2]], cells[:, [0, 2, 3]]]), group.tag)


def pull(group: Group) -> Group:
    simplices, _ = pulled(group.kind, group.cells)
    return Group(
        "triangle" if group.kind == "quad" else "tetra" if simplices.shape[1] == 4 else group.kind, simplices, group.tag
    )


def pulled(kind: str, cells: Array) -> tuple[Array, Array]:
    """Simplices, and the cell of each. Every face and every cell is split from its lowest-numbered vertex."""
    numbers = np.arange(len(cells))
    if kind == "quad":
        turned = np.take_along_axis(cells, (cells.argmin(axis=1)[:, None] + np.arange(4)) % 4, axis=1)
        return np.concatenate([turned[:, [0, 1, 2]], turned[:, [0, 2, 3]]]), np.tile(numbers, 2)
    if kind not in ("hexahedron", "wedge", "pyramid"):
        return cells, numbers
    apex, pieces, parents = cells.min(axis=1), [], []
    for side in SIDES[kind]:
        away = numbers[(cells[:, side] != apex[:, None]).all(axis=1)]
        triangles, faces = pulled("quad" if len(side) == 4 else "triangle", cells[away][:, side])
        pieces.append(np.column_stack([triangles, apex[away[faces]]]))
        parents.append(away[faces])
    return np.concatenate(pieces), np.concatenate(parents)
