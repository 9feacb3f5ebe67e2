"""Assemble the instances of an Abaqus input file into one mesh, with its sets and surfaces as tags."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from alfire.inputs.formats.abaqus.cards import Card, generated, reals
from alfire.inputs.formats.abaqus.elements import FACE, FACES, ElementType
from alfire.inputs.formats.raw import NodeSet, Numbering, RawMesh, group_by_value
from alfire.mesh.cell_kinds import KINDS, SIDE_KINDS, distinct_rows
from alfire.support.errors import InputError
from alfire.support.parallel import Array

REMARK = "an Abaqus file's sets have names, not numbers: use those, or save the mesh from Gmsh as .msh"
NOUNS = {"NSET": "node", "ELSET": "element"}
NO_INDICES = np.zeros(0, int)


@dataclass(eq=False)
class NamedSet:
    """A set or a surface of one instance.

    Attributes:
        name: its name, as the file spells it.
        instance: the instance's name, or "" at the level of the assembly.
        part: the name of the instance's part, in upper case.
        nodes: arrays of global node indices.
        cells: its elements or faces, as pairs of a cell kind and node indices.
        error: why it cannot be used, or "".
    """

    name: str
    instance: str
    part: str
    nodes: list[Array] = field(default_factory=list)
    cells: list[tuple[str, Array]] = field(default_factory=list)
    error: str = ""


class AbaqusModel:
    """Collects instances into one mesh, with global node and element indices that run through all instances.

    In the methods, `what` is "NSET" for nodes or "ELSET" for elements, and `scope` is an instance's name in upper case.

    Attributes:
        raw: the mesh so far.
        blocks: the element type and the nodes of each *ELEMENT card.
        starts: the global index of each block's first element, and finally the number of elements.
        numberings: for each (what, scope), the Numbering and the first global index.
        sets: the global indices of the members of each (what, scope, name).
        named: the set or surface of each (scope, name).
        instance: the name of the current instance.
        part: the name of its part, in upper case.
    """

    def __init__(self) -> None:
        self.raw = RawMesh(np.zeros((0, 3)), remarks={"": REMARK})
        self.blocks: list[tuple[ElementType, Array]] = []
        self.starts = [0]
        self.numberings: dict[tuple[str, str], tuple[Numbering, int]] = {}
        self.sets: dict[tuple[str, str, str], Array] = {}
        self.named: dict[tuple[str, str], NamedSet] = {}
        self.instance = self.part = ""

    def place(self, instance: str, part: str, cards: list[Card], placement: list[list[str]]) -> None:
        """Add the cards of one instance, or with `instance` "" the cards outside all instances.

        `placement` holds the data rows of the *INSTANCE card. If a number is defined twice, the last definition counts.
        """
        raw, self.instance, self.part, scope = self.raw, instance, part.upper(), instance.upper()
        tables = [reals(card.rows, 4) for card in cards if card.keyword == "NODE"]
        table = np.concatenate([np.zeros((0, 4)), *tables])
        self.numberings["NSET", scope] = Numbering(table[:, 0].astype(int)), len(raw.points)
        raw.points = np.concatenate([raw.points, _apply_placement(table[:, 1:], placement)])
        types = [(ElementType.of(card), card) for card in cards if card.keyword == "ELEMENT"]
        records = [kind.records(card) if kind.kind else _element_numbers(card) for kind, card in types]
        numbering, first = (
            Numbering(np.concatenate([NO_INDICES, *(r[:, 0] for r in records)]), "element"),
            self.starts[-1],
        )
        self.numberings["ELSET", scope] = numbering, first
        for (kind, _), block in zip(types, records):
            is_latest = first + numbering(block[:, 0]) == self.starts[-1] + np.arange(len(block))
            self._add_block(kind, block, is_latest)
        listed = {"NODE": iter(tables), "ELEMENT": iter(records)}
        for card in cards:
            if card.keyword in listed:
                what = "NSET" if card.keyword == "NODE" else "ELSET"
                self._extend_set(
                    what, card, self._global_indices(what, scope, next(listed[card.keyword])[:, 0].astype(int))
                )
            elif card.keyword in (*NOUNS, "SURFACE"):
                self._read_set(card, card.options.get("INSTANCE", scope).upper())

    def _add_block(self, kind: ElementType, records: Array, is_latest: Array) -> None:
        """Add the elements of one card. Only those that are not redefined later (`is_latest`) enter the mesh."""
        nodes = records[:, [1, 3, 2]] if (kind.kind, kind.nodes) == ("line", 3) else records[:, 1:]
        if kind.kind is not None:
            corners = KINDS[kind.kind][1]
            nodes = nodes if nodes[:, corners:].all() else nodes[:, :corners]  # an omitted mid-side node is 0
            nodes = self._global_indices("NSET", self.instance.upper(), nodes)
            self.raw.add(kind.kind, nodes[is_latest])
        self.blocks.append((kind, nodes))
        self.starts.append(self.starts[-1] + len(nodes))

    def _numbering(self, what: str, scope: str) -> tuple[Numbering, int]:
        if (what, scope) not in self.numberings:
            raise InputError(f"refers to the instance {scope}, which it has not defined before")
        return self.numberings[what, scope]

    def _global_indices(self, what: str, scope: str, numbers: Array) -> Array:
        """Return the global indices of an instance's node or element `numbers`."""
        numbering, first = self._numbering(what, scope)
        return first + numbering(numbers)

    def _read_set(self, card: Card, scope: str) -> None:
        """Read an *NSET, *ELSET or *SURFACE card. An invalid one gives a notice, and an error only if it is used."""
        name = card.option("NAME" if card.keyword == "SURFACE" else card.keyword)
        try:
            if card.keyword == "SURFACE":
                self._read_surface(self._entry(name), card, scope)
            else:
                self._extend_set(card.keyword, card, self._set_members(card, scope))
        except InputError as error:
            self._entry(name).error = f"'{name}' was not read, since it {error}"
            self.raw.notices.append(self._entry(name).error)

    def _set_members(self, card: Card, scope: str) -> Array:
        """Return the global indices of the members of an *NSET or *ELSET card."""
        if card.keyword == "NSET" and card.options.get("ELSET"):
            cells = self._cells(self._members("ELSET", scope, [card.options["ELSET"]]))
            return np.concatenate([NO_INDICES, *(nodes.ravel() for _, nodes in cells)])
        if "GENERATE" not in card.options:
            return self._members(card.keyword, scope, [word for row in card.rows for word in row if word])
        return self._global_indices(
            card.keyword, scope, generated(self._numbering(card.keyword, scope)[0].sorted, card)
        )

    def _members(self, what: str, scope: str, words: list[str]) -> Array:
        """Return the global indices for `words`. Each is a number or a set's name, perhaps after "INSTANCE."."""
        numbers = np.array([word for word in words if word.isdecimal()], int)
        known = np.isin(numbers, self._numbering(what, scope)[0].sorted) if len(numbers) else np.zeros(0, bool)
        if not known.all():
            self.raw.notices.append(f"a set lists the {NOUNS[what]} {numbers[~known][0]}, which the file does not have")
        indices = [self._global_indices(what, scope, numbers[known]) if len(numbers) else NO_INDICES]
        for word in (word.upper() for word in words if not word.isdecimal()):
            owner, _, name = (scope, "", word) if (what, scope, word) in self.sets else word.rpartition(".")
            owner = owner.removeprefix("ASSEMBLY.")
            if not name.isdecimal() and (what, owner, name) not in self.sets:
                raise InputError(f"refers to the set {word}, which is not defined before")
            indices.append(self._members(what, owner, [name]) if name.isdecimal() else self.sets[what, owner, name])
        return np.concatenate(indices)

    def _entry(self, name: str) -> NamedSet:
        """Return the current instance's set or surface `name`, creating it if needed."""
        return self.named.setdefault((self.instance.upper(), name.upper()), NamedSet(name, self.instance, self.part))

    def _extend_set(self, what: str, card: Card, members: Array) -> None:
        """Add `members` to the set that the card's option `what` names, if it has that option."""
        if name := card.options.get(what):
            key = (what, self.instance.upper(), name.upper())
            self.sets[key] = np.union1d(self.sets.get(key, NO_INDICES), members)
            if what == "NSET":
                self._entry(name).nodes.append(members)
            else:
                self._entry(name).cells += [(kind.kind, nodes) for kind, nodes in self._cells(members) if kind.kind]

    def _cells(self, members: Array) -> Iterator[tuple[ElementType, Array]]:
        """Yield the type and the nodes of the elements `members`, block by block, except those not part of a body."""
        for block, rows in group_by_value(np.searchsorted(self.starts, members, side="right") - 1):
            if self.blocks[block][0].kind is not None:
                yield self.blocks[block][0], self.blocks[block][1][members[rows] - self.starts[block]]

    def _read_surface(self, entry: NamedSet, card: Card, scope: str) -> None:
        """Add the nodes or the element faces of a *SURFACE card to `entry`."""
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
        """Yield the faces of `cells` that no other element shares, which a surface without face labels stands for.

        For shells and beams, yield the elements themselves.
        """
        assert element.kind is not None
        dimension, corners = KINDS[element.kind]
        if element.is_structure:
            yield cells[:, :corners]
            return
        groups = [group for group in self.raw.groups if KINDS[group.kind][0] == dimension]
        for width in {len(face) for face in FACES[element.kind]}:
            faces = np.concatenate([cells[:, face] for face in FACES[element.kind] if len(face) == width])
            all_faces = [group.cells[:, face] for group in groups for face in FACES[group.kind] if len(face) == width]
            numbers = distinct_rows(np.concatenate([faces, *all_faces]))[1]
            yield faces[np.bincount(numbers[len(faces) :])[numbers[: len(faces)]] == 1]

    def finished(self) -> RawMesh:
        """Turn the sets and surfaces into tags, and return the mesh."""
        raw, types = self.raw, [kind for kind, nodes in self.blocks if len(nodes)]
        if not raw.groups:
            raise InputError("has no *ELEMENT of a body; is it an input file of Abaqus or CalculiX?")
        excluded = {t.name for t in types if t.kind is None or (t.is_structure and KINDS[t.kind][0] < raw.dimension)}
        if excluded:
            raw.notices.append(
                f"its elements of the type {', '.join(sorted(excluded))} were not taken as part of the body"
            )
        raw.revolved = any("AX" in t.name and t.kind and KINDS[t.kind][0] == 2 for t in types)
        raw.notices = list(dict.fromkeys(raw.notices))
        entries_by_name: dict[str, list[NamedSet]] = {}
        for (_, name), entry in self.named.items():
            entries_by_name.setdefault(name, []).append(entry)
        for entries in entries_by_name.values():
            self._assign_names(entries)
        return raw

    def _assign_names(self, entries: list[NamedSet]) -> None:
        """Create the tags for the sets that share one name.

        An instance's set is called INSTANCE.NAME. NAME alone is the assembly's set, or else the union over all
        instances, provided that they are of one part.
        """
        name, unqualified = entries[0].name, [entry for entry in entries if not entry.instance] or entries
        qualified = {f"{entry.instance}.{entry.name}": entry for entry in entries if entry.instance}
        if len({entry.part for entry in unqualified}) > 1:
            self.raw.remarks[name] = f"several parts have a set of that name; say which: {', '.join(qualified)}"
        else:
            self._add_tag(name, unqualified)
        for qualified_name, entry in qualified.items():
            if unqualified == [entry]:
                self.raw.aliases[qualified_name] = name
            else:
                self._add_tag(qualified_name, [entry])

    def _add_tag(self, name: str, entries: list[NamedSet]) -> None:
        """Add the union of `entries` to the mesh under `name`, or record a remark if one of them is invalid."""
        if error := next((entry.error for entry in entries if entry.error), ""):
            self.raw.remarks[name] = error
            return
        for entry in entries:
            self.raw.node_sets += [NodeSet(name, None, nodes) for nodes in entry.nodes]
            for kind, cells in entry.cells:
                self.raw.add_named(kind, cells, name)


def _element_numbers(card: Card) -> Array:
    """Return the element numbers of a card as a column, for elements whose nodes are not needed."""
    return np.array([row[0] for row in card.rows if row[0].isdecimal()], int)[:, None]


def _apply_placement(points: Array, placement: list[list[str]]) -> Array:
    """Translate an instance's points, and then rotate them about the line through two points by an angle in degrees."""
    numbers = reals(placement, 7)
    if len(numbers):
        points = points + numbers[0, :3]
    if len(numbers) > 1 and len(points) and numbers[1, 6]:
        start, axis = numbers[1, :3], numbers[1, 3:6] - numbers[1, :3]
        rotation = Rotation.from_rotvec(numbers[1, 6] * axis / np.linalg.norm(axis), degrees=True)
        points = start + rotation.apply(points - start)
    return points
