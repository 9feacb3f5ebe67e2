"""A mesh as its file states it."""

from dataclasses import dataclass, field

import numpy as np

from alfire.mesh.cell_kinds import KINDS
from alfire.support.errors import InputError
from alfire.support.parallel import Array

NO_TAG = -1


@dataclass
class Group:
    """Cells of one kind that share a tag, by their corners in VTK's order. A cell may be in several groups."""

    kind: str
    cells: Array
    tag: int | None


@dataclass
class NodeSet:
    """It stands for the facets between its vertices. It gets `tag` unless facets have that already."""

    name: str
    tag: int | None
    vertices: Array


@dataclass
class RawMesh:
    """`names` maps a dimension to the names of its tags.

    `remarks` says of a name or a number why it cannot be used, and under "" or "any facet" what holds for all.
    `curved` holds the kind and all the nodes of the cells that have more than their corners.
    `aliases` maps further names to those. A `revolved` mesh is marked as the section of a body of revolution.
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

    def add(self, kind: str, nodes: Array, tags: Array | int = NO_TAG) -> None:
        """`nodes` begin with the corners. `tags` is a tag for each cell, or one for all; a negative one is none."""
        corners = KINDS[kind][1]
        if nodes.shape[1] < corners:
            raise ValueError(f"a {kind} has only {nodes.shape[1]} nodes")
        if nodes.shape[1] > corners and len(nodes):
            self.curved.append((kind, np.asarray(nodes, int)))
        for tag, rows in by_value(np.broadcast_to(np.maximum(np.ravel(tags), NO_TAG), len(nodes))):
            self.groups.append(Group(kind, np.asarray(nodes[rows, :corners], int), None if tag == NO_TAG else tag))

    def add_named(self, kind: str, nodes: Array, name: str) -> None:
        """For formats whose groups have no numbers. They are numbered as they come, from 1 in each dimension."""
        names = self.names.setdefault(KINDS[kind][0], {})
        self.add(kind, nodes[:, : KINDS[kind][1]], names.setdefault(name, len(names) + 1))

    @property
    def dimension(self) -> int:
        return max((KINDS[group.kind][0] for group in self.groups), default=0)


def by_value(values: Array) -> list[tuple[int, Array]]:
    """Each distinct whole number, with the places at which it stands."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return list(zip(map(int, distinct), np.split(order, starts[1:])))


class Numbering:
    """From a file's own numbers of nodes or elements to their places in its list. The last of twins counts."""

    def __init__(self, numbers: Array, what: str = "node") -> None:
        self.order, self.what = np.argsort(numbers, kind="stable"), what
        self.sorted = np.asarray(numbers)[self.order]

    def __call__(self, numbers: Array) -> Array:
        places = np.maximum(np.searchsorted(self.sorted, numbers, side="right") - 1, 0)
        if len(missing := numbers[self.sorted[places] != numbers] if len(self.sorted) else numbers.ravel()):
            raise InputError(f"refers to the {self.what} {int(missing[0])}, which it does not have")
        return self.order[places]
