"""The mesh in an input file of Abaqus or CalculiX: parts and their instances, element sets, node sets, surfaces."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from alfire.inputs.formats.raw import KINDS, SIDE_KINDS, SIDES, NodeSet, Numbering, RawMesh, by_value
from alfire.inputs.text import decode, require_file
from alfire.support.errors import InputError
from alfire.support.parallel import Array

# The element families, each with its dimension. The number that follows a family's name counts the nodes.
FAMILIES = {r"[A-Z]*C3D": 3, r"[A-Z]*C2D|CP[ES]G?T?|[A-Z]*CG?AX|(?:SF)?M3D|R3D|STRI|D?S": 2, r"T[23]D|DC1D|R2D|RAX": 1}
BY_NODES = {
    1: {2: "line", 3: "line"},
    2: {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"},
    3: {
        4: "tetra",
        10: "tetra",
        5: "pyramid",
        6: "wedge",
        15: "wedge",
        8: "hexahedron",
        20: "hexahedron",
        27: "hexahedron",
    },
}
# The corners of the faces S1, S2, ...
FACES = SIDES | {
    "tetra": [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
    "hexahedron": [[0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]],
    "wedge": [[0, 1, 2], [3, 5, 4], [0, 3, 4, 1], [1, 4, 5, 2], [2, 5, 3, 0]],
    "pyramid": [[0, 1, 2, 3], [0, 4, 1], [1, 4, 2], [2, 4, 3], [3, 4, 0]],
}
GENERATORS = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY"}
CONSTRAINTS = {"TIE", "MPC", "EQUATION", "CONTACTPAIR"}
DEEPEST = 20  # files that include files; more is a circle
REMARK = "an Abaqus file's sets have names, not numbers: use those, or save the mesh from Gmsh as .msh"


@dataclass
class Card:
    keyword: str
    options: dict[str, str]
    rows: list[list[str]] = field(default_factory=list)


def read(path: Path) -> RawMesh:
    parts: dict[str, list[Card]] = {}
    model, current = Model(), None
    outside: list[Card] = []
    instances: list[tuple[Card, list[Card]]] = []
    for card in _cards(path):
        if (
            card.keyword in GENERATORS
            or (card.keyword == "SYSTEM" and card.rows)
            or card.options.get("SYSTEM", "R") != "R"
        ):
            raise InputError(
                f"uses *{card.keyword} to make or move nodes or elements; export it with all of them listed"
            )
        if card.keyword == "PART":
            current = parts[card.options["NAME"].upper()] = []
        elif card.keyword == "INSTANCE":
            instances.append((card, current := list(parts[card.options["PART"].upper()])))
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            current = None
        else:
            (outside if current is None else current).append(card)
    if not instances:
        instances = [(Card("INSTANCE", {"NAME": name}), cards) for name, cards in parts.items()]
    for instance, cards in instances:
        model.place(instance.options["NAME"].upper(), cards, instance.rows)
    model.place("", outside, [])
    if ignored := sorted({card.keyword for card in outside} & CONSTRAINTS):
        model.raw.notices.append(f"its constraints (*{', *'.join(ignored)}) were not applied")
    if not model.raw.groups:
        raise InputError("has no *ELEMENT; is it an input file of Abaqus or CalculiX?")
    return model.raw


def _lines(path: Path, depth: int = 0) -> Iterator[str]:
    require_file(path)
    if depth > DEEPEST:
        raise InputError("includes itself")
    for line in map(str.strip, decode(path.read_bytes()).split("\n")):
        if line and not line.startswith("**"):
            other = re.search(r'(?i),\s*input\s*=\s*"?([^,"]+)', line) if line[0] == "*" else None
            yield from [] if other and line.upper().startswith("*INCLUDE") else [line]
            yield from _lines(path.parent / other[1].strip(), depth + 1) if other else []


def _cards(path: Path) -> list[Card]:
    cards, open_ended = [Card("", {})], ""
    for line in _lines(path):
        if open_ended and "=" in line and line[0] != "*":  # a keyword's options go on
            line = open_ended + line
            cards.pop()
        open_ended = line if line[0] == "*" and line.endswith(",") else ""
        if line[0] != "*":
            cards[-1].rows.append([word.strip().strip('"') for word in line.rstrip(", ").split(",")])
            continue
        keyword, *options = line[1:].split(",")
        pairs = (option.partition("=") for option in options)
        cards.append(
            Card(keyword.replace(" ", "").upper(), {k.strip().upper(): v.strip().strip('"') for k, _, v in pairs})
        )
    return cards


def _element(name: str) -> tuple[str, int]:
    """The kind of an element type, and its number of nodes."""
    if beam := re.match(r"B[23]([123])", name):
        return "line", 3 if beam[1] == "2" else 2
    for family, dimension in FAMILIES.items():
        if (found := re.match(rf"(?:{family})(20|27|10|15|\d)", name)) and int(found[1]) in BY_NODES[dimension]:
            return BY_NODES[dimension][int(found[1])], int(found[1])
    raise InputError(f"has elements of the type {name}, which is not supported; export the solid elements alone")


class Model:
    """Nodes and elements are counted through all instances. Sets hold those counts, by instance and name."""

    def __init__(self) -> None:
        self.raw = RawMesh(np.zeros((0, 3)), remarks={"": REMARK})
        self.blocks: list[tuple[str, Array]] = []
        self.starts = [0]
        self.numberings: dict[tuple[str, str], tuple[Numbering, int]] = {}
        self.sets: dict[tuple[str, str, str], Array] = {}
        self.spelling: dict[str, str] = {}

    def place(self, instance: str, cards: list[Card], placement: list[list[str]]) -> None:
        """Add the cards of one instance, or with "" those outside all."""
        raw = self.raw
        rows = [(row + ["0"] * 3)[:4] for card in cards if card.keyword == "NODE" for row in card.rows]
        table = np.array([[word or 0 for word in row] for row in rows], float).reshape(-1, 4)
        self.numberings["NSET", instance] = Numbering(table[:, 0].astype(int)), len(raw.points)
        raw.points = np.concatenate([raw.points, _placed(table[:, 1:], placement)])
        numbers, first = [np.zeros(0, int)], self.starts[-1]
        for card in cards:
            if card.keyword == "ELEMENT":
                kind, count = _element(card.options["TYPE"].upper())
                records = np.array([word for row in card.rows for word in row], int).reshape(-1, 1 + count)
                nodes = self._find(
                    "NSET", instance, records[:, [1, 3, 2]] if (kind, count) == ("line", 3) else records[:, 1:]
                )
                numbers.append(records[:, 0])
                self.blocks.append((kind, nodes))
                self.starts.append(self.starts[-1] + len(nodes))
                raw.add(kind, nodes)
        self.numberings["ELSET", instance] = Numbering(np.concatenate(numbers), "element"), first
        own = iter(numbers[1:])
        for card in cards:
            if card.keyword == "ELEMENT":
                self._define("ELSET", instance, card, self._find("ELSET", instance, next(own)))
            elif card.keyword == "NODE":
                self._define("NSET", instance, card, self._members("NSET", instance, [row[0] for row in card.rows]))
            elif card.keyword in ("ELSET", "NSET"):
                self._define(
                    card.keyword, instance, card, self._listed(card, card.options.get("INSTANCE", instance).upper())
                )
            elif card.keyword == "SURFACE":
                self._surface(instance, card)

    def _find(self, what: str, instance: str, numbers: Array) -> Array:
        numbering, first = self.numberings[what, instance]
        return first + numbering(numbers)

    def _listed(self, card: Card, instance: str) -> Array:
        if "GENERATE" not in card.options:
            return self._members(card.keyword, instance, [word for row in card.rows for word in row if word])
        ranges = [np.arange(int(row[0]), int(row[1]) + 1, int(row[2]) if row[2:] else 1) for row in card.rows]
        return self._find(card.keyword, instance, np.concatenate(ranges))

    def _members(self, what: str, instance: str, words: list[str]) -> Array:
        """Each word is a number or a set's name, perhaps after an instance's name and a dot."""
        found = [self._find(what, instance, np.array([word for word in words if word.isdecimal()], int))]
        for word in (word.upper() for word in words if not word.isdecimal()):
            where, _, name = (instance, "", word) if (what, instance, word) in self.sets else word.rpartition(".")
            if not name.isdecimal() and (what, where, name) not in self.sets:
                raise InputError(f"refers to the set {word}, which it has not defined before")
            found.append(self._members(what, where, [name]) if name.isdecimal() else self.sets[what, where, name])
        return np.concatenate(found)

    def _define(self, what: str, instance: str, card: Card, members: Array) -> None:
        if name := card.options.get(what):
            key, name = (what, instance, name.upper()), self.spelling.setdefault(name.upper(), name)
            self.sets[key] = np.concatenate([self.sets.get(key, members[:0]), members])
            if "INTERNAL" in card.options:
                return
            if what == "NSET":
                self.raw.node_sets.append(NodeSet(name, None, members))
            for kind, cells in self._cells(members) if what == "ELSET" else []:
                self.raw.add_named(kind, cells, name)

    def _cells(self, members: Array) -> Iterator[tuple[str, Array]]:
        for block, rows in by_value(np.searchsorted(self.starts, members, side="right") - 1):
            yield self.blocks[block][0], self.blocks[block][1][members[rows] - self.starts[block]]

    def _surface(self, instance: str, card: Card) -> None:
        name, kind = card.options["NAME"], card.options.get("TYPE", "ELEMENT").upper()
        faces: dict[str, list[str]] = {}
        for row in card.rows:
            faces.setdefault("".join(row[1:2]).upper(), []).append(row[0])
        if kind == "NODE":
            self.raw.node_sets.append(
                NodeSet(name, None, self._members("NSET", instance, [row[0] for row in card.rows]))
            )
        elif kind != "ELEMENT" or not all(re.fullmatch(r"[SE]\d|SPOS|SNEG", face) for face in faces):
            self.raw.remarks[name] = f"the surface '{name}' was not read, since it does not list faces of elements"
            self.raw.notices.append(self.raw.remarks[name])
        else:
            for face, words in faces.items():
                for kind, cells in self._cells(self._members("ELSET", instance, words)):
                    corners = FACES[kind][int(face[1]) - 1] if face[1].isdecimal() else list(range(KINDS[kind][1]))
                    self.raw.add_named(SIDE_KINDS[len(corners)], cells[:, corners], name)


def _placed(points: Array, placement: list[list[str]]) -> Array:
    """An instance is moved, and then turned about the line through two points, by degrees."""
    numbers = [np.array([word or 0 for word in row], float) for row in placement]
    if numbers:
        points = points + np.pad(numbers[0], (0, 3 - len(numbers[0])))
    if len(numbers) > 1:
        start, axis = numbers[1][:3], numbers[1][3:6] - numbers[1][:3]
        points = start + Rotation.from_rotvec(numbers[1][6] * axis / np.linalg.norm(axis), degrees=True).apply(
            points - start
        )
    return points
