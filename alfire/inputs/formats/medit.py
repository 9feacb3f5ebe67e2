"""Read Medit's text format, as MMG, FreeFEM, TetGen and Gmsh write it."""

import re
from pathlib import Path

import numpy as np

from alfire.inputs.formats.raw import RawMesh
from alfire.inputs.text import decode
from alfire.support.errors import InputError

# Each section's kind of cell and its number of nodes.
SECTIONS = {
    **{"edges": ("line", 2), "triangles": ("triangle", 3), "quadrilaterals": ("quad", 4), "tetrahedra": ("tetra", 4)},
    **{
        "hexahedra": ("hexahedron", 8),
        "hexaedra": ("hexahedron", 8),
        "prisms": ("wedge", 6),
        "pyramids": ("pyramid", 5),
    },
    **{"edgesp2": ("line", 3), "trianglesp2": ("triangle", 6), "tetrahedrap2": ("tetra", 10)},
    **{"quadrilateralsq2": ("quad", 9), "hexahedraq2": ("hexahedron", 27)},
}


def read(path: Path) -> RawMesh:
    """Return the mesh in a Medit file, with each element's reference number as its tag."""
    text = re.sub(r'#.*|"[^"]*"', "", decode(path.read_bytes()))
    if not text.lstrip().startswith("MeshVersionFormatted"):
        other = "an MFEM mesh" if text.lstrip().startswith("MFEM") else "not a Medit mesh in text form"
        raise InputError(f"is {other}; save it as .msh or .vtu")
    _, *parts = re.split(r"(?<!\S)([A-Za-z]\w\w+)(?!\S)", text)
    sections = {name.lower(): body for name, body in zip(parts[::2], parts[1::2])}

    def table(name: str, width: int) -> np.ndarray:
        """Return the rows of a section, each with `width` numbers and a reference number."""
        numbers = np.fromstring(sections[name], sep=" ")
        return numbers[1:].reshape(int(numbers[0]), width + 1)

    raw = RawMesh(table("vertices", int(sections["dimension"]))[:, :-1])
    for name in sections:
        if name in SECTIONS:
            kind, count = SECTIONS[name]
            rows = table(name, count).astype(int)
            raw.add(kind, rows[:, :-1] - 1, rows[:, -1])
        elif re.fullmatch(r"[a-z]+[pq]\d|polygons|polyhedra", name):
            raise InputError(f"has {name}, which are not supported; save it with elements of order 1 or 2")
    return raw
