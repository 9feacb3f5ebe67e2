"""Firedrake meshes from files, with their tags and names."""

import warnings
from os import PathLike
from pathlib import Path

import firedrake as fd
from firedrake.mesh import plex_from_cell_list
from firedrake.petsc import PETSc
from mpi4py import MPI

from alfire.inputs.meshes.formats import read_raw
from alfire.inputs.meshes.plex import orient
from alfire.inputs.meshes.repair import CleanMesh, repair
from alfire.inputs.meshes.shapes import check_size
from alfire.model import tags
from alfire.model.settings import check_count
from alfire.support.aliases import Mesh, Notify
from alfire.support.errors import InputError, Mistakes
from alfire.support.parallel import on_root


def read_mesh(
    path: str | PathLike[str], *, refine: int = 0, comm: MPI.Comm = MPI.COMM_WORLD, notify: Notify = warnings.warn
) -> Mesh:
    """Read a Gmsh, XDMF, VTU or Exodus mesh, and halve its edges `refine` times. `notify` hears what was repaired."""
    mistakes = Mistakes()
    with mistakes.at("refine"):
        check_count(refine, 0)
    mistakes.raise_any()

    def read() -> CleanMesh:
        raw = read_raw(Path(path))
        try:
            clean = repair(raw)
            check_size(len(clean.points) * 2.0 ** (clean.points.shape[1] * min(refine, 64)))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        return clean

    clean = on_root(comm, read, share=False)
    dimension, names = comm.bcast(clean and (clean.points.shape[1], clean.names))
    cells, points = (orient(clean.cells, clean.points[clean.cells]), clean.points) if clean else (None, None)
    plex = plex_from_cell_list(dimension, cells, points, comm)
    for label in tags.LABELS.values():
        plex.createLabel(label)
    for notice in on_root(comm, lambda: clean.notices + _label(plex, clean)):
        notify(f"{path}: {notice}")
    mesh = fd.Mesh(plex, comm=comm)
    if refine:
        mesh = fd.MeshHierarchy(mesh, refine)[-1]
    tags.set_names(mesh, names)
    return mesh


def _label(plex: PETSc.DMPlex, clean: CleanMesh) -> list[str]:
    """Put the tags on the plex, which rank 0 holds whole. Returns notices."""
    for tag, cells in clean.cell_tags.items():
        plex.getLabel(tags.LABELS["cell"]).setStratumIS(
            tag, PETSc.IS().createGeneral(cells.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        )
    (first, _), (start, end), notices = plex.getDepthStratum(0), plex.getHeightStratum(1), []
    for tag, facets in clean.facet_tags.items():
        lost = 0
        for vertices in facets:
            points = (first + vertices).astype(PETSc.IntType)
            joined = [] if vertices.min() < 0 else points if len(points) == 1 else plex.getFullJoin(points)
            if len(joined) == 1 and start <= joined[0] < end:
                plex.setLabelValue(tags.LABELS["facet"], joined[0], tag)
            else:
                lost += 1
        if lost:
            notices.append(f"{lost} elements of the tag {tag} are not sides of cells, and were left out")
    return notices
