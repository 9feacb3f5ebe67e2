"""The fields for ParaView: a piece from each rank, and the files that tie the pieces together."""

from pathlib import Path

import meshio
import numpy as np

from alfire.discretisation.discretisation import FIELDS
from alfire.discretisation.vertices import vertex_points
from alfire.result.solution import Solution
from alfire.support.aliases import Space
from alfire.support.errors import InputError
from alfire.support.parallel import Array, on_root

# By dimension and vertices a cell: meshio's name, and its order of Firedrake's vertices.
CELL_TYPES = {
    (1, 2): ("line", [0, 1]),
    (2, 3): ("triangle", [0, 1, 2]),
    (2, 4): ("quad", [0, 2, 3, 1]),
    (3, 4): ("tetra", [0, 1, 2, 3]),
    (3, 8): ("hexahedron", [0, 4, 6, 2, 1, 5, 7, 3]),
}


def local_cells(space: Space) -> tuple[Array, str, Array]:
    """The points of this rank's own and halo vertices, and the type and vertices of its own cells."""
    points, cells = vertex_points(space.mesh(), halo=True), space.cell_node_map().values
    name, order = CELL_TYPES[points.shape[1], space.cell_node_map().arity]
    return points, name, cells[:, order]


def write_fields(solution: Solution, path: Path) -> None:
    comm = solution.mesh.comm
    points, name, cells = local_cells(solution.state.function_space())
    values = {field: getattr(solution, field).dat.data_ro_with_halos for field in FIELDS}
    pieces = [f"{path.stem}_0{f'_{rank}' if comm.size > 1 else ''}.vtu" for rank in range(comm.size)]
    failure = []
    try:
        if len(cells):
            piece = meshio.Mesh(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), [(name, cells)], point_data=values)
            meshio.vtu.write(path.with_name(pieces[comm.rank]), piece, compression=None)
    except OSError as error:
        failure = [f"{path} cannot be written: {error.strerror}"]
    if failure := comm.allreduce(failure):
        raise InputError(failure[0])
    pieces = [piece for piece, count in zip(pieces, comm.allgather(len(cells))) if count]

    def tie() -> None:
        whole = pieces[0]
        if comm.size > 1:
            whole = f"{path.stem}_0.pvtu"
            arrays = "".join(f'<PDataArray type="Float64" Name="{field}"/>' for field in FIELDS)
            body = f"<PPointData>{arrays}</PPointData>\n"
            body += '<PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints>'
            body += "".join(f'\n<Piece Source="{piece}"/>' for piece in pieces)
            path.with_name(whole).write_text(_vtk_file("PUnstructuredGrid", body))
        path.write_text(_vtk_file("Collection", f'<DataSet timestep="0" file="{whole}"/>'))

    on_root(comm, tie)


def _vtk_file(kind: str, body: str) -> str:
    return f'<?xml version="1.0"?>\n<VTKFile type="{kind}" version="0.1">\n<{kind}>\n{body}\n</{kind}>\n</VTKFile>\n'
