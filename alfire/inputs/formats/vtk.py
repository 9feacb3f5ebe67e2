"""Read VTK's file formats through VTK's own readers. Only the last step of a time series is read."""

import math
import mmap
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from vtkmodules import vtkCommonCore, vtkCommonDataModel, vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersCore import vtkAppendFilter

from alfire.inputs.formats.declared_sizes import require_plausible
from alfire.inputs.formats.grids import Grid, Grids
from alfire.inputs.formats.markup import parse
from alfire.inputs.formats.raw import group_by_value
from alfire.inputs.text import require_file
from alfire.mesh.cell_kinds import KINDS
from alfire.support.errors import InputError
from alfire.support.parallel import Array

# VTK's types of cell that begin with their corners: linear, quadratic, Lagrange and Bezier ones.
TYPES = {
    "vertex": (1,),
    "line": (3, 21, 35, 68, 75),
    "triangle": (5, 22, 34, 69, 76),
    "quad": (8, 9, 23, 28, 30, 70, 77),
    "tetra": (10, 24, 71, 78),
    "hexahedron": (11, 12, 25, 29, 33, 72, 79),
    "wedge": (13, 26, 31, 32, 73, 80),
    "pyramid": (14, 27, 37),
}
KIND = {number: kind for kind, numbers in TYPES.items() for number in numbers}
EMPTY, POLYGON = 0, 7
LATTICE_ORDER = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}  # reorders a pixel's and a voxel's corners
HIDDEN = vtkCommonDataModel.vtkDataSetAttributes.DUPLICATECELL | vtkCommonDataModel.vtkDataSetAttributes.HIDDENCELL
DUPLICATE, BEZIER = vtkCommonDataModel.vtkDataSetAttributes.DUPLICATECELL, range(75, 81)
# Patterns for the counts that a file declares (as factors to multiply), and for the extent of a structured grid.
XML_COUNTS = rb"""\sNumberOf(?:Points|Cells|Verts|Lines|Strips|Polys|Tuples|Components)\s*=\s*["']\s*(\d+)"""
LEGACY_COUNTS = (
    rb"(?im)^(?:(?:POINTS|[XYZ]_COORDINATES|CELL_TYPES|POINT_DATA|CELL_DATA|(?:CELLS|POLYGONS|LINES|VERTICES|TRIANGLE_STRIPS)"
    rb"(?: +\d+)?) +(?=\d+\s)|\S+ +(?=\d+ +\d+ +(?:unsigned_|vtk|char|short|int|long|float|double)))"
    rb"(\d+(?: +\d+(?= +[a-z]))?)"
)
LEGACY_CELL_LIST = rb"(?im)^ *(?:CELLS|POLYGONS|LINES|VERTICES|TRIANGLE_STRIPS) +(\d+) +(\d+) *\r?\n(?!\s*OFFSETS)"
LATTICES = rb"""(?im)Extent\s*=\s*["']((?:\s*-?\d+){6})\s*["']|^DIMENSIONS((?: +\d+){3})"""
MAX_LATTICE_POINTS = 2e8  # four times the limit for meshes, since data may be finer
HEAD_BYTES = 65_536  # the file's type is looked for within this many bytes


def read(path: Path, *, fields: bool) -> Grids:
    """Return the grids in a VTK file.

    With `fields`, higher-order cells are split so that all nodal values are used. Bezier cells keep only their corners.
    """
    result = Grids([])
    with _captured_messages():
        for dataset in _datasets(path, []):
            if dataset.GetNumberOfPoints():
                result.grids.append(_to_grid(dataset, result, fields))
                _read_tag_names(dataset, result)
    return result


@contextmanager
def _captured_messages() -> Iterator[None]:
    """Capture VTK's messages in a string, where `_run` finds them. VTK itself only prints errors and continues."""
    logger, windows = vtkCommonCore.vtkLogger, vtkCommonCore.vtkOutputWindow
    window, previous_window, verbosity = (
        vtkCommonCore.vtkStringOutputWindow(),
        windows.GetInstance(),
        logger.GetCurrentVerbosityCutoff(),
    )
    windows.SetInstance(window)
    logger.SetStderrVerbosity(logger.VERBOSITY_OFF)
    try:
        yield
    finally:
        windows.SetInstance(previous_window)
        logger.SetStderrVerbosity(verbosity)


def _run(reader: Any, *piece: int) -> Any:
    """Run a VTK reader or filter and return its output. Raise a ValueError if VTK has reported an error.

    `piece`, if given, is the index of a piece and the number of pieces.
    """
    window = vtkCommonCore.vtkOutputWindow.GetInstance()
    reader.UpdatePiece(*piece, 0) if piece else reader.Update()
    for message in (window.GetOutput() or "").split("\n\n"):
        if message.startswith("ERROR") or re.search("[Ee]rror reading|[Pp]ossible mismatch", message):
            raise ValueError(re.sub(r"(?s)^.*?\(0x\w+\): |^[^\n]*\n", "", message, count=1).strip())
    return reader.GetOutputDataObject(0)


