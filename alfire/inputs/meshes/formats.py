"""Reads mesh files through meshio, and recovers the tags and names that it drops."""

import io
import mmap
import re
import warnings
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import meshio
import numpy as np
from meshio.gmsh import _gmsh41
from meshio.gmsh.common import _fast_forward_to_end_block
from meshio.gmsh.main import _read_header

from alfire.inputs.text import decode, require_file
from alfire.support.errors import InputError
from alfire.support.parallel import Array

# The dimension and the corners of each kind of cell.
KINDS = {
    "vertex": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "tetra": (3, 4),
    "hexahedron": (3, 8),
    "wedge": (3, 6),
    "pyramid": (3, 5),
}
# The sides of each, in Exodus's order.
SIDES = {
    "line": [[0], [1]],
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quad": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetra": [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]],
    "hexahedron": [[0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [0, 4, 7, 3], [0, 3, 2, 1], [4, 5, 6, 7]],
    "wedge": [[0, 1, 4, 3], [1, 2, 5, 4], [0, 3, 5, 2], [0, 2, 1], [3, 4, 5]],
    "pyramid": [[0, 1, 4], [1, 2, 4], [2, 3, 4], [0, 4, 3], [0, 3, 2, 1]],
}
TAG_ARRAYS = (
    "gmsh:physical",
    "materialids",
    "cellentityids",
    "name_to_read",
    "cell_tags",
    "tags",
    "region",
    "material",
)


@dataclass
class Group:
    """Cells of one kind that share a tag. A cell may be in several groups."""

    kind: str
    cells: Array
    tag: int | None


@dataclass
class RawMesh:
    """`names` maps a dimension to the names of its tags. With `higher_order`, only the corners were kept."""

    points: Array
    groups: list[Group] = field(default_factory=list)
    names: dict[int, dict[str, int]] = field(default_factory=dict)
    higher_order: bool = False

    def add(self, cell_type: str, cells: Array, tags: Any) -> None:
        """`tags` is a tag for each cell, or one for all; a negative one is none."""
        kind = kind_of(cell_type)
        self.higher_order |= cells.shape[1] > KINDS[kind][1]
        tags = np.broadcast_to(np.ravel(tags), len(cells))
        for tag in np.unique(tags):
            self.groups.append(
                Group(kind, np.asarray(cells[tags == tag, : KINDS[kind][1]], int), int(tag) if tag >= 0 else None)
            )


def kind_of(cell_type: str) -> str:
    """meshio's name without the order: triangle6 is a triangle."""
    name = cell_type.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
    name = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}.get(name, name)
    if name not in KINDS:
        raise InputError(f"cells of the type '{cell_type}' are not supported")
    return name


