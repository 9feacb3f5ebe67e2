"""Read Gmsh's formats 2, 4.0 and 4.1. Gmsh's library is not used, since it executes scripts in the files it opens."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from alfire.inputs.formats.raw import NO_TAG, Numbering, RawMesh
from alfire.inputs.text import decode
from alfire.mesh.cell_kinds import KINDS
from alfire.support.errors import InputError
from alfire.support.parallel import Array

# For each cell kind, Gmsh's element types and their numbers of nodes.
NODES = {
    "vertex": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6, 62: 7},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21, 42: 28},
    "quad": {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20},
    "tetra": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 32: 22, 33: 28, 137: 16},
    "hexahedron": {5: 8, 12: 27, 17: 20, 92: 64, 93: 125, 94: 216, 99: 32},
    "wedge": {6: 6, 13: 18, 18: 15, 90: 40, 91: 75, 111: 24},
    "pyramid": {7: 5, 14: 14, 19: 13, 118: 30, 119: 55, 125: 21},
}
TYPES = {number: (kind, count) for kind, types in NODES.items() for number, count in types.items()}
# How other formats with the extension .msh begin, and the error message for each.
OTHER_FORMATS = {
    rb"\s*\(\s*\d": "is a Fluent mesh, not a Gmsh one; export it as Exodus, Abaqus .inp or VTU",
    rb"\s*\$NOD\b": "has Gmsh's format 1; save it in format 4.1",
    rb"\s*\d+ +\d+ +\d+\s": "is a FreeFEM mesh, not a Gmsh one; save it with the ending .mesh",
}

Sections = dict[str, list[bytes]]  # the bodies of the sections by name, since a section may occur several times


class SectionCursor:
    """Reads the numbers in a text or binary section in sequence.

    A kind of number is "i" (int), "s" (size_t) or "d" (double). `binary` maps each kind to its NumPy type, and is None
    for a text file.
    """

    def __init__(self, body: bytes, binary: dict[str, str] | None) -> None:
        self.body, self.binary, self.position = body, binary, 0
        self.values = np.zeros(0) if binary else np.fromstring(body, sep=" ")

    def table(self, rows: int, *columns: tuple[str, int]) -> list[Array]:
        """Read `rows` records. Return an array of shape (rows, count) for each (kind, count) in `columns`."""
        rows = int(rows)
        if not 0 <= rows * sum(count for _, count in columns) <= len(self.body):
            raise ValueError(f"a section claims {rows} records, which it cannot hold")
        if self.binary:
            record = np.dtype([(str(i), self.binary[kind], (count,)) for i, (kind, count) in enumerate(columns)])
            data, self.position = (
                np.frombuffer(self.body, record, rows, self.position),
                self.position + rows * record.itemsize,
            )
            parts = [data[str(i)] for i in range(len(columns))]
        else:
            ends = np.cumsum([count for _, count in columns])
            data, self.position = (
                self.values[self.position : self.position + rows * ends[-1]],
                self.position + rows * ends[-1],
            )
            parts = np.split(data.reshape(rows, ends[-1]), ends[:-1], axis=1)
        return [part.astype(float if kind == "d" else int) for part, (kind, _) in zip(parts, columns)]

    def take(self, kind: str, count: int) -> Array:
        """Read `count` numbers of one kind."""
        return self.table(count, (kind, 1))[0].ravel()

    def counted_integers(self) -> Array:
        """Read a count, and then that many integers."""
        return self.take("i", self.take("s", 1)[0])

    def require_end(self) -> None:
        """Raise a ValueError if the section has data left."""
        if self.body[self.position :].strip() if self.binary else self.position < len(self.values):
            raise ValueError("a section holds more than it says")


def read(path: Path) -> RawMesh:
    """Return the mesh in a Gmsh file, with its physical groups as tags."""
    data = path.read_bytes()
    if not re.search(rb"\$MeshFormat[ \r]*\n", data):
        data = decode(data).encode()
    if not (header := re.search(rb"\$MeshFormat\s+([\d.]+) +(\d) +(\d+)[ \r]*\n", data)):
        raise InputError(
            next((text for start, text in OTHER_FORMATS.items() if re.match(start, data)), "is not a Gmsh mesh")
        )
    version, binary = float(header[1]), None
    if not (2 <= version < 3 or version in (4, 4.1)):
        raise InputError(f"has Gmsh's format {header[1].decode()}; save it in format 4.1 or 2.2")
    if header[2] == b"1":
        order = "<" if data[header.end()] == 1 else ">"
        binary = {"i": f"{order}i4", "s": f"{order}u{int(header[3])}", "d": f"{order}f8"}
    sections: Sections = {}
    for name, body in _sections(data, header.start()):
        sections.setdefault(name, []).append(body)
    if "Elements" not in sections:
        raise InputError("is not a whole Gmsh mesh: it has no complete $Elements section")
    parse = (
        partial(_read_format_2, sections, binary)
        if version < 3
        else partial(_read_format_4, sections, binary, old=version == 4)
    )
    raw = parse(by_entity=False)
    # What Gmsh has converted from another format, such as Nastran's, has neither physical groups nor the points of a
    # geometry. Its entities are then the numbers that the user gave.
    if "PhysicalNames" not in sections and all(group.tag is None and group.kind != "vertex" for group in raw.groups):
        raw = parse(by_entity=True)
    for dimension, tag, name in re.findall(r'(\d) +(\d+) +"(.*)"', decode(b"".join(sections.get("PhysicalNames", [])))):
        raw.names.setdefault(int(dimension), {})[name] = int(tag)
    if raw.names and all(group.tag is None for group in raw.groups):
        raw.remarks[""] = "in format 2.2, Mesh.SaveAll drops all tags: save without it, or in format 4.1"
    if b"".join(sections.get("Periodic", [])).strip(b"0\0 \r\n"):
        raw.notices.append("its $Periodic section was not applied: those sides are ordinary boundaries here")
    if unused := sorted(sections.keys() & {"NodeData", "ElementData", "ElementNodeData"}):
        raw.notices.append(f"its fields (${', $'.join(unused)}) were not read")
    return raw


def _sections(data: bytes, offset: int) -> Iterator[tuple[str, bytes]]:
    """Yield the name and the body of each complete `$Name ... $EndName` section from `offset` on."""
    opening = re.compile(rb"\$(\w+)[ \t\r]*\n")
    while (start := opening.search(data, offset)) and (end := data.find(b"$End" + start[1], start.end())) >= 0:
        yield start[1].decode(), data[start.end() : end]
        offset = end + 1
    if start and start[1] in (b"Nodes", b"Elements"):
        raise InputError(f"is not a whole Gmsh mesh: a ${start[1].decode()} section is not complete")


def _element_type(number: int) -> tuple[str, int]:
    """Return the cell kind and the number of nodes of a Gmsh element type."""
    if number not in TYPES:
        raise InputError(f"has elements of Gmsh's type {number}, which is not supported; save it with order 1 or 2")
    return TYPES[number]


def _read_format_2(sections: Sections, binary: dict[str, str] | None, *, by_entity: bool) -> RawMesh:
    """Read the nodes and elements of format 2. An element's tags begin with its group and its entity."""
    rows = []
    for name in ("Nodes", "ParametricNodes"):
        for count, _, body in (section.partition(b"\n") for section in sections.get(name, [])):
            nodes = SectionCursor(body, binary)
            for _ in range(int(count) if name == "ParametricNodes" else 0):
                *row, entity = nodes.table(1, ("i", 1), ("d", 3), ("i", 2))
                rows.append(row)
                nodes.take("d", entity[0, 0] % 3)  # only curves and surfaces have parameters
            rows += [nodes.table(int(count), ("i", 1), ("d", 3))] if name == "Nodes" else []
            nodes.require_end()
    numbers, points = map(np.concatenate, zip(*rows))
    raw, node_index = RawMesh(points), Numbering(numbers.ravel())
    records_by_type: dict[tuple[int, int], list[Array]] = {}
    for count, _, body in (section.partition(b"\n") for section in sections["Elements"]):
        stream = np.frombuffer(body, binary["i"], len(body) // 4) if binary else np.fromstring(body, int, sep=" ")
        for key, records in _element_runs(stream, int(count), binary=bool(binary)):
            records_by_type.setdefault(key, []).append(records)
    for (number, tag_count), parts in records_by_type.items():
        records = np.concatenate(parts)
        physical = records[:, int(by_entity)] if tag_count > by_entity else 0
        raw.add(_element_type(number)[0], node_index(records[:, tag_count:]), np.where(physical, physical, NO_TAG))
    return raw


def _element_runs(stream: Array, count: int, *, binary: bool) -> Iterator[tuple[tuple[int, int], Array]]:
    """Yield ((element type, number of tags), records) for each run of like elements among `count` in `stream`.

    A record holds an element's tags and then its nodes.
    """
    offset, window = 0, 1
    while count > 0:
        element_type, block_size, tag_count = map(
            int, stream[offset : offset + 3] if binary else (stream[offset + 1], 1, stream[offset + 2])
        )
        if tag_count < 0:
            raise ValueError("an element has a negative number of tags")
        width = tag_count + _element_type(element_type)[1]
        if block_size > 1:
            records = stream[offset + 3 : offset + 3 + block_size * (1 + width)].reshape(block_size, 1 + width)
            offset += 3 + records.size
        else:
            # Look ahead for elements of the same type. The window is twice the last run, so the time stays linear.
            step, key = width + 3 + binary, slice(0 if binary else 1, 3)
            rows = max(min(window, count, (len(stream) - offset) // step), 1)
            records = stream[offset : offset + rows * step].reshape(rows, step)
            records = records[: np.argmin(np.append((records[:, key] == records[0, key]).all(axis=1), False))]
            offset, window = offset + records.size, 2 * len(records)
        count -= len(records)
        yield (element_type, tag_count), records[:, -width:]
    if offset < len(stream):
        raise ValueError("a section holds more than it says")


def _read_format_4(sections: Sections, binary: dict[str, str] | None, *, old: bool, by_entity: bool) -> RawMesh:
    """Read the nodes and elements of format 4.1, or with `old` of 4.0, tagged by their groups or their entity."""
    physical: dict[tuple[int, int], Array] = {}
    for name in ("Entities", "PartitionedEntities"):
        for body in sections.get(name, []):
            physical |= _physical_tags(SectionCursor(body, binary), old=old, partitioned=name != "Entities")

    def blocks(name: str) -> Iterator[tuple[SectionCursor, int, int, int, int]]:
        """Yield for each block the cursor, dimension, entity, parametric flag or element type, and size."""
        for section in (SectionCursor(body, binary) for body in sections[name]):
            for _ in range(section.take("s", 2 if old else 4)[0]):
                first, second, third = map(int, section.take("i", 3))
                yield section, *((second, first) if old else (first, second)), third, int(section.take("s", 1)[0])
            section.require_end()

    numbers, points = [], []
    for nodes, dimension, _, parametric, count in blocks("Nodes"):
        column = ("d", 3 + dimension * parametric)
        block = nodes.table(count, ("i", 1), column) if old else [nodes.take("s", count), *nodes.table(count, column)]
        numbers.append(block[0].ravel())
        points.append(block[1][:, :3])
    raw, node_index = RawMesh(np.concatenate(points)), Numbering(np.concatenate(numbers))
    for elements, _, entity, number, count in blocks("Elements"):
        kind, width = _element_type(number)
        cells = node_index(elements.table(count, ("i" if old else "s", 1 + width))[0][:, 1:])
        groups = np.abs(physical.get((KINDS[kind][0], entity), [])).tolist()
        for tag in groups or [entity if by_entity and entity else NO_TAG]:
            raw.add(kind, cells, tag)
    return raw


def _physical_tags(section: SectionCursor, *, old: bool, partitioned: bool) -> dict[tuple[int, int], Array]:
    """Return the physical tags of each entity, keyed by its dimension and number.

    `old` stands for format 4.0, and `partitioned` for a $PartitionedEntities section.
    """
    physical = {}
    if partitioned:
        section.take("s", 1)
        section.take("i", 2 * section.take("s", 1)[0])  # skip the ghost entities
    for dimension, count in enumerate(section.take("s", 4)):
        for _ in range(count):
            number, *parent = section.take("i", 3 if partitioned else 1)
            if partitioned:
                section.counted_integers()
            section.take("d", 6 if dimension or old else 3)
            tags = section.counted_integers()
            # An interface between partitions inherits the tags of the entity that it cuts, which are dropped.
            physical[dimension, int(number)] = tags if not parent or parent[0] == dimension else tags[:0]
            if dimension:
                section.counted_integers()
    return physical
