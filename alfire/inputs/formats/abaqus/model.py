"""The instances of a deck as one mesh, with its sets and surfaces as tags."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from alfire.inputs.formats.abaqus.cards import Card, generated, reals
from alfire.inputs.formats.abaqus.elements import FACE, FACES, ElementType
from alfire.inputs.formats.raw import NodeSet, Numbering, RawMesh, by_value
from alfire.mesh.cell_kinds import KINDS, SIDE_KINDS, distinct_rows
from alfire.support.errors import InputError
from alfire.support.parallel import Array

REMARK = "an Abaqus file's sets have names, not numbers: use those, or save the mesh from Gmsh as .msh"
NOUNS = {"NSET": "node", "ELSET": "element"}
NOTHING = np.zeros(0, int)


@dataclass(eq=False)
class Named:
    """A set or a surface of one instance: its nodes, and its cells or faces by kind."""

    name: str
    instance: str
    part: str
    nodes: list[Array] = field(default_factory=list)
    cells: list[tuple[str, Array]] = field(default_factory=list)
    fault: str = ""  # why it cannot be used


class AbaqusModel:
    """Nodes and elements are counted through all instances. `sets` hold those counts, by instance and name."""

    def __init__(self) -> None:
        self.raw = RawMesh(np.zeros((0, 3)), remarks={"": REMARK})
        self.blocks: list[tuple[ElementType, Array]] = []
        self.starts = [0]
        self.numberings: dict[tuple[str, str], tuple[Numbering, int]] = {}
        self.sets: dict[tuple[str, str, str], Array] = {}
        self.named: dict[tuple[str, str], Named] = {}
        self.instance = self.part = ""

    def place(self, instance: str, part: str, cards: list[Card], placement: list[list[str]]) -> None:
        """Add the cards of one instance, or with "" those outside all. The last definition of a number wins."""
        raw, self.instance, self.part, scope = self.raw, instance, part.upper(), instance.upper()
        tables = [reals(card.rows, 4) for card in cards if card.keyword == "NODE"]
        table = np.concatenate([np.zeros((0, 4)), *tables])
        self.numberings["NSET", scope] = Numbering(table[:, 0].astype(int)), len(raw.points)
        raw.points = np.concatenate([raw.points, _placed(table[:, 1:], placement)])
        types = [(ElementType.of(card), card) for card in cards if card.keyword == "ELEMENT"]
        records = [kind.records(card) if kind.kind else _numbers(card) for kind, card in types]
        numbering, first = Numbering(np.concatenate([NOTHING, *(r[:, 0] for r in records)]), "element"), self.starts[-1]
        self.numberings["ELSET", scope] = numbering, first
        for (kind, _), own in zip(types, records):
            self._add_block(kind, own, first + numbering(own[:, 0]) == self.starts[-1] + np.arange(len(own)))
        listed = {"NODE": iter(tables), "ELEMENT": iter(records)}
        for card in cards:
            if card.keyword in listed:
                what = "NSET" if card.keyword == "NODE" else "ELSET"
                self._define(what, card, self._find(what, scope, next(listed[card.keyword])[:, 0].astype(int)))
            elif card.keyword in (*NOUNS, "SURFACE"):
                self._read_set(card, card.options.get("INSTANCE", scope).upper())

    def _add_block(self, kind: ElementType, records: Array, latest: Array) -> None:
        nodes = records[:, [1, 3, 2]] if (kind.kind, kind.nodes) == ("line", 3) else records[:, 1:]
        if kind.kind is not None:
            corners = KINDS[kind.kind][1]
            nodes = nodes if nodes[:, corners:].all() else nodes[:, :corners]  # a node that is left out is 0
            nodes = self._find("NSET", self.instance.upper(), nodes)
            self.raw.add(kind.kind, nodes[latest])
        self.blocks.append((kind, nodes))
        self.starts.append(self.starts[-1] + len(nodes))

    def _numbering(self, what: str, scope: str) -> tuple[Numbering, int]:
        if (what, scope) not in self.numberings:
            raise InputError(f"refers to the instance {scope}, which it has not defined before")
        return self.numberings[what, scope]

    def _find(self, what: str, scope: str, numbers: Array) -> Array:
        numbering, first = self._numbering(what, scope)
        return first + numbering(numbers)

    def _read_set(self, card: Card, scope: str) -> None:
        """A set that cannot be read does not spoil the mesh. It is refused if it is used."""
        name = card.option("NAME" if card.keyword == "SURFACE" else card.keyword)
        try:
            if card.keyword == "SURFACE":
                self._surface(self._entry(name), card, scope)
            else:
                self._define(card.keyword, card, self._listed(card, scope))
        except InputError as error:
            self._entry(name).fault = f"'{name}' was not read, since it {error}"
            self.raw.notices.append(self._entry(name).fault)

    def _listed(self, card: Card, scope: str) -> Array:
        if card.keyword == "NSET" and card.options.get("ELSET"):
            cells = self._cells(self._members("ELSET", scope, [card.options["ELSET"]]))
            return np.concatenate([NOTHING, *(nodes.ravel() for _, nodes in cells)])
        if "GENERATE" not in card.options:
            return self._members(card.keyword, scope, [word for row in card.rows for word in row if word])
        return self._find(card.keyword, scope, generated(self._numbering(card.keyword, scope)[0].sorted, card))

    def _members(self, what: str, scope: str, words: list[str]) -> Array:
        """Each word is a number or a set's name, perhaps after an instance's name and a dot."""
        numbers = np.array([word for word in words if word.isdecimal()], int)
        known = np.isin(numbers, self._numbering(what, scope)[0].sorted) if len(numbers) else np.zeros(0, bool)
        if not known.all():
            self.raw.notices.append(f"a set lists the {NOUNS[what]} {numbers[~known][0]}, which the file does not have")
        found = [self._find(what, scope, numbers[known]) if len(numbers) else NOTHING]
        for word in (word.upper() for word in words if not word.isdecimal()):
            where, _, name = (scope, "", word) if (what, scope, word) in self.sets else word.rpartition(".")
            where = where.removeprefix("ASSEMBLY.")
            if not name.isdecimal() and (what, where, name) not in self.sets:
                raise InputError(f"refers to the set {word}, which is not defined before")
            found.append(self._members(what, where, [name]) if name.isdecimal() else self.sets[what, where, name])
        return np.concatenate(found)

    def _entry(self, name: str) -> Named:
        return self.named.setdefault((self.instance.upper(), name.upper()), Named(name, self.instance, self.part))

    def _define(self, what: str, card: Card, members: Array) -> None:
        if name := card.options.get(what):
            key = (what, self.instance.upper(), name.upper())
            self.sets[key] = np.union1d(self.sets.get(key, NOTHING), members)
            if what == "NSET":
                self._entry(name).nodes.append(members)
            else:
                self._entry(name).cells += [(kind.kind, nodes) for kind, nodes in self._cells(members) if kind.kind]

    def _cells(self, members: Array) -> Iterator[tuple[ElementType, Array]]:
        for block, rows in by_value(np.searchsorted(self.starts, members, side="right") - 1):
            if self.blocks[block][0].kind is not None:
                yield self.blocks[block][0], self.blocks[block][1][members[rows] - self.starts[block]]

    def _surface(self, entry: Named, card: Card, scope: str) -> None:
        faces: dict[str, list[str]] = {}
        for row in card.rows:
            faces.setdefault("".join(row[1:2]).upper(), []).append(row[0])
        kind = card.options.get("TYPE", "ELEMENT").upper()
        if kind == "NODE":
            entry.nodes.append(self._members("NSET", scope, [row[0] for row in card.rows]))
        elif (
            kind != "ELEMENT" or "COMBINE" in card.options or not all(re.fullmatch(f"{FACE}|", face) for face in faces)
        ):
            raise InputError("does not list faces of elements")
        else:
            for face, words in faces.items():
                for element, cells in self._cells(self._members("ELSET", scope, words)):
                    for sides in [cells[:, element.face(face)]] if face else self._free_faces(element, cells):
                        entry.cells.append((SIDE_KINDS[sides.shape[1]], sides))

    def _free_faces(self, element: ElementType, cells: Array) -> Iterator[Array]:
        """What a surface without faces stands for: those that no other element shares."""
        assert element.kind is not None
        dimension, corners = KINDS[element.kind]
        if element.is_structure:
            yield cells[:, :corners]
            return
        groups = [group for group in self.raw.groups if KINDS[group.kind][0] == dimension]
        for width in {len(face) for face in FACES[element.kind]}:
            own = np.concatenate([cells[:, face] for face in FACES[element.kind] if len(face) == width])
            every = [group.cells[:, face] for group in groups for face in FACES[group.kind] if len(face) == width]
            numbers = distinct_rows(np.concatenate([own, *every]))[1]
            yield own[np.bincount(numbers[len(own) :])[numbers[: len(own)]] == 1]

    def finished(self) -> RawMesh:
        raw, types = self.raw, [kind for kind, nodes in self.blocks if len(nodes)]
        if not raw.groups:
            raise InputError("has no *ELEMENT of a body; is it an input file of Abaqus or CalculiX?")
        apart = {t.name for t in types if t.kind is None or (t.is_structure and KINDS[t.kind][0] < raw.dimension)}
        if apart:
            raw.notices.append(
                f"its elements of the type {', '.join(sorted(apart))} were not taken as part of the body"
            )
        raw.revolved = any("AX" in t.name and t.kind and KINDS[t.kind][0] == 2 for t in types)
        raw.notices = list(dict.fromkeys(raw.notices))
        alike: dict[str, list[Named]] = {}
        for (_, name), entry in self.named.items():
            alike.setdefault(name, []).append(entry)
        for entries in alike.values():
            self._name(entries)
        return raw

    def _name(self, entries: list[Named]) -> None:
        """A part's set is INSTANCE.NAME. NAME alone is the assembly's own, or else that of all the part's instances."""
        name, meant = entries[0].name, [entry for entry in entries if not entry.instance] or entries
        full = {f"{entry.instance}.{entry.name}": entry for entry in entries if entry.instance}
        if len({entry.part for entry in meant}) > 1:
            self.raw.remarks[name] = f"several parts have a set of that name; say which: {', '.join(full)}"
        else:
            self._tag(name, meant)
        for own, entry in full.items():
            if meant == [entry]:
                self.raw.aliases[own] = name
            else:
                self._tag(own, [entry])

    def _tag(self, name: str, entries: list[Named]) -> None:
        if fault := next((entry.fault for entry in entries if entry.fault), ""):
            self.raw.remarks[name] = fault
            return
        for entry in entries:
            self.raw.node_sets += [NodeSet(name, None, nodes) for nodes in entry.nodes]
            for kind, cells in entry.cells:
                self.raw.add_named(kind, cells, name)


def _numbers(card: Card) -> Array:
    """Of elements whose nodes do not matter."""
    return np.array([row[0] for row in card.rows if row[0].isdecimal()], int)[:, None]


def _placed(points: Array, placement: list[list[str]]) -> Array:
    """An instance is moved, and then turned about the line through two points, by degrees."""
    numbers = reals(placement, 7)
    if len(numbers):
        points = points + numbers[0, :3]
    if len(numbers) > 1 and len(points) and numbers[1, 6]:
        start, axis = numbers[1, :3], numbers[1, 3:6] - numbers[1, :3]
        turn = Rotation.from_rotvec(numbers[1, 6] * axis / np.linalg.norm(axis), degrees=True)
        points = start + turn.apply(points - start)
    return points
