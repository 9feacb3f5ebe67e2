"""Read XDMF as meshio, FEniCS, DOLFINx, PETSc and ParaView write it. Only the last step of a time series is read."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from lxml import etree

from alfire.inputs.formats.declared_sizes import require_plausible
from alfire.inputs.formats.grids import Grid, Grids
from alfire.inputs.formats.markup import parse
from alfire.inputs.text import require_file
from alfire.mesh.cell_kinds import KINDS
from alfire.support.errors import InputError
from alfire.support.parallel import Array

# A kind of cell by the start of its name, in lower case.
NAMES = {
    **{"polyvertex": "vertex", "polyline": "line", "edge": "line", "tri": "triangle", "quad": "quad"},
    **{"tet": "tetra", "hex": "hexahedron", "wedge": "wedge", "pyramid": "pyramid"},
}
# In a mixed topology: each code's kind and number of nodes. With 0, the number follows the code.
CODES = {
    **{1: ("vertex", 0), 2: ("line", 0), 4: ("triangle", 3), 5: ("quad", 4), 6: ("tetra", 4), 7: ("pyramid", 5)},
    **{8: ("wedge", 6), 9: ("hexahedron", 8), 34: ("line", 3), 35: ("quad", 9), 36: ("triangle", 6), 37: ("quad", 8)},
    **{38: ("tetra", 10), 39: ("pyramid", 13), 40: ("wedge", 15), 41: ("wedge", 18), 48: ("hexahedron", 20)},
    **{49: ("hexahedron", 24), 50: ("hexahedron", 27)},
}
UNSUPPORTED_ADVICE = "which is not supported; open it in ParaView and save it as .vtu"
MAX_REFERENCE_DEPTH = 20  # a longer chain of references is taken for a cycle


def read(path: Path, *, fields: bool) -> Grids:
    """Return the grids in an XDMF file. Point fields are loaded only with `fields`."""
    document = XdmfDocument(path)
    for domain in document.children(document.root, "Domain"):
        for element in document.uniform_grids(domain):
            document.read_grid(element, fields)
    return document.result


def _lowercase_attribute(element: Any, *names: str) -> str:
    """Return in lower case the first of the XML attributes `names` that is set, or ""."""
    return next((element.get(name) for name in names if element.get(name)), "").lower()


class XdmfDocument:
    """An XDMF file that is being read. `result` collects its grids, and `arrays` caches its data items."""

    def __init__(self, path: Path) -> None:
        self.root, self.result = parse(path), Grids([])
        self.folders = {self.root: path.parent}  # the folder of this file and each included one, by root element
        self.arrays: dict[Any, Array] = {}

    def children(self, element: Any, tag: str, depth: int = 0) -> list[Any]:
        """Return the children of `element` that have `tag`, following XIncludes and references."""
        return [resolved for child in element for resolved in self._resolve(child, depth) if resolved.tag == tag]

    def _resolve(self, element: Any, depth: int) -> list[Any]:
        """Return the elements to which an XInclude or a reference points, or else the element itself."""
        if depth > MAX_REFERENCE_DEPTH:
            raise InputError("its references form a circle")
        root, reference = element.getroottree().getroot(), element.get("Reference")
        if str(element.tag).endswith("}include"):
            if name := element.get("href"):
                require_file(path := self.folders[root] / name)
                self.folders[root := parse(path)] = path.parent
            reference = element.get("xpointer", "xpointer(/*)").strip()
            steps = re.fullmatch(r"element\((.*)\)", reference)
            reference = re.sub(r"/(\d+)", r"/*[\1]", steps[1]) if steps else reference.removeprefix("xpointer")
        elif reference is None:
            return [element]
        targets = root.xpath(element.text.strip() if reference.upper() == "XML" else reference)
        if not targets:
            raise InputError(f"line {element.sourceline} refers to a part that the file does not have")
        return [resolved for target in targets for resolved in self._resolve(target, depth + 1)]

    def uniform_grids(self, element: Any) -> Iterator[Any]:
        """Yield the grids below `element`, descending into collections and taking the last step of a time series."""
        grids = self.children(element, "Grid")
        if _lowercase_attribute(element, "CollectionType") == "temporal":
            grids = self._last_step(grids)
        for grid in grids:
            kind = _lowercase_attribute(grid, "GridType")
            if kind == "subset":
                raise InputError(f"has a grid of the type Subset, {UNSUPPORTED_ADVICE}")
            yield from self.uniform_grids(grid) if kind in ("collection", "tree") else [grid]

    def _last_step(self, grids: list[Any]) -> list[Any]:
        """Return the grids of the last time. There may be several, since FEniCS may write one for each function."""
        times = [next((time.get("Value") for time in self.children(grid, "Time")), None) for grid in grids]
        return [grid for grid, time in zip(grids, times) if time == times[-1]] if any(times) else grids[-1:]

    def read_grid(self, element: Any, fields: bool) -> None:
        """Add a uniform grid to `result`, with its attributes and the names of its tags."""
        name, result = element.get("Name", ""), self.result
        topologies, geometries = self.children(element, "Topology"), self.children(element, "Geometry")
        if not topologies or not geometries:
            raise InputError(f"its grid '{name}' has no {'geometry' if topologies else 'topology'}")
        blocks, order = self._blocks(topologies[0])
        grid = Grid(self._points(geometries[0]), blocks)
        result.grids.append(grid)
        for attribute in self.children(element, "Attribute"):
            self._read_attribute(attribute, grid, order, fields)
        if sets := [item.get("Name", "") for item in self.children(element, "Set")]:
            result.notices += [f"its sets {', '.join(sets)} were not read; store tags as a cell array"] * (not fields)
        for information in self.children(element, "Information"):  # where meshio keeps Gmsh's names
            if (information.text or "").lstrip().startswith("<main"):
                for item in etree.fromstring(information.text, etree.XMLParser(resolve_entities=False)):
                    result.names.setdefault(int(item.get("dim")), {})[item.get("key")] = int(item.text)

    def _points(self, geometry: Any) -> Array:
        """Return the coordinates in a Geometry element, one row for each point."""
        kind = _lowercase_attribute(geometry, "GeometryType", "Type") or "xyz"
        items = [self.values(item) for item in self.children(geometry, "DataItem")]
        if kind in ("x_y", "x_y_z"):
            return np.column_stack([item.ravel() for item in items]).astype(float)
        if kind not in ("x", "xy", "xyz"):
            raise InputError(f"has a geometry of the type {kind.upper()}, {UNSUPPORTED_ADVICE}")
        return items[0].reshape(-1, items[0].shape[1] if items[0].ndim == 2 else len(kind)).astype(float)

    def _blocks(self, topology: Any) -> tuple[list[tuple[str, Array]], Array | slice]:
        """Return the cells of a Topology element in blocks by kind, and the index of each cell in the file's order."""
        name = _lowercase_attribute(topology, "TopologyType", "Type")
        kind = next((kind for start, kind in NAMES.items() if name.startswith(start)), None)
        if kind is None and name != "mixed":
            raise InputError(f"has a topology of the type {topology.get('TopologyType', name)}, {UNSUPPORTED_ADVICE}")
        nodes, base = (
            self.values(self.children(topology, "DataItem")[0]).astype(int),
            int(topology.get("BaseOffset", 0)),
        )
        if kind is not None:
            stated = topology.get("NodesPerElement") or re.sub(r"\D", "", name) or KINDS[kind][1]
            return [(kind, nodes.reshape(-1, nodes.shape[1] if nodes.ndim == 2 else int(stated)) - base)], slice(None)
        stream, offset, cell_index = nodes.ravel(), 0, 0
        cells_by_type: dict[tuple[str, int], list[tuple[int, int]]] = {}
        while offset < len(stream):
            if stream[offset] not in CODES:
                raise InputError(f"has cells with the code {stream[offset]}, {UNSUPPORTED_ADVICE}")
            kind, count = CODES[stream[offset]]
            if not count and stream[offset + 1] != KINDS[kind][1]:
                raise InputError(f"has a poly{kind} of {stream[offset + 1]} nodes, {UNSUPPORTED_ADVICE}")
            offset, count = (offset + 1, count) if count else (offset + 2, KINDS[kind][1])
            cells_by_type.setdefault((kind, count), []).append((offset, cell_index))
            offset, cell_index = offset + count, cell_index + 1
        locations = {key: np.array(rows) for key, rows in cells_by_type.items()}
        blocks = [(kind, stream[rows[:, :1] + np.arange(count)] - base) for (kind, count), rows in locations.items()]
        return blocks, np.concatenate([rows[:, 1] for rows in locations.values()])

    def _read_attribute(self, attribute: Any, grid: Grid, order: Array | slice, fields: bool) -> None:
        """Add an Attribute element to `grid` as a field. `order` permutes cell values into the order of the blocks."""
        name, centre = attribute.get("Name", ""), _lowercase_attribute(attribute, "Center") or "node"
        items = self.children(attribute, "DataItem")
        if _lowercase_attribute(attribute, "ItemType") == "finiteelementfunction":
            if fields:
                self._read_function(attribute, grid, [self.values(item).ravel() for item in items])
        elif centre not in ("node", "cell"):
            grid.point_fields[name] = f"belongs to the {centre}s, not to the nodes or the cells"
        elif fields or centre == "cell":
            count = len(grid.points) if centre == "node" else sum(len(nodes) for _, nodes in grid.blocks)
            try:
                values = self.values(items[0]).reshape(count, -1)
            except InputError as error:
                if not fields:
                    raise
                grid.point_fields[name] = str(error)
                return
            (grid.point_fields if centre == "node" else grid.cell_fields)[name] = (
                values if centre == "node" else values[order]
            )

    def _read_function(self, attribute: Any, grid: Grid, items: list[Array]) -> None:
        """Add a function from FEniCS's `write_checkpoint`, which lists each cell's degrees of freedom, corners first.

        Degree 0 gives a cell field. A higher degree gives a new grid, in which each cell has its own vertices.
        Only scalar Lagrange functions on simplices are read; for any other, `grid` gets a text that says so.
        """
        name, degree, family = (
            attribute.get("Name", ""),
            int(attribute.get("ElementDegree")),
            attribute.get("ElementFamily"),
        )
        (kind, cells), (dofs, values) = grid.blocks[0], items[:2]
        table = values[dofs.astype(int).reshape(len(cells), -1)]
        corners = KINDS[kind][1]
        if (
            _lowercase_attribute(attribute, "AttributeType") not in ("scalar", "")
            or family not in ("CG", "DG")
            or corners > KINDS[kind][0] + 1
        ):
            grid.point_fields[name] = "is no scalar Lagrange function on simplices"
        elif degree == 0:
            grid.cell_fields[name] = table
        else:
            cell_nodes = np.arange(len(cells) * corners).reshape(-1, corners)
            values = table[:, :corners].ravel()
            self.result.grids.append(
                Grid(grid.points[cells[:, :corners].ravel()], [(kind, cell_nodes)], {name: values})
            )
            self.result.notices += [f"of '{name}', which has degree {degree}, only the corners were read"] * (
                degree > 1
            )

    def values(self, item: Any) -> Array:
        """Return the array of a DataItem, in its declared shape if that fits. The result is cached."""
        if item not in self.arrays:
            values, shape = self._load(item), [int(size) for size in item.get("Dimensions", "").split()]
            fits = shape and np.prod(shape) == values.size
            if shape and not fits and _lowercase_attribute(item, "Format") != "hdf":
                raise ValueError(f"line {item.sourceline} declares {np.prod(shape)} numbers, and has {values.size}")
            self.arrays[item] = values.reshape(shape) if fits else values
        return self.arrays[item]

    def _load(self, item: Any) -> Array:
        """Load a DataItem from inline text, an HDF5 file or a binary file, or as a hyperslab of another item."""
        kind, storage, text = (
            _lowercase_attribute(item, "ItemType", "Type"),
            _lowercase_attribute(item, "Format") or "xml",
            (item.text or "").strip(),
        )
        if kind == "hyperslab":
            ranges, source = map(self.values, self.children(item, "DataItem"))
            start, stride, count = ranges.astype(int).reshape(3, -1)
            return source[tuple(map(slice, start, start + stride * count, stride))]
        if kind not in ("", "uniform"):
            raise InputError(f"has a data item of the type {item.get('ItemType')}, {UNSUPPORTED_ADVICE}")
        number_type = _lowercase_attribute(item, "NumberType", "DataType") or "float"
        letter = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}[number_type]
        if storage == "xml":
            return np.fromstring(text, f"{letter}8", sep=" ")
        name, _, dataset = text.rpartition(":") if storage == "hdf" else (text, "", "")
        require_file(path := self.folders[item.getroottree().getroot()] / name.strip())
        if storage == "hdf":
            with h5py.File(path, "r", locking=False) as file:
                require_plausible(path, file[dataset.strip()].size, "numbers", compressed=True)
                return np.asarray(file[dataset.strip()])
        order, size = (
            ">" if _lowercase_attribute(item, "Endian") == "big" else "<",
            1 if "char" in number_type else item.get("Precision", 4),
        )
        count = math.prod(int(size) for size in item.get("Dimensions").split())
        require_plausible(path, count, "numbers")
        return np.fromfile(path, f"{order}{letter}{size}", count, offset=int(item.get("Seek", 0)))
