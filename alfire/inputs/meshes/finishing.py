"""Names the faces and makes the interfaces of a checked mesh on rank 0, and distributes it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

from alfire.compat.numbering import quick_numbering
from alfire.inputs.meshes.cell_sides import CellSides
from alfire.inputs.meshes.curves import refined
from alfire.inputs.meshes.faces import Face, name_face
from alfire.inputs.meshes.joints import check_joints
from alfire.inputs.meshes.repair import CleanMesh
from alfire.inputs.meshes.splits import Split, make_interfaces, with_decks_ties
from alfire.inputs.meshes.subtags import divide_tags
from alfire.mesh.plex import MeshArrays, distributed_mesh
from alfire.mesh.record import update_record
from alfire.mesh.shapes import check_room
from alfire.support.aliases import Mesh, Notify
from alfire.support.errors import ErrorCollector
from alfire.support.parallel import on_root


@dataclass(frozen=True)
class Edits:
    """The faces that are to be named on a mesh, and the interfaces that are to be made."""

    faces: Sequence[Face] = ()
    splits: Sequence[Split] = ()

    def __bool__(self) -> bool:
        return bool(self.faces or self.splits)


def edit(mesh: CleanMesh, edits: Edits) -> CleanMesh:
    """Name the faces, make the interfaces of the mesh's file and of `edits`, and check how the parts are joined.

    Returns:
        The same mesh, which is changed in place.

    Raises:
        InputError: with the key of each face or interface that cannot be made.
    """
    sides, mistakes, taken = CellSides(mesh.points, mesh.cells), ErrorCollector(), {"all", *mesh.names["facet"]}
    for face in edits.faces:
        if face.name in taken:
            mistakes.add(face.key, f"the name {face.name!r} is taken; the mesh has such a face already")
            continue
        with mistakes.at(f"{face.key}.{'where' if face.near is None else 'near'}"):
            name_face(mesh, sides, face)
    mistakes.raise_any()
    if splits := with_decks_ties(edits.splits, mesh.ties):
        make_interfaces(mesh, sides, splits)
    if splits or edits:
        mesh.outer_sides = sides.outer
    check_joints(mesh, sides)
    return mesh


def _add_subtags_and_describe(mesh: CleanMesh) -> dict[str, Any]:
    """Add the subtags to a mesh, and return the fields of its `MeshRecord`."""
    subtags, partly_covered = divide_tags(mesh)
    return {
        "names": mesh.names,
        "remarks": mesh.remarks,
        "frame": mesh.frame,
        "has_flat_faces": mesh.bulges is None and mesh.points.shape[1] > 1,
        "is_revolved": mesh.revolved,
        "interfaces": tuple(mesh.interfaces),
        "subtags": subtags,
        "partly_covered": partly_covered,
        "warnings": tuple(mesh.warnings),
        "drawing": mesh.drawing,
    }


def distribute(
    comm: MPI.Comm, make: Callable[[], CleanMesh], edits: Edits, notify: Notify, refine: int = 0, **facts: Any
) -> Mesh:
    """Call `make` on rank 0, edit its mesh, distribute it, and halve its edges `refine` times. Collective.

    The `facts` go into the mesh's record, with those that the mesh itself holds.
    """
    clean = on_root(comm, lambda: edit(make(), edits), share=False)
    record = on_root(comm, lambda: _add_subtags_and_describe(clean))
    notices, bulges = comm.bcast(clean and (clean.notices, clean.bulges))
    count, dimension, corners = comm.bcast(clean and (*clean.points.shape, clean.cells.shape[1]))
    for notice in notices:
        notify(notice)
    check_room(comm, count * 2.0 ** (dimension * refine), dimension)
    arrays = MeshArrays(clean.points, clean.cells, clean.cell_tags, clean.facet_tags) if clean else None
    mesh = distributed_mesh(comm, arrays)
    with quick_numbering(dimension, corners):
        mesh = refined(mesh, refine, bulges)
    update_record(mesh, **record | facts)
    return mesh
