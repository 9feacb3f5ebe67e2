"""Names faces and makes interfaces on a Firedrake mesh, by building it anew."""

import warnings
from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np

from alfire.compat.patches import prepare_firedrake
from alfire.inputs.meshes.faces import Face
from alfire.inputs.meshes.finishing import Edits, distribute
from alfire.inputs.meshes.repair import CleanMesh
from alfire.inputs.meshes.splits import Split
from alfire.mesh import geometry, tags
from alfire.mesh.frames import Frame
from alfire.mesh.plex import gathered_arrays
from alfire.mesh.record import mesh_record
from alfire.mesh.vertices import has_discontinuous_coordinates
from alfire.statement import refusals
from alfire.statement.problem_checks import check_mesh
from alfire.support.aliases import Mesh, Notify
from alfire.support.annotation import untaped
from alfire.support.errors import InputError
from alfire.support.parallel import gathered


@untaped
def name_faces(mesh: Mesh, faces: Mapping[str, Any], *, notify: Notify = warnings.warn) -> Mesh:
    """Return a copy of a mesh on which some faces have names, for use wherever facet tags are. Collective.

    Args:
        mesh: the mesh. State the problem's expressions on the copy, not on this one.
        faces: for each name, a UFL condition on the coordinates of `mesh`, which picks the outer facets that lie in it.
            Or a point, or a list of points, each of which picks the smooth face that is nearest to it.
        notify: called with the text of each notice.

    Raises:
        InputError: if a face picks nothing, or its name is taken.
    """

    def face(name: str, place: Any) -> Face:
        if tags.is_condition(place):
            return Face(f"faces[{name!r}]", name, where=place)
        try:
            return Face(f"faces[{name!r}]", name, near=np.atleast_2d(np.array(place, float)).tolist())
        except (TypeError, ValueError):
            raise InputError(f"faces[{name!r}]: must be a condition, a point or a list of points") from None

    return edited(mesh, Edits(faces=[face(*item) for item in faces.items()]), notify)


@untaped
def split_mesh(mesh: Mesh, interfaces: Mapping[str, Any], *, notify: Notify = warnings.warn) -> Mesh:
    """Return a copy of a mesh with interfaces, at which the state may jump. Each needs a `Contact`. Collective.

    Args:
        mesh: the mesh. State the problem's expressions on the copy, not on this one.
        interfaces: for each name, a tuple of two regions that touch, whose meshes need not match. Each is given by cell
            tags, by a condition whose edge follows the facets, or by the name of a surface. Anything but a tuple gives
            the tags of inner facets.
        notify: called with the text of each notice.

    Raises:
        InputError: if the mesh lacks a tag, or two regions do not touch.
    """

    def split(name: str, place: Any) -> Split:
        if isinstance(place, tuple) and len(place) != 2:
            raise InputError(f"interfaces[{name!r}]: a tuple must hold two regions")
        return Split(f"interfaces[{name!r}]", name, **{"between" if isinstance(place, tuple) else "on": place})

    return edited(mesh, Edits(splits=[split(*item) for item in interfaces.items()]), notify)


def edited(mesh: Mesh, edits: Edits, notify: Notify) -> Mesh:
    """Return a copy of a mesh, with its true shape and its tags, on which the `edits` are made. Collective."""
    prepare_firedrake()
    check_mesh(mesh)
    if has_discontinuous_coordinates(mesh):
        refusals.refuse(refusals.PERIODIC_MESH, refusals.RETAGGING)
    mesh = mesh_record(mesh).straight or mesh
    record, arrays, circle = mesh_record(mesh), gathered_arrays(mesh), geometry.circle_of(mesh)
    bulges = None if circle else _bulges(mesh)

    def copy() -> CleanMesh:
        assert arrays is not None
        names = {kind: dict(tags.names_of(mesh, kind)) for kind in tags.LABELS}
        frame = record.frame or Frame(np.eye(3)[: mesh.geometric_dimension])
        clean = CleanMesh(
            arrays.points, arrays.cells, frame, names, dict(record.remarks), [], bulges, record.is_revolved
        )
        clean.cell_tags, clean.interfaces, clean.drawing = arrays.cell_tags, list(record.interfaces), record.drawing
        clean.facet_tags = {tag: rows for tag, rows in arrays.facet_tags.items() if tag < tags.FIRST_SUBTAG}
        return clean

    kept: dict[str, Any] = {
        "circle": circle,
        "scale": record.scale,
        "has_flat_faces": record.has_flat_faces,
        "frame": record.frame,
    }
    return distribute(mesh.comm, copy, edits, notify, **kept)


def _bulges(mesh: Mesh) -> tuple[np.ndarray, np.ndarray] | None:
    """Return a mesh's curves as `midpoint_displacements` does, or None if it has none. Collective."""
    if mesh.coordinates.ufl_element().embedded_superdegree > 1:
        spaces = (fd.VectorFunctionSpace(mesh, "CG", degree) for degree in (2, 1, 2))
        curved, linear, straight = map(fd.Function, spaces)
        curved.interpolate(mesh.coordinates)
        straight.interpolate(linear.interpolate(mesh.coordinates))
    elif (curved := geometry.true_coordinates(mesh)) is None:
        return None
    else:
        straight = geometry.quadratic_coordinates(mesh)
    midpoints, nodes = (f.dat.data_ro.reshape(-1, mesh.geometric_dimension) for f in (straight, curved))
    is_bent = (nodes != midpoints).any(axis=1)
    return gathered(mesh.comm, midpoints[is_bent]), gathered(mesh.comm, (nodes - midpoints)[is_bent])
