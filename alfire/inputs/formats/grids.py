"""What VTK and XDMF files hold: grids with fields. And the mesh that those make."""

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
BOOKKEEPING = ("gmsh:", "vtk", "globalelementid", "pedigree", "processid")
# An array with more distinct values than this, and than half the cells, numbers them.
MOST_TAGS = 1000
GREATEST_TAG = 2**31 - 1  # PETSc's. FEniCS marks "no tag" with the greatest unsigned number.


@dataclass
class Grid:
    """`blocks` holds each kind of cell with its nodes. A cell field runs through the blocks in turn.

    A field that cannot be used is the text that says why.
    """

    points: Array
    blocks: list[tuple[str, Array]]
    point_fields: dict[str, Array | str] = field(default_factory=dict)
    cell_fields: dict[str, Array | str] = field(default_factory=dict)

    @property
    def dimension(self) -> int:
        return max((KINDS[kind][0] for kind, nodes in self.blocks if len(nodes)), default=0)

    def by_block(self, values: Array) -> list[Array]:
        return np.split(values, np.cumsum([len(nodes) for _, nodes in self.blocks])[:-1])


@dataclass
class Grids:
    grids: list[Grid]
    names: dict[int, dict[str, int]] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)

    @property
    def dimension(self) -> int:
        return max((grid.dimension for grid in self.grids), default=0)


def as_mesh(parts: list[Grids]) -> RawMesh:
    grids = [grid for part in parts for grid in part.grids if grid.blocks]
    raw = RawMesh(np.zeros((0, 3)), notices=[notice for part in parts for notice in part.notices])
    for dimension, names in (item for part in parts for item in part.names.items()):
        raw.names.setdefault(dimension, {}).update(names)
    sources: dict[int, set[str]] = {}
    for grid, numbers in zip(grids, _join(grids, raw)):
        name, tags = _tags(grid, raw.notices)
        sources.setdefault(grid.dimension, set()).update([name] if name else [])
        for (kind, nodes), own in zip(grid.blocks, grid.by_block(tags)):
            if nodes.min(initial=0) < 0:
                raise IndexError("a cell has a negative vertex")
            raw.add(kind, numbers[nodes], own)
    for arrays in (sorted(found) for found in sources.values() if len(found) > 1):
        raw.notices.append(f"the arrays {', '.join(arrays)} all hold tags, and equal numbers in them mean one region")
    if not any(KINDS[group.kind][0] == raw.dimension - 1 for group in raw.groups):
        raw.remarks["any facet"] = "the file holds no facets; if another one has their tags, name it as `facet_file`"
    raw.notices = list(dict.fromkeys(raw.notices))
    return raw


def _join(grids: list[Grid], raw: RawMesh) -> list[Array]:
    """Give `raw` the grids' points, and return each grid's numbers for them.

    Points of different grids are one where they coincide. Within a grid they stay apart, as the sides of a slit do.
    """
    sets: list[Array] = []
    chosen = []
    for grid in grids:
        chosen.append(next((i for i, points in enumerate(sets) if np.array_equal(points, grid.points)), len(sets)))
        sets += [grid.points] * (chosen[-1] == len(sets))
    raw.points = np.concatenate([raw.points, *(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))) for points in sets)])
    sizes, numbers = [len(points) for points in sets], np.arange(len(raw.points))
    uses = sum(nodes.size for grid in grids for _, nodes in grid.blocks)
    broken = uses == len(raw.points) and sum(len(nodes) for grid in grids for _, nodes in grid.blocks) > 1
    if (len(sets) > 1 or broken) and np.isfinite(raw.points).all():
        first, places, _ = distinct_rows(position_numbers(raw.points)[:, None])
        owners = np.repeat(np.arange(len(sets)), sizes)
        shared = np.bincount(places, owners != owners[first][places]) > 0
        numbers = np.where(shared[places] | broken, first[places], numbers)
        if broken:
            raw.notices.append(
                "each cell has vertices of its own, as in a discontinuous field's file; they were joined"
            )
    return [np.split(numbers, np.cumsum(sizes))[i] for i in chosen]


def _tags(grid: Grid, notices: list[str]) -> tuple[str, Array]:
    """The name and the values of the cell array that holds the tags."""
    count = sum(len(nodes) for _, nodes in grid.blocks)
    arrays = {name: v.ravel() for name, v in grid.cell_fields.items() if not isinstance(v, str) and v.size == count}
    known = [name for wanted in TAG_ARRAYS for name in arrays if name.lower() == wanted]
    whole = [n for n, v in arrays.items() if v.dtype.kind in "iu" and not n.lower().startswith(BOOKKEEPING)]
    if not known and len(whole) > 1:
        notices.append(f"none of the cell arrays {', '.join(whole)} was taken for tags; rename the right one 'tags'")
    for name in known[:1] or whole * (len(whole) == 1):
        values = arrays[name]
        if len(np.unique(values)) > max(MOST_TAGS, count / 2):
            notices.append(f"the cell array '{name}' numbers the cells, so it was not taken for tags")
        elif (values != np.round(values)).any():
            notices.append(f"the cell array '{name}' holds fractions, so it was not taken for tags")
        else:
            none = (values > GREATEST_TAG) | ((values == 0) & (name.lower() == "gmsh:physical"))
            return name, np.where(none, NO_TAG, np.minimum(values.astype(float), GREATEST_TAG).astype(int))
    return "", np.full(count, NO_TAG)
