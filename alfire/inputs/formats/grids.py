"""Grids with fields, as VTK and XDMF files hold them, and their conversion to a RawMesh."""

from dataclasses import dataclass, field

import numpy as np

from alfire.inputs.formats.raw import NO_TAG, RawMesh
from alfire.mesh.cell_kinds import KINDS, distinct_rows
from alfire.mesh.simplices import position_numbers
from alfire.support.parallel import Array

# Cell arrays that hold tags, in the order of preference.
TAG_ARRAYS = (
    *("gmsh:physical", "materialids", "cellentityids", "name_to_read", "cell_tags", "facet_tags", "tags"),
    *("region", "material", "medit:ref", "objectid"),
)
# Prefixes of the integer cell arrays that writers add for their own use.
BOOKKEEPING = ("gmsh:", "vtk", "globalelementid", "pedigree", "processid")
# An array with more distinct values than this, and than half the number of cells, is taken for a cell numbering.
MAX_DISTINCT_TAGS = 1000
GREATEST_TAG = 2**31 - 1  # PETSc's limit. FEniCS marks "no tag" with the largest unsigned integer, which is above it.


@dataclass
class Grid:
    """An unstructured grid with its fields. A field that cannot be used is stored as a text that says why.

    Attributes:
        points: the coordinates, one row for each point.
        blocks: pairs of a cell kind and the node indices of such cells.
        point_fields: the values at the points, by name.
        cell_fields: the values on the cells, by name, in the order of the blocks.
    """

    points: Array
    blocks: list[tuple[str, Array]]
    point_fields: dict[str, Array | str] = field(default_factory=dict)
    cell_fields: dict[str, Array | str] = field(default_factory=dict)

    @property
    def dimension(self) -> int:
        return max((KINDS[kind][0] for kind, nodes in self.blocks if len(nodes)), default=0)

    def by_block(self, values: Array) -> list[Array]:
        """Split a cell field into one array for each block."""
        return np.split(values, np.cumsum([len(nodes) for _, nodes in self.blocks])[:-1])


@dataclass
class Grids:
    """The content of a VTK or XDMF file.

    Attributes:
        grids: the file's grids or pieces.
        names: for each dimension, the tag of each name.
        notices: messages for the user from reading the file.
    """

    grids: list[Grid]
    names: dict[int, dict[str, int]] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)

    @property
    def dimension(self) -> int:
        return max((grid.dimension for grid in self.grids), default=0)


def as_mesh(parts: list[Grids]) -> RawMesh:
    """Merge the grids of one or more files into a RawMesh, with tags from their cell arrays."""
    grids = [grid for part in parts for grid in part.grids if grid.blocks]
    raw = RawMesh(np.zeros((0, 3)), notices=[notice for part in parts for notice in part.notices])
    for dimension, names in (item for part in parts for item in part.names.items()):
        raw.names.setdefault(dimension, {}).update(names)
    tag_arrays: dict[int, set[str]] = {}
    for grid, numbers in zip(grids, _merge_points(grids, raw)):
        name, tags = _cell_tags(grid, raw.notices)
        tag_arrays.setdefault(grid.dimension, set()).update([name] if name else [])
        for (kind, nodes), block_tags in zip(grid.blocks, grid.by_block(tags)):
            if nodes.min(initial=0) < 0:
                raise IndexError("a cell has a negative vertex")
            raw.add(kind, numbers[nodes], block_tags)
    for arrays in (sorted(array_names) for array_names in tag_arrays.values() if len(array_names) > 1):
        raw.notices.append(f"the arrays {', '.join(arrays)} all hold tags, and equal numbers in them mean one region")
    if not any(KINDS[group.kind][0] == raw.dimension - 1 for group in raw.groups):
        raw.remarks["any facet"] = "the file holds no facets; if another one has their tags, name it as `facet_file`"
    raw.notices = list(dict.fromkeys(raw.notices))
    return raw


def _merge_points(grids: list[Grid], raw: RawMesh) -> list[Array]:
    """Store the points of all grids in `raw`, and return for each grid the indices of its points there.

    Coincident points of different grids are merged. Within a grid they stay distinct, as on the two sides of a slit,
    unless no two cells share a point.
    """
    point_sets: list[Array] = []
    set_of_grid = []
    for grid in grids:
        set_of_grid.append(
            next((i for i, points in enumerate(point_sets) if np.array_equal(points, grid.points)), len(point_sets))
        )
        point_sets += [grid.points] * (set_of_grid[-1] == len(point_sets))
    raw.points = np.concatenate(
        [raw.points, *(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))) for points in point_sets)]
    )
    sizes, numbers = [len(points) for points in point_sets], np.arange(len(raw.points))
    node_references = sum(nodes.size for grid in grids for _, nodes in grid.blocks)
    discontinuous = (
        node_references == len(raw.points) and sum(len(nodes) for grid in grids for _, nodes in grid.blocks) > 1
    )
    if (len(point_sets) > 1 or discontinuous) and np.isfinite(raw.points).all():
        first, position_ids, _ = distinct_rows(position_numbers(raw.points)[:, None])
        owners = np.repeat(np.arange(len(point_sets)), sizes)
        shared = np.bincount(position_ids, owners != owners[first][position_ids]) > 0
        numbers = np.where(shared[position_ids] | discontinuous, first[position_ids], numbers)
        if discontinuous:
            raw.notices.append(
                "each cell has vertices of its own, as in a discontinuous field's file; they were joined"
            )
    return [np.split(numbers, np.cumsum(sizes))[i] for i in set_of_grid]


def _cell_tags(grid: Grid, notices: list[str]) -> tuple[str, Array]:
    """Return the name and the values of the cell array that holds the tags, or "" and `NO_TAG` for each cell.

    That array is the first of `TAG_ARRAYS` that the grid has, or else its only integer array. It is rejected, with a
    notice, if it holds fractions or only numbers the cells.
    """
    count = sum(len(nodes) for _, nodes in grid.blocks)
    arrays = {name: v.ravel() for name, v in grid.cell_fields.items() if not isinstance(v, str) and v.size == count}
    recognised = [name for wanted in TAG_ARRAYS for name in arrays if name.lower() == wanted]
    integer_arrays = [n for n, v in arrays.items() if v.dtype.kind in "iu" and not n.lower().startswith(BOOKKEEPING)]
    if not recognised and len(integer_arrays) > 1:
        notices.append(
            f"none of the cell arrays {', '.join(integer_arrays)} was taken for tags; rename the right one 'tags'"
        )
    for name in recognised[:1] or integer_arrays * (len(integer_arrays) == 1):
        values = arrays[name]
        if len(np.unique(values)) > max(MAX_DISTINCT_TAGS, count / 2):
            notices.append(f"the cell array '{name}' numbers the cells, so it was not taken for tags")
        elif (values != np.round(values)).any():
            notices.append(f"the cell array '{name}' holds fractions, so it was not taken for tags")
        else:
            untagged = (values > GREATEST_TAG) | ((values == 0) & (name.lower() == "gmsh:physical"))
            return name, np.where(untagged, NO_TAG, np.minimum(values.astype(float), GREATEST_TAG).astype(int))
    return "", np.full(count, NO_TAG)
