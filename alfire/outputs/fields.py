"""The fields for ParaView: a piece from each rank, and the files that tie the pieces together."""

import base64
from pathlib import Path

import firedrake as fd
import numpy as np

from alfire.discretisation.formulation import FIELDS
from alfire.mesh.elements import CELL_TYPES, broken_space, with_halo
from alfire.mesh.vertices import is_broken, vertex_points
from alfire.result.solution import Solution
from alfire.support.aliases import FunctionSpace
from alfire.support.errors import InputError
from alfire.support.parallel import Array, on_root

VTK_TYPES = {"line": 3, "triangle": 5, "quad": 9, "tetra": 10, "hexahedron": 12}


def local_cells(space: FunctionSpace) -> tuple[Array, str, Array, Array | slice]:
    """This rank's own cells: their points, their kind, and their corners among the points.

    Last comes each point's vertex, among the own and halo ones. On a periodic mesh a vertex has several points.
    """
    mesh, cells = space.mesh(), space.cell_node_map().values
    name, order = CELL_TYPES[mesh.geometric_dimension, space.cell_node_map().arity]
    if not is_broken(mesh):
        return vertex_points(mesh, halo=True), name, cells[:, order], slice(None)
    broken = fd.VectorFunctionSpace(mesh, broken_space(mesh, 1, variant="equispaced").ufl_element())
    points = fd.Function(broken).interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro_with_halos
    corners = points.reshape(-1, mesh.geometric_dimension)[broken.cell_node_map().values.ravel()]
    unique, index = np.unique(np.column_stack([cells.ravel(), corners]), axis=0, return_inverse=True)
    return unique[:, 1:], name, index.reshape(cells.shape)[:, order], unique[:, 0].astype(int)


def write_fields(solution: Solution, path: Path) -> None:
    """In time it is a series. Steady cases are its frames too; in time, each after the first has a file of its own."""
    comm, space = solution.mesh.comm, solution.state.function_space()
    points, name, cells, vertices = local_cells(space)
    ranks = [rank for rank, count in enumerate(comm.allgather(len(cells))) if count]
    frames = solution.internal.frames or {field: [getattr(solution, field).dat.data_ro] for field in FIELDS}
    wholes, failure = [], []
    for number, own in enumerate(zip(*frames.values())):
        values = {field: with_halo(space, mine)[vertices] for field, mine in zip(frames, own)}
        pieces = [f"{path.stem}_{number}{f'_{rank}' if comm.size > 1 else ''}.vtu" for rank in range(comm.size)]
        wholes.append(f"{path.stem}_{number}.pvtu" if comm.size > 1 else pieces[0])
        try:
            if len(cells):
                path.with_name(pieces[comm.rank]).write_text(_piece(points, name, cells, values))
            if comm.size > 1 and comm.rank == 0:
                path.with_name(wholes[-1]).write_text(_tied(list(frames), [pieces[rank] for rank in ranks]))
        except OSError as error:
            failure = [f"{path} cannot be written: {error.strerror}"]
    if failure := comm.allreduce(failure):
        raise InputError(failure[0])

    def tie() -> None:
        times = solution.step_times or list(range(len(wholes)))
        for case, first in enumerate(range(0, len(wholes), len(times)), 1):
            sets = "\n".join(
                f'<DataSet timestep="{t:.12g}" file="{whole}"/>' for t, whole in zip(times, wholes[first:])
            )
            (path.with_stem(f"{path.stem}_case_{case}") if first else path).write_text(_vtk_file("Collection", sets))

    on_root(comm, tie)


def _tied(fields: list[str], pieces: list[str]) -> str:
    arrays = "".join(f'<PDataArray type="Float64" Name="{field}"/>' for field in fields)
    body = f"<PPointData>{arrays}</PPointData>\n"
    body += '<PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints>'
    return _vtk_file("PUnstructuredGrid", body + "".join(f'\n<Piece Source="{piece}"/>' for piece in pieces))


def _piece(points: Array, kind: str, cells: Array, values: dict[str, Array]) -> str:
    """VTK's own writer would take longer to import than a small problem takes to solve."""

    def array(name: str, numbers: Array, vtk_type: str = "Float64") -> str:
        data = np.ascontiguousarray(numbers, {"Float64": "<f8", "Int64": "<i8", "UInt8": "u1"}[vtk_type]).tobytes()
        text = base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
        width = f' NumberOfComponents="{numbers.shape[1]}"' if numbers.ndim > 1 else ""
        return f'<DataArray type="{vtk_type}" Name="{name}"{width} format="binary">{text}</DataArray>\n'

    body = f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(cells)}">\n<Points>\n'
    body += array("Points", np.pad(points, ((0, 0), (0, 3 - points.shape[1])))) + "</Points>\n<Cells>\n"
    body += array("connectivity", cells.ravel(), "Int64")
    body += array("offsets", cells.shape[1] * np.arange(1, len(cells) + 1), "Int64")
    body += array("types", np.full(len(cells), VTK_TYPES[kind]), "UInt8") + "</Cells>\n<PointData>\n"
    return _vtk_file("UnstructuredGrid", body + "".join(map(array, values, values.values())) + "</PointData>\n</Piece>")


def _vtk_file(kind: str, body: str) -> str:
    head = f'<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian" header_type="UInt64">'
    return f'<?xml version="1.0"?>\n{head}\n<{kind}>\n{body}\n</{kind}>\n</VTKFile>\n'