def _datasets(path: Path, ancestors: list[Path]) -> Iterator[Any]:
    """Yield each piece of a file as a VTK data set. `ancestors` holds the files that refer to it, to detect cycles."""
    require_file(path)
    if path.resolve() in ancestors:
        raise InputError("refers to itself")
    with path.open("rb") as file:
        head = file.read(HEAD_BYTES)
    match = re.search(rb"""<VTKFile[^>]*\stype\s*=\s*["'](\w+)""", head)
    kind = match[1].decode() if match else ""
    if head.lstrip().lower().startswith(b"# vtk"):
        _check_declared_sizes(path, LEGACY_COUNTS, compressed=False)
        _check_cell_lists(path)
        yield _read_legacy(path)
    elif kind in ("Collection", "vtkMultiBlockDataSet", "PUnstructuredGrid", "PPolyData"):
        listed = [item for item in parse(path).iter("DataSet", "Piece") if item.get("file") or item.get("Source")]
        last = max(float(item.get("timestep") or 0) for item in listed)
        for item in listed:
            if float(item.get("timestep") or 0) == last:
                name = (item.get("file") or item.get("Source")).replace("\\", "/")
                yield from _datasets(path.parent / name, [*ancestors, path.resolve()])
    elif re.fullmatch("P?(UnstructuredGrid|PolyData|ImageData|RectilinearGrid|StructuredGrid)", kind):
        _check_declared_sizes(path, XML_COUNTS, compressed=b"compressor" in head)
        reader = getattr(vtkIOXML, f"vtkXML{kind}Reader")()
        reader.SetFileName(str(path))
        dataset = _run(reader)
        if "Unstructured" not in kind and "Poly" not in kind and (kind[0] == "P" or _piece_count(path) > 1):
            _unmark_ghosts(dataset)
        pieces = reader.GetNumberOfPieces() if kind in ("UnstructuredGrid", "PolyData") else 1
        yield from [dataset] if pieces == 1 else (_run(reader, piece, pieces) for piece in range(pieces))
    elif kind:
        raise InputError(f"holds a {kind}, which is not supported; in ParaView, merge its blocks and save it as .vtu")
    else:
        raise ValueError("it does not begin as a VTK file does")


def _check_declared_sizes(path: Path, pattern: bytes, *, compressed: bool) -> None:
    """Raise an InputError if the counts that match `pattern` are too large for the file.

    A structured grid need not store its points, so its size is compared with `MAX_LATTICE_POINTS`.
    """
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        counts, lattices = re.findall(pattern, data), re.findall(LATTICES, data)
    for count in counts:
        require_plausible(path, math.prod(map(float, count.split())), "items", compressed=compressed)
    for extent, sizes in lattices:
        ends = np.array(extent.split(), float).reshape(-1, 2)
        if (
            points := np.prod(np.array(sizes.split(), float)) * np.prod(np.abs(np.diff(ends)) + 1)
        ) > MAX_LATTICE_POINTS:
            raise InputError(f"is damaged or too large: it claims a lattice of {points:,.0f} points")


def _check_cell_lists(path: Path) -> None:
    """Raise a ValueError unless each list of cells in a legacy file has the size that it declares.

    Before version 5.1, each cell is its number of points followed by those points. VTK trusts these numbers, and
    writes outside its arrays if they are wrong.
    """
    data = path.read_bytes()
    is_binary = re.search(rb"(?im)^BINARY\s*$", data[:HEAD_BYTES]) is not None
    for header in re.finditer(LEGACY_CELL_LIST, data):
        size = int(header[2])
        if is_binary:
            numbers = np.frombuffer(data, ">i4", size, header.end()).tolist()
        else:
            numbers = list(map(int, data[header.end() :].split(maxsplit=size)[:size]))
        position = cells = 0
        while position < len(numbers) and numbers[position] >= 0:
            position, cells = position + 1 + numbers[position], cells + 1
        if (cells, position) != (int(header[1]), size):
            raise ValueError("its list of cells does not have the size that it declares")


def _piece_count(path: Path) -> int:
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        return len(re.findall(rb"<Piece\s", data))


def _unmark_ghosts(dataset: Any) -> None:
    """Clear the duplicate flags of a structured grid whose pieces VTK has merged. No cell is a duplicate now."""
    for data in (dataset.GetCellData(), dataset.GetPointData()):
        if (ghosts := data.GetArray("vtkGhostType")) is not None:
            vtk_to_numpy(ghosts)[:] &= ~np.uint8(DUPLICATE)
            ghosts.Modified()


def _read_legacy(path: Path) -> Any:
    """Read a file in VTK's legacy format, with all its arrays."""
    reader = vtkIOLegacy.vtkDataSetReader()
    reader.SetFileName(str(path))
    for arrays in ("Scalars", "Vectors", "Tensors", "Normals", "Fields"):
        getattr(reader, f"ReadAll{arrays}On")()
    if (dataset := _run(reader)) is None:
        raise ValueError("it holds no data set")
    return dataset