def read_guarded(path: Path, reader: Any) -> Any:
    """Any failure of a reader, and meshio has many kinds, means that the file is bad."""
    require_file(path)
    try:
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()), warnings.catch_warnings(action="ignore"):
            return reader(path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (Exception, SystemExit) as error:
        detail = f" ({str(error):.200})" if str(error) else ""
        raise InputError(
            f"{path} cannot be read as a {path.suffix} file; it may be damaged or cut short{detail}"
        ) from None


def read_grid(path: Path) -> meshio.Mesh:
    """A VTU, VTK or XDMF file with its fields. Of a time series, the last step."""
    if path.suffix.lower() in (".vtu", ".vtk"):
        return getattr(meshio, path.suffix.lower()[1:]).read(str(path))
    if b"Temporal" not in path.read_bytes():
        return meshio.xdmf.read(str(path))
    with meshio.xdmf.TimeSeriesReader(path) as series:
        points, cells = series.read_points_cells()
        _, point_data, cell_data = series.read_data(series.num_steps - 1)
    return meshio.Mesh(points, cells, point_data, cell_data)


def read_raw(path: Path) -> RawMesh:
    readers = (
        {".msh": _gmsh} | dict.fromkeys(GRID_SUFFIXES, _grid) | dict.fromkeys((".exo", ".e", ".ex2", ".g"), _exodus)
    )
    if path.suffix.lower() not in readers:
        raise InputError(f"{path}: a mesh file must end in one of {', '.join(readers)}")
    return read_guarded(path, readers[path.suffix.lower()])


GRID_SUFFIXES = (".vtu", ".vtk", ".xdmf", ".xmf")


def _gmsh(path: Path) -> RawMesh:
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as view:
        if view.find(b"$EndElements") < 0:
            raise InputError("is not a whole Gmsh mesh: it has no complete $Elements section")
        file.seek(view.find(b"$MeshFormat"))
        start = file.tell()
        file.readline()
        version, size, is_ascii = _read_header(file)
        if version == "4.1":
            raw = _gmsh_entities(file, is_ascii, size)
        else:
            file.seek(start)
            mesh = meshio.gmsh.main.read_buffer(file)
            raw = RawMesh(mesh.points)
            for block, tags in zip(mesh.cells, mesh.cell_data.get("gmsh:physical", [0] * len(mesh.cells))):
                raw.add(block.type, block.data, np.where(tags, tags, -1))
        # meshio keeps one tag for each name, but a curve and a surface may share theirs.
        names = view[max(view.find(b"$PhysicalNames"), 0) : max(view.find(b"$EndPhysicalNames"), 0)]
    for dimension, tag, name in re.findall(r'(\d) +(\d+) +"(.*)"', decode(names)):
        raw.names.setdefault(int(dimension), {})[name] = int(tag)
    return raw


def _gmsh_entities(file: Any, is_ascii: bool, size: int) -> RawMesh:
    """Format 4.1, section by section: meshio's whole reader fails on untagged entities and keeps one tag of several."""
    physical = None
    for line in iter(file.readline, b""):
        section = line.strip().decode(errors="replace").removeprefix("$")
        if section == "Entities":
            physical, _ = _gmsh41._read_entities(file, is_ascii, size)
        elif section == "PartitionedEntities":
            raise InputError("is partitioned; save it from Gmsh in one piece")
        elif section == "Nodes":
            points, numbers, _ = _gmsh41._read_nodes(file, is_ascii, size)
        elif section == "Elements":
            blocks, data, _ = _gmsh41._read_elements(file, numbers, None, None, is_ascii, size, {})
            break
        elif section:
            _fast_forward_to_end_block(file, section)
    raw = RawMesh(points)
    for block, entity in zip(blocks, data.get("gmsh:geometrical", [])):
        for tag in [abs(tag) for tag in physical[block.dim].get(entity[0], [])] or [-1] if physical else [-1]:
            raw.add(block.type, block.data, tag)
    return raw


def _grid(path: Path) -> RawMesh:
    mesh = read_grid(path)
    arrays = {name.lower(): values for name, values in mesh.cell_data.items()}
    whole = [
        name
        for name, values in arrays.items()
        if values[0].dtype.kind in "iu" and not name.startswith(("gmsh:", "vtk"))
    ]
    chosen = next((name for name in TAG_ARRAYS if name in arrays), whole[0] if len(whole) == 1 else None)
    raw = RawMesh(mesh.points)
    for index, block in enumerate(mesh.cells):
        tags = arrays[chosen][index].astype(int) if chosen else -1
        raw.add(block.type, block.data, np.where(tags, tags, -1) if chosen == "gmsh:physical" else tags)
    for name, value in mesh.field_data.items():
        if np.size(value) == 2:
            raw.names.setdefault(int(np.ravel(value)[1]), {})[name] = int(np.ravel(value)[0])
    return raw


def _exodus(path: Path) -> RawMesh:
    """Element blocks are cell tags, and side sets are facet tags."""
    import netCDF4

    mesh = meshio.exodus.read(str(path))
    raw, top = RawMesh(np.asarray(mesh.points)), max(block.dim for block in mesh.cells)
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        variables = file.variables

        def labels(prefix: str, count: int, dimension: int) -> list[int]:
            tags = (
                [int(tag) for tag in variables[f"{prefix}_prop1"][:]]
                if f"{prefix}_prop1" in variables
                else list(range(1, count + 1))
            )
            for tag, letters in zip(tags, variables[f"{prefix}_names"][:] if f"{prefix}_names" in variables else []):
                if name := decode(letters.tobytes().split(b"\0")[0]).strip():
                    raw.names.setdefault(dimension, {})[name] = tag
            return tags

        block_tags = labels("eb", len(mesh.cells), top)
        for block, number in zip(mesh.cells, [int(name[7:]) for name in variables if name.startswith("connect")]):
            raw.add(block.type, np.asarray(block.data), block_tags[number - 1])
        blocks, starts = list(raw.groups), np.cumsum([0, *(len(group.cells) for group in raw.groups)])
        sets = {
            tag: (variables[f"elem_ss{number}"][:] - 1, variables[f"side_ss{number}"][:] - 1)
            for number, tag in enumerate(labels("ss", 0, top - 1), 1)
            if f"elem_ss{number}" in variables
        }
        # A shell's first two sides are its faces, though some writers count its edges from 1.
        shell = (
            top == 2
            and "SHELL" in variables["connect1"].elem_type.upper()
            and all((sides >= 2).all() for _, sides in sets.values())
        )
    for tag, (elements, sides) in sets.items():
        for block, start in zip(blocks, starts):
            for side, corners in enumerate(SIDES[block.kind], 2 * shell):
                here = (sides == side) & (start <= elements) & (elements < start + len(block.cells))
                raw.add(list(KINDS)[len(corners) - 1], block.cells[elements[here] - start][:, corners], tag)
    return raw
