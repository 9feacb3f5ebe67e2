"""Writes the fields for ParaView: a `.vtu` piece per rank, and the `.pvtu` and `.pvd` files that index the pieces."""

import base64
from pathlib import Path

import numpy as np

from alfire.discretisation.formulation import FIELDS
from alfire.mesh.elements import with_halo
from alfire.outputs.cells import local_cells
from alfire.result.solution import Solution
from alfire.support.errors import InputError
from alfire.support.parallel import Array, on_root

# VTK's number for each kind of cell, by the degree.
VTK_TYPES = {
    1: {"line": 3, "triangle": 5, "quad": 9, "tetra": 10, "hexahedron": 12},
    2: {"line": 21, "triangle": 22, "quad": 28, "tetra": 24, "hexahedron": 29},
}


def write_fields(solution: Solution, path: Path) -> None:
    """Write the `.pvd` file `path`, and the VTK files that it refers to. Collective.

    The frames are the time steps, or the load cases of a steady problem. In a time-dependent problem, each load case
    after the first has its own `.pvd` file.
    """
    comm, space = solution.mesh.comm, solution.state.function_space()
    points, cell_type, cells, nodes = local_cells(space)
    type_number = VTK_TYPES[solution.degree][cell_type]
    ranks = [rank for rank, count in enumerate(comm.allgather(len(cells))) if count]
    frames = solution.internal.frames or {field: [getattr(solution, field).dat.data_ro] for field in FIELDS}
    frame_files, failure = [], []
    for number, frame in enumerate(zip(*frames.values())):
        values = {field: with_halo(space, local_values)[nodes] for field, local_values in zip(frames, frame)}
        pieces = [f"{path.stem}_{number}{f'_{rank}' if comm.size > 1 else ''}.vtu" for rank in range(comm.size)]
        frame_files.append(f"{path.stem}_{number}.pvtu" if comm.size > 1 else pieces[0])
        try:
            if len(cells):
                path.with_name(pieces[comm.rank]).write_text(_vtu_text(points, type_number, cells, values))
            if comm.size > 1 and comm.rank == 0:
                path.with_name(frame_files[-1]).write_text(_pvtu_text(list(frames), [pieces[rank] for rank in ranks]))
        except OSError as error:
            failure = [f"{path} cannot be written: {error.strerror}"]
    if failure := comm.allreduce(failure):
        raise InputError(failure[0])

    def write_collections() -> None:
        times = solution.step_times or list(range(len(frame_files)))
        for case, first in enumerate(range(0, len(frame_files), len(times)), 1):
            datasets = "\n".join(
                f'<DataSet timestep="{t:.12g}" file="{frame_file}"/>'
                for t, frame_file in zip(times, frame_files[first:])
            )
            (path.with_stem(f"{path.stem}_case_{case}") if first else path).write_text(
                _vtk_file("Collection", datasets)
            )

    on_root(comm, write_collections)


def _pvtu_text(fields: list[str], pieces: list[str]) -> str:
    """Return the text of a `.pvtu` file that combines the ranks' `.vtu` files `pieces`."""
    arrays = "".join(f'<PDataArray type="Float64" Name="{field}"/>' for field in fields)
    body = f"<PPointData>{arrays}</PPointData>\n"
    body += '<PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints>'
    return _vtk_file("PUnstructuredGrid", body + "".join(f'\n<Piece Source="{piece}"/>' for piece in pieces))


def _vtu_text(points: Array, type_number: int, cells: Array, values: dict[str, Array]) -> str:
    """Return the text of a `.vtu` file. VTK's own writer takes longer to import than a small problem takes to solve."""

    def array(name: str, numbers: Array, vtk_type: str = "Float64") -> str:
        data = np.ascontiguousarray(numbers, {"Float64": "<f8", "Int64": "<i8", "UInt8": "u1"}[vtk_type]).tobytes()
        text = base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
        width = f' NumberOfComponents="{numbers.shape[1]}"' if numbers.ndim > 1 else ""
        return f'<DataArray type="{vtk_type}" Name="{name}"{width} format="binary">{text}</DataArray>\n'

    body = f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(cells)}">\n<Points>\n'
    body += array("Points", np.pad(points, ((0, 0), (0, 3 - points.shape[1])))) + "</Points>\n<Cells>\n"
    body += array("connectivity", cells.ravel(), "Int64")
    body += array("offsets", cells.shape[1] * np.arange(1, len(cells) + 1), "Int64")
    body += array("types", np.full(len(cells), type_number), "UInt8") + "</Cells>\n<PointData>\n"
    return _vtk_file("UnstructuredGrid", body + "".join(map(array, values, values.values())) + "</PointData>\n</Piece>")


def _vtk_file(kind: str, body: str) -> str:
    head = f'<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian" header_type="UInt64">'
    return f'<?xml version="1.0"?>\n{head}\n<{kind}>\n{body}\n</{kind}>\n</VTKFile>\n'
