"""Read mesh files into distributed Firedrake meshes that keep their tags and the tags' names."""

import warnings
from os import PathLike
from pathlib import Path

from mpi4py import MPI

from alfire.compat.patches import prepare_firedrake
from alfire.inputs.formats.reading import read_raw, reporting_read_errors
from alfire.inputs.meshes.finishing import Edits, distribute
from alfire.inputs.meshes.repair import CleanMesh, repair
from alfire.mesh.record import update_record
from alfire.mesh.shapes import MAX_REFINE_EXPONENT, check_size
from alfire.statement.settings import check_count, check_range
from alfire.support.aliases import Mesh, Notify
from alfire.support.annotation import untaped
from alfire.support.errors import ErrorCollector, under_key
from alfire.support.parallel import on_root


@untaped
def read_mesh(
    path: str | PathLike[str],
    *,
    refine: int = 0,
    scale: float = 1.0,
    facet_file: str | PathLike[str] | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
    notify: Notify = warnings.warn,
) -> Mesh:
    """Read a mesh file on rank 0, repair it where needed, and distribute it. Collective on `comm`.

    Args:
        path: a Gmsh, VTK, XDMF, Exodus, MED, Medit, Abaqus or DOLFIN XML file. Its extension selects the format.
        refine: how many times every edge is halved. New vertices follow the curves of a second-order mesh.
        scale: multiplies the coordinates, such as 0.001 for a mesh in millimetres.
        facet_file: the XDMF or VTK file with the facet tags of an XDMF or VTK mesh, if they are stored separately.
        comm: the communicator over which the mesh is distributed.
        notify: called with the text of each notice, such as what was repaired or left out.

    Returns:
        A Firedrake mesh whose cell and facet tags can be referred to by their names in the file.

    Raises:
        InputError: if an argument is not valid, the file is missing, damaged or not supported, or the mesh is invalid
            or too large.
    """
    prepare_firedrake()
    mistakes = ErrorCollector()
    with mistakes.at("refine"):
        check_count(refine, 0)
    with mistakes.at("scale"):
        check_range(scale, 0)
    mistakes.raise_any()
    facets = None if facet_file is None else Path(facet_file)
    return file_mesh(Path(path), facets, refine, scale, comm, notify, Edits())


def file_mesh(
    path: Path,
    facet_file: Path | None,
    refine: int,
    scale: float,
    comm: MPI.Comm,
    notify: Notify,
    edits: Edits,
    key: str = "",
) -> Mesh:
    """Do the work of `read_mesh`, and make the `edits`. Errors in the file itself are reported under `key`."""

    def read() -> CleanMesh:
        with under_key(key):
            raw = read_raw(path, facet_file)
            raw.points = raw.points * scale
            with reporting_read_errors(path):
                clean = repair(raw)
                check_size(len(clean.points) * 2.0 ** (clean.points.shape[1] * min(refine, MAX_REFINE_EXPONENT)))
        return clean

    return distribute(comm, read, edits, lambda text: notify(f"{path}: {text}"), refine, scale=scale)


def read_names(path: str | PathLike[str], mesh: Mesh) -> None:
    """Attach the tag names in a mesh file to a mesh that Firedrake read from it, which drops them. Collective.

    Args:
        path: the file from which the mesh was read.
        mesh: the mesh, which is changed in place.

    Raises:
        InputError: if the file is missing, damaged or not supported.
    """
    names, dimension = on_root(mesh.comm, lambda: read_raw(Path(path)).names), mesh.topological_dimension
    update_record(mesh, names={"cell": names.get(dimension, {}), "facet": names.get(dimension - 1, {})})