def _to_grid(dataset: Any, result: Grids, fields: bool) -> Grid:
    """Convert a VTK data set to a Grid without hidden and duplicate cells. Notices are added to `result`.

    `fields` is as for `read`.
    """
    if not dataset.IsA("vtkUnstructuredGrid"):
        append = vtkAppendFilter()
        append.SetOutputPointsPrecision(vtkAppendFilter.DOUBLE_PRECISION)
        append.AddInputData(dataset)
        dataset = _run(append)
    types, starts, nodes = _cells(dataset)
    if nodes.min(initial=0) < 0 or nodes.max(initial=0) >= dataset.GetNumberOfPoints():
        raise InputError("has a cell whose vertex does not exist")
    shapes = [(divmod(key, 2**32), rows) for key, rows in group_by_value(types * 2**32 + np.diff(starts))]
    if np.isin(types, BEZIER).any():  # control points other than the corners interpolate neither shape nor values
        result.notices.append("its Bezier cells were taken as straight, with their corners only")
        shapes = [((n, KINDS[KIND[n]][1] if n in BEZIER else count), rows) for (n, count), rows in shapes]
    other_types = {number for (number, _), _ in shapes if number not in KIND and number != EMPTY}
    if other_types or (
        fields and any(count > KINDS[KIND[number]][1] for (number, count), _ in shapes if number in KIND)
    ):
        return _to_grid(_triangulate(dataset, other_types, result, fields), result, fields)
    ghosts = dataset.GetCellGhostArray()
    visible = np.ones(len(types), bool) if ghosts is None else vtk_to_numpy(ghosts) & HIDDEN == 0
    blocks, order = [], [np.zeros(0, int)]
    for (number, count), rows in shapes:
        if number != EMPTY:
            order.append(rows[visible[rows]])
            blocks.append((KIND[number], nodes[starts[order[-1], None] + LATTICE_ORDER.get(number, np.arange(count))]))
    points = vtk_to_numpy(dataset.GetPoints().GetData()).astype(float)
    return Grid(
        points,
        blocks,
        _arrays(dataset.GetPointData(), slice(None)),
        _arrays(dataset.GetCellData(), np.concatenate(order)),
    )


def _cells(dataset: Any) -> tuple[Array, Array, Array]:
    """Return the cell types, offsets and connectivity. Polygons with 3 or 4 corners become triangles and quads."""
    if not dataset.GetNumberOfCells():
        return np.zeros(0, int), np.zeros(1, int), np.zeros(0, int)
    cells = dataset.GetCells()
    types, starts, nodes = (
        vtk_to_numpy(array).astype(int)
        for array in (dataset.GetCellTypes(), cells.GetOffsetsArray(), cells.GetConnectivityArray())
    )
    for kind in ("triangle", "quad"):
        types[(types == POLYGON) & (np.diff(starts) == KINDS[kind][1])] = {"triangle": 5, "quad": 9}[kind]
    return types, starts, nodes


def _triangulate(dataset: Any, other_types: set[int], result: Grids, fields: bool) -> Any:
    """Split a data set into simplices with VTK's filter, for strips, polygons, polyhedra and higher-order cells.

    `other_types` holds its cell types that are not in `KIND`. Unless it is read for `fields`, `result` gets a notice.
    """
    from vtkmodules.vtkFiltersGeneral import vtkDataSetTriangleFilter

    names = sorted(vtkCommonDataModel.vtkCellTypeUtilities.GetClassNameFromTypeId(number) for number in other_types)
    if "UnknownClass" in names:
        raise InputError(
            f"has cells of VTK's types {sorted(other_types)}, which are not supported; tetrahedralise it in ParaView"
        )
    if not fields:
        result.notices.append(f"the mesh has cells of the type {' and '.join(names)}; it was split into simplices")
    split = vtkDataSetTriangleFilter()
    split.SetInputData(dataset)
    return _run(split)


def _arrays(data: Any, rows: Array | slice) -> dict[str, Array | str]:
    """Return copies of the `rows` of all VTK arrays in `data`, by name. An array of text gives an error text."""
    arrays: dict[str, Array | str] = {}
    for index in range(data.GetNumberOfArrays()):
        array = data.GetAbstractArray(index)
        name = array.GetName() or f"array {index}"
        arrays[name] = vtk_to_numpy(array)[rows].copy() if array.IsNumeric() else "holds text, not numbers"
    return arrays


def _read_tag_names(dataset: Any, result: Grids) -> None:
    """Add Gmsh's physical names to `result`. meshio stores each as a field of two integers: tag and dimension."""
    for name, values in _arrays(dataset.GetFieldData(), slice(None)).items():
        if not isinstance(values, str) and values.size == 2 and values.dtype.kind in "iu":
            result.names.setdefault(int(values.flat[1]), {})[name] = int(values.flat[0])
