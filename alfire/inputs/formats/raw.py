"""The format-independent mesh that each reader returns, before checks and repairs."""

from dataclasses import dataclass, field

import numpy as np

from alfire.mesh.cell_kinds import KINDS
from alfire.support.errors import InputError
from alfire.support.parallel import Array

NO_TAG = -1


@dataclass
class Group:
    """Cells of one kind that share a tag. A cell may be in several groups.

    Attributes:
        kind: a key of `KINDS`.
        cells: the indices of each cell's corners, in VTK's order.
        tag: the tag, or None for untagged cells.
    """

    kind: str
    cells: Array
    tag: int | None


@dataclass
class NodeSet:
    """A set of vertices, which stands for the facets that they span.

    Attributes:
        name: its name, or "".
        tag: its number in the file, if any. The facets get this tag unless it is already in use.
        vertices: the indices of the vertices.
    """

    name: str
    tag: int | None
    vertices: Array


@dataclass
class Tie:
    """Two surfaces that a file couples.

    Attributes:
        name: the name of their interface.
        keyword: the file's keyword for it.
        surfaces: the names of the two facet tags.
        conductance: the conductance between them, which may be infinite.
    """

    name: str
    keyword: str
    surfaces: tuple[str, str]
    conductance: float


@dataclass
class RawMesh:
    """A mesh as its file states it.

    Attributes:
        points: the coordinates, one row for each node.
        groups: the elements of all dimensions.
        names: for each dimension, the tag of each name.
        node_sets: the node sets, which later become facet tags.
        remarks: why a name or a number cannot be used as a tag. Those under "" and "any facet" apply to all tags and to
            all facet tags.
        notices: messages for the user from reading the file.
        curved: the kind and all node indices of each block of higher-order cells.
        aliases: maps alternative names to names in `names`.
        revolved: whether the file marks the mesh as the section of a body of revolution.
        ties: the surfaces that the file couples.
    """

    points: Array
    groups: list[Group] = field(default_factory=list)
    names: dict[int, dict[str, int]] = field(default_factory=dict)
    node_sets: list[NodeSet] = field(default_factory=list)
    remarks: dict[str, str] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    curved: list[tuple[str, Array]] = field(default_factory=list)
    aliases: dict[str, str] = field(default_factory=dict)
    revolved: bool = False
    ties: list[Tie] = field(default_factory=list)

    def add(self, kind: str, nodes: Array, tags: Array | int = NO_TAG) -> None:
        """Add cells whose `nodes` begin with the corners.

        `tags` has a tag for each cell, or one for all. A negative tag means none.
        """
        corners = KINDS[kind][1]
        if nodes.shape[1] < corners:
            raise ValueError(f"a {kind} has only {nodes.shape[1]} nodes")
        if nodes.shape[1] > corners and len(nodes):
            self.curved.append((kind, np.asarray(nodes, int)))
        for tag, rows in group_by_value(np.broadcast_to(np.maximum(np.ravel(tags), NO_TAG), len(nodes))):
            self.groups.append(Group(kind, np.asarray(nodes[rows, :corners], int), None if tag == NO_TAG else tag))

    def add_named(self, kind: str, nodes: Array, name: str) -> None:
        """Add cells to a group that has a name but no number. Such groups are numbered from 1 in each dimension."""
        names = self.names.setdefault(KINDS[kind][0], {})
        self.add(kind, nodes[:, : KINDS[kind][1]], names.setdefault(name, len(names) + 1))

    @property
    def dimension(self) -> int:
        return max((KINDS[group.kind][0] for group in self.groups), default=0)


def group_by_value(values: Array) -> list[tuple[int, Array]]:
    """Return each distinct integer in `values`, in ascending order, with the indices at which it occurs."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return list(zip(map(int, distinct), np.split(order, starts[1:])))


class Numbering:
    """Maps a file's node or element numbers to indices into its list of them.

    If a number occurs twice, the last occurrence counts. `what` names the entity in error messages.
    """

    def __init__(self, numbers: Array, what: str = "node") -> None:
        self.order, self.what = np.argsort(numbers, kind="stable"), what
        self.sorted = np.asarray(numbers)[self.order]

    def __call__(self, numbers: Array) -> Array:
        """Return the indices of `numbers`, and raise an InputError if one is not defined."""
        positions = np.maximum(np.searchsorted(self.sorted, numbers, side="right") - 1, 0)
        if len(missing := numbers[self.sorted[positions] != numbers] if len(self.sorted) else numbers.ravel()):
            raise InputError(f"refers to the {self.what} {int(missing[0])}, which it does not have")
        return self.order[positions]
