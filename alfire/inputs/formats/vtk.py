"""The VTK family, through VTK's own readers. Of a time series, the last step is read."""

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

from alfire.inputs.formats.claims import require_plausible
from alfire.inputs.formats.grids import Grid, Grids
from alfire.inputs.formats.markup import parse
from alfire.inputs.formats.raw import by_value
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
LATTICE_ORDER = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}  # of a pixel and a voxel
HIDDEN = vtkCommonDataModel.vtkDataSetAttributes.DUPLICATECELL | vtkCommonDataModel.vtkDataSetAttributes.HIDDENCELL
DUPLICATE, BEZIER = vtkCommonDataModel.vtkDataSetAttributes.DUPLICATECELL, range(75, 81)
# Where a file says how much is to come, in factors; and the extent or the sizes of a lattice.
XML_CLAIMS = rb"""\sNumberOf(?:Points|Cells|Verts|Lines|Strips|Polys|Tuples|Components)\s*=\s*["']\s*(\d+)"""
LEGACY_CLAIMS = (
    rb"(?im)^(?:(?:POINTS|[XYZ]_COORDINATES|CELL_TYPES|POINT_DATA|CELL_DATA|(?:CELLS|POLYGONS|LINES|VERTICES|TRIANGLE_STRIPS)"
    rb"(?: +\d+)?) +(?=\d+\s)|\S+ +(?=\d+ +\d+ +(?:unsigned_|vtk|char|short|int|long|float|double)))"
    rb"(\d+(?: +\d+(?= +[a-z]))?)"
)
LATTICES = rb"""(?im)Extent\s*=\s*["']((?:\s*-?\d+){6})\s*["']|^DIMENSIONS((?: +\d+){3})"""
MOST_POINTS = 2e8  # of a lattice: four times the largest mesh, since data may be finer
HEAD_BYTES = 65_536  # the first tag lies within these


def read(path: Path, *, fields: bool) -> Grids:
    result = Grids([])
    with _complaints():
        for dataset in _datasets(path, []):
            if dataset.GetNumberOfPoints():
                result.grids.append(_grid(dataset, result, fields))
                _names(dataset, result)
    return result


@contextmanager
def _complaints() -> Iterator[None]:
    """VTK prints its errors and goes on with what it has. Here they are raised."""
    logger, windows = vtkCommonCore.vtkLogger, vtkCommonCore.vtkOutputWindow
    window, before, verbosity = (
        vtkCommonCore.vtkStringOutputWindow(),
        windows.GetInstance(),
        logger.GetCurrentVerbosityCutoff(),
    )
    windows.SetInstance(window)
    logger.SetStderrVerbosity(logger.VERBOSITY_OFF)
    try:
        yield
    finally:
        windows.SetInstance(before)
        logger.SetStderrVerbosity(verbosity)


def _updated(reader: Any, *piece: int) -> Any:
    window = vtkCommonCore.vtkOutputWindow.GetInstance()
    reader.UpdatePiece(*piece, 0) if piece else reader.Update()
    for complaint in (window.GetOutput() or "").split("\n\n"):
        if complaint.startswith("ERROR") or re.search("[Ee]rror reading|[Pp]ossible mismatch", complaint):
            raise ValueError(re.sub(r"(?s)^.*?\(0x\w+\): |^[^\n]*\n", "", complaint, count=1).strip())
    return reader.GetOutputDataObject(0)


def _datasets(path: Path, within: list[Path]) -> Iterator[Any]:
    """Each piece on its own. `within` holds the files that led to this one."""
    require_file(path)
    if path.resolve() in within:
        raise InputError("refers to itself")
    with path.open("rb") as file:
        head = file.read(HEAD_BYTES)
    found = re.search(rb"""<VTKFile[^>]*\stype\s*=\s*["'](\w+)""", head)
    kind = found[1].decode() if found else ""
    if head.lstrip().lower().startswith(b"# vtk"):
        _check_claims(path, LEGACY_CLAIMS, packed=False)
        yield _legacy(path)
    elif kind in ("Collection", "vtkMultiBlockDataSet", "PUnstructuredGrid", "PPolyData"):
        listed = [item for item in parse(path).iter("DataSet", "Piece") if item.get("file") or item.get("Source")]
        last = max(float(item.get("timestep") or 0) for item in listed)
        for item in listed:
            if float(item.get("timestep") or 0) == last:
                name = (item.get("file") or item.get("Source")).replace("\\", "/")
                yield from _datasets(path.parent / name, [*within, path.resolve()])
    elif re.fullmatch("P?(UnstructuredGrid|PolyData|ImageData|RectilinearGrid|StructuredGrid)", kind):
        _check_claims(path, XML_CLAIMS, packed=b"compressor" in head)
        reader = getattr(vtkIOXML, f"vtkXML{kind}Reader")()
        reader.SetFileName(str(path))
        whole = _updated(reader)
        if "Unstructured" not in kind and "Poly" not in kind and (kind[0] == "P" or _piece_count(path) > 1):
            _unmark_ghosts(whole)
        pieces = reader.GetNumberOfPieces() if kind in ("UnstructuredGrid", "PolyData") else 1
        yield from [whole] if pieces == 1 else (_updated(reader, piece, pieces) for piece in range(pieces))
    elif kind:
        raise InputError(f"holds a {kind}, which is not supported; in ParaView, merge its blocks and save it as .vtu")
    else:
        raise ValueError("it does not begin as a VTK file does")


