"""Map Abaqus element types to cell kinds, and face labels to corners."""

import re
from dataclasses import dataclass

import numpy as np

from alfire.inputs.formats.abaqus.cards import Card
from alfire.mesh.cell_kinds import KINDS, SIDES
from alfire.support.errors import InputError
from alfire.support.parallel import Array

# Patterns for the element families, each with its dimension. The number of nodes follows the family's name.
SHELLS = r"(?:SF)?M3D|R3D|STRI|D?S"
FAMILIES = {
    r"(?:[A-Z]*C|F|Q|COH|GK)3D|SC|CSS": 3,
    rf"(?:[A-Z]*C|F|COH)2D|CP[ES]G?T?|(?:[A-Z]*CG?|COH|GK)AX|GKP[ES]|{SHELLS}": 2,
    r"T[23]D|DCC?1D|AC1D|R2D|RAX": 1,
}
KIND_BY_NODE_COUNT = {
    1: {2: "line", 3: "line"},
    2: {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"},
    3: {4: "tetra", 10: "tetra", 5: "pyramid", 6: "wedge", 15: "wedge"} | dict.fromkeys((8, 20, 27), "hexahedron"),
}
# Beams, pipes and shells of revolution. The number is their order.
LINES = r"(?:(?:B|PIPE|ELBOW)[23]|D?SAX|(?:SF)?MG?AX)([123])"
# Springs, masses, gaps, couplings, networks, user elements and infinite elements, which are not part of a body.
NON_BODY_TYPES = (
    r"SPRING|DASHPOT|MASS|ROTARYI|HEATCAP|D?GAP|DCOUP|CONN|JOINT|IT[ST]|ISL|PSI|D$|V?U\d|A?CIN|ASI|DRAG|FRAME|RB[23]D"
)
# The corners of the faces S1, S2, ...
FACES = SIDES | {
    "tetra": [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
    "hexahedron": [[0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]],
    "wedge": [[0, 1, 2], [3, 5, 4], [0, 3, 4, 1], [1, 4, 5, 2], [2, 5, 3, 0]],
    "pyramid": [[0, 1, 2, 3], [0, 4, 1], [1, 4, 2], [2, 4, 3], [3, 4, 0]],
}
FACE = r"[SEP]\d|SPOS|SNEG|SP|SN|END[12]"


@dataclass(frozen=True)
class ElementType:
    """An Abaqus element type.

    Attributes:
        name: the type's name, such as "C3D10".
        kind: the cell kind, or None for an element that is not part of a body, such as a spring.
        nodes: the number of nodes of an element, or 0 if `kind` is None.
    """

    name: str
    kind: str | None
    nodes: int = 0

    @classmethod
    def of(cls, card: Card) -> "ElementType":
        """Return the type of an *ELEMENT card, or raise an InputError if it is not supported."""
        name = "".join(card.option("TYPE").split()).upper()
        if line := re.match(LINES, name):
            return cls(name, "line", 3 if line[1] == "2" else 2)
        if re.match(NON_BODY_TYPES, name):
            return cls(name, None)
        for family, dimension in FAMILIES.items():
            if (match := re.match(rf"(?:{family})(20|27|10|15|\d)", name)) and int(match[1]) in KIND_BY_NODE_COUNT[
                dimension
            ]:
                return cls(name, KIND_BY_NODE_COUNT[dimension][int(match[1])], int(match[1]))
        raise InputError(f"has elements of the type {name}, which is not supported; export the solid elements alone")

    @property
    def is_shell(self) -> bool:
        return bool(re.match(rf"(?:{SHELLS})\d", self.name))

    @property
    def is_structure(self) -> bool:
        """Whether this is a shell or a beam: a separate structure beside a solid, and not just a tag of its sides."""
        return self.is_shell or bool(re.match(LINES, self.name))

    def records(self, card: Card) -> Array:
        """Return a row for each element of a card: its number, then its nodes.

        An element continues on the next line until it has all its nodes. Further entries are ignored.
        """
        width = 1 + self.nodes
        records: list[list[str]] = []
        for row in ([word for word in row if word] for row in card.rows):
            if records and len(records[-1]) < width:
                records[-1] += row[: width - len(records[-1])]
            elif row:
                records.append(row[:width])
        if records and len(records[-1]) < width:
            raise InputError(
                f"its element {records[-1][0]} has {len(records[-1]) - 1} nodes, and a {self.name} needs {self.nodes}"
            )
        return np.array(records, int).reshape(-1, width)

    def face(self, label: str) -> list[int]:
        """Return the local corner indices of the face `label`, such as "S2".

        CalculiX numbers a shell's two faces first, so its edges are S3 to S6. For a face of a shell or of a beam, all
        the element's corners are returned.
        """
        assert self.kind is not None
        number = int(label[-1]) - 1 if label[-1].isdecimal() else -1
        if self.is_shell and label[0] != "E":
            number -= 2
        if number < 0 or (self.kind == "line" and self.is_structure and not label.startswith("END")):
            return list(range(KINDS[self.kind][1]))
        if number >= len(FACES[self.kind]):
            raise InputError(f"names the face {label} of a {self.name}, which has no such face")
        return FACES[self.kind][number]
