"""Names the faces and makes the interfaces of a checked mesh on rank 0, and distributes it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

from alfire.compat.numbering import quick_numbering
from alfire.inputs.meshes.curves import refined
from alfire.inputs.meshes.faces import Face, name_face
from alfire.inputs.meshes.interfaces import Split, make_interfaces
from alfire.inputs.meshes.joints import check_joints
from alfire.inputs.meshes.pieces import divide_tags
from alfire.inputs.meshes.repair import CleanMesh
from alfire.inputs.meshes.sides import Sides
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


def edit(mesh: CleanMesh, edits: Edits) -> None:
    """Name the faces, make the interfaces of the mesh's file and of `edits`, and check how the parts are joined.

    Raises:
        InputError: with the key of each face or interface that cannot be made.
    """
    splits = [
        Split(f"its {tie.keyword} {tie.name}", tie.name, tie.surfaces, None, tie.conductance) for tie in mesh.ties
    ]
    if splits or edits:
        sides, mistakes, taken = Sides(mesh.points, mesh.cells), ErrorCollector(), {"all", *mesh.names["facet"]}
        for face in edits.faces:
            if face.name in taken:
                mistakes.add(face.key, f"the name {face.name!r} is taken; the mesh has such a face already")
                continue
            with mistakes.at(f"{face.key}.{'where' if face.near is None else 'near'}"):
                name_face(mesh, sides, face)
        mistakes.raise_any()
        if splits or edits.splits:
            make_interfaces(mesh, sides, [*splits, *edits.splits])
        mesh.outer_sides = sides.outer
    check_joints(mesh)


def distribute(
    comm: MPI.Comm, make: Callable[[], CleanMesh], edits: Edits, notify: Notify, refine: int = 0, **facts: Any
) -> Mesh:
    """Call `make` on rank 0, edit its mesh, distribute it, and halve its edges `refine` times. Collective.

    The `facts` go into the mesh's record, with those that the mesh itself holds.
    """

    def finished() -> tuple[CleanMesh, dict[str, Any]]:
        edit(mesh := make(), edits)
        pieces, rims = divide_tags(mesh)
        return mesh, {
            **{name: getattr(mesh, name) for name in ("names", "remarks", "frame", "surfaces")},
            **{"interfaces": tuple(mesh.interfaces), "pieces": pieces, "rims": rims, "warnings": tuple(mesh.warnings)},
            "has_flat_faces": mesh.bulges is None and mesh.points.shape[1] > 1,
            "is_revolved": mesh.revolved,
        }

    clean, record = on_root(comm, finished, share=False) or (None, None)
    record, notices, bulges, (count, dimension), corners = comm.bcast(
        clean and (record, clean.notices, clean.bulges, clean.points.shape, clean.cells.shape[1])
    )
    for notice in notices:
        notify(notice)
    check_room(comm, count * 2.0 ** (dimension * refine), dimension)
    arrays = MeshArrays(clean.points, clean.cells, clean.cell_tags, clean.facet_tags) if clean else None
    mesh = distributed_mesh(comm, arrays)
    with quick_numbering(dimension, corners):
        mesh = refined(mesh, refine, bulges)
    update_record(mesh, **record | facts)
    return mesh