def _check_claims(path: Path, claims: bytes, *, packed: bool) -> None:
    """A lattice needs no numbers for its points, so its size is held against the limit of all meshes."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        counts, lattices = re.findall(claims, data), re.findall(LATTICES, data)
    for count in counts:
        require_plausible(path, math.prod(map(float, count.split())), "items", packed=packed)
    for extent, sizes in lattices:
        ends = np.array(extent.split(), float).reshape(-1, 2)
        if (points := np.prod(np.array(sizes.split(), float)) * np.prod(np.abs(np.diff(ends)) + 1)) > MOST_POINTS:
            raise InputError(f"is damaged or too large: it claims a lattice of {points:,.0f} points")


def _piece_count(path: Path) -> int:
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        return len(re.findall(rb"<Piece\s", data))


def _unmark_ghosts(dataset: Any) -> None:
    """VTK has laid a lattice's pieces over each other: a cell is there once, but may still be marked as a copy."""
    for data in (dataset.GetCellData(), dataset.GetPointData()):
        if (ghosts := data.GetArray("vtkGhostType")) is not None:
            vtk_to_numpy(ghosts)[:] &= ~np.uint8(DUPLICATE)
            ghosts.Modified()


def _legacy(path: Path) -> Any:
    reader = vtkIOLegacy.vtkDataSetReader()
    reader.SetFileName(str(path))
    for arrays in ("Scalars", "Vectors", "Tensors", "Normals", "Fields"):
        getattr(reader, f"ReadAll{arrays}On")()
    if (dataset := _updated(reader)) is None:
        raise ValueError("it holds no data set")
    return dataset


def _grid(dataset: Any, result: Grids, fields: bool) -> Grid:
    if not dataset.IsA("vtkUnstructuredGrid"):
        append = vtkAppendFilter()
        append.SetOutputPointsPrecision(vtkAppendFilter.DOUBLE_PRECISION)
        append.AddInputData(dataset)
        dataset = _updated(append)
    types, starts, nodes = _cells(dataset)
    if nodes.min(initial=0) < 0 or nodes.max(initial=0) >= dataset.GetNumberOfPoints():
        raise InputError("has a cell whose vertex does not exist")
    shapes = [(divmod(key, 2**32), rows) for key, rows in by_value(types * 2**32 + np.diff(starts))]
    if np.isin(types, BEZIER).any():  # their other points lie off the cell, and their values are no values there
        result.notices.append("its Bezier cells were taken as straight, with their corners only")
        shapes = [((n, KINDS[KIND[n]][1] if n in BEZIER else count), rows) for (n, count), rows in shapes]
    odd = {number for (number, _), _ in shapes if number not in KIND and number != EMPTY}
    if odd or (fields and any(count > KINDS[KIND[number]][1] for (number, count), _ in shapes if number in KIND)):
        return _grid(_split(dataset, odd, result, fields), result, fields)
    ghosts = dataset.GetCellGhostArray()
    shown = np.ones(len(types), bool) if ghosts is None else vtk_to_numpy(ghosts) & HIDDEN == 0
    blocks, order = [], [np.zeros(0, int)]
    for (number, count), rows in shapes:
        if number != EMPTY:
            order.append(rows[shown[rows]])
            blocks.append((KIND[number], nodes[starts[order[-1], None] + LATTICE_ORDER.get(number, np.arange(count))]))
    points = vtk_to_numpy(dataset.GetPoints().GetData()).astype(float)
    return Grid(
        points,
        blocks,
        _arrays(dataset.GetPointData(), slice(None)),
        _arrays(dataset.GetCellData(), np.concatenate(order)),
    )


def _cells(dataset: Any) -> tuple[Array, Array, Array]:
    """The types, with polygons of three and four corners as what they are, and the starts and list of the nodes."""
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


def _split(dataset: Any, odd: set[int], result: Grids, fields: bool) -> Any:
    """VTK's own simplices, for strips, polygons, polyhedra and cells of higher order."""
    from vtkmodules.vtkFiltersGeneral import vtkDataSetTriangleFilter

    names = sorted(vtkCommonDataModel.vtkCellTypeUtilities.GetClassNameFromTypeId(number) for number in odd)
    if "UnknownClass" in names:
        raise InputError(
            f"has cells of VTK's types {sorted(odd)}, which are not supported; tetrahedralise it in ParaView"
        )
    if not fields:
        result.notices.append(f"the mesh has cells of the type {' and '.join(names)}; it was split into simplices")
    split = vtkDataSetTriangleFilter()
    split.SetInputData(dataset)
    return _updated(split)


def _arrays(data: Any, rows: Array | slice) -> dict[str, Array | str]:
    found: dict[str, Array | str] = {}
    for index in range(data.GetNumberOfArrays()):
        array = data.GetAbstractArray(index)
        name = array.GetName() or f"array {index}"
        found[name] = vtk_to_numpy(array)[rows].copy() if array.IsNumeric() else "holds text, not numbers"
    return found


def _names(dataset: Any, result: Grids) -> None:
    """meshio keeps each of Gmsh's names as a field of two numbers: its tag and its dimension."""
    for name, values in _arrays(dataset.GetFieldData(), slice(None)).items():
        if not isinstance(values, str) and values.size == 2 and values.dtype.kind in "iu":
            result.names.setdefault(int(values.flat[1]), {})[name] = int(values.flat[0])
