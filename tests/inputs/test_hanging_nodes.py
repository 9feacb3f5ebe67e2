"""Cells that touch without sharing a whole facet get a notice, and conforming meshes get none."""

from itertools import product

import meshio
import numpy as np
import pytest
from helpers import WORLD

import alfire
from alfire.inputs.formats.raw import Group, RawMesh
from alfire.inputs.meshes.finishing import Edits, edit
from alfire.inputs.meshes.repair import repair
from alfire.support.parallel import on_root

CORNERS = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]
# The dimension of each kind of cell, and the cells that fill a square or a cube.
FILLINGS = {
    "triangle": (2, [[0, 1, 2], [0, 2, 3]]),
    "quad": (2, [[0, 1, 2, 3]]),
    "tetra": (3, [[0, 1, 2, 6], [0, 2, 3, 6], [0, 3, 7, 6], [0, 7, 4, 6], [0, 4, 5, 6], [0, 5, 1, 6]]),
    "hexahedron": (3, [list(range(8))]),
    "wedge": (3, [[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]]),
}


def block(kind, count, start):
    """Return the corners of each cell of a unit square or cube from x = `start`, with `count` cells a side."""
    dimension, filling = FILLINGS[kind]
    origins = np.array(list(product(range(count), repeat=dimension)))
    corners = (origins[:, None, None] + np.array(CORNERS)[:, :dimension][filling]) / count
    return corners.reshape(-1, *corners.shape[2:]) + start * np.eye(dimension)[0]


def joined(*blocks):
    """Return the points and the cells of these blocks, with one vertex for each place."""
    corners = np.concatenate(blocks)
    points, numbers = np.unique(corners.reshape(-1, corners.shape[2]), axis=0, return_inverse=True)
    return points, numbers.reshape(corners.shape[:2])


def notices(kind, points, cells):
    raw = RawMesh(points)
    raw.groups.append(Group(kind, cells, None))
    mesh = edit(repair(raw), Edits())
    return [text for text in mesh.notices if "conforming" in text]


@pytest.mark.parametrize("kind", FILLINGS)
@pytest.mark.parametrize("thickness", [1, 1e-5])
def test_hanging_nodes_are_counted_and_a_conforming_mesh_has_none(kind, thickness):
    """At x = 1, 2 cells meet 4. So 5 - 3 nodes hang on a line, and 25 - 9 on a plane."""
    dimension = FILLINGS[kind][0]
    scales = [1] * (dimension - 1) + [thickness]
    points, cells = joined(block(kind, 2, 0), block(kind, 4, 1))
    (notice,) = notices(kind, points * scales, cells)
    assert f"has {2 if dimension == 2 else 16} hanging nodes, the first at (1, " in notice
    points, cells = joined(block(kind, 2, 0), block(kind, 2, 1))
    assert not notices(kind, points * scales, cells)


def test_hanging_nodes_are_found_in_a_turned_mesh_with_few_digits():
    points, cells = joined(block("quad", 2, 0), block("quad", 3, 1))
    turned = np.round(points @ [[np.cos(1), np.sin(1)], [-np.sin(1), np.cos(1)]], 4)
    assert "has 3 hanging nodes" in notices("quad", turned, cells)[0]  # at 1/3, 1/2 and 2/3 of the line


def test_tetrahedra_that_split_a_square_differently_are_named():
    mirrored = block("tetra", 1, 1) * [1, -1, 1] + [0, 1, 0]
    assert "4 faces lie on others" in notices("tetra", *joined(block("tetra", 1, 0), mirrored))[0]


@pytest.mark.parametrize("kind", ["quad", "tetra"])
def test_neither_a_narrow_gap_nor_a_slit_with_matching_sides_has_hanging_nodes(kind):
    assert not notices(kind, *joined(block(kind, 2, 0), block(kind, 4, 1.01)))
    (left, first), (right, second) = joined(block(kind, 2, 0)), joined(block(kind, 2, 1))
    assert not notices(kind, np.vstack([left, right]), np.vstack([first, second + len(left)]))


@pytest.mark.everywhere
def test_every_rank_is_told_the_place_of_a_hanging_node(folder):
    points, cells = joined(block("quad", 1, 0), block("quad", 2, 1))
    content, heard = meshio.Mesh(np.pad(points, ((0, 0), (0, 1))), [("quad", cells)]), []
    on_root(WORLD, lambda: content.write(folder / "a.vtu"))
    alfire.read_mesh(folder / "a.vtu", notify=heard.append)
    assert len(heard) == 1 and "1 hanging node, at (1, 0.5)" in heard[0]
