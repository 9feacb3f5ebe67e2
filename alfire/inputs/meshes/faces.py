"""Names faces of a mesh: the outer facets that lie in a condition, or those of the face nearest to a point."""

from dataclasses import dataclass

import numpy as np

from alfire.inputs.meshes.cell_sides import CellSides, holds_near_corners
from alfire.inputs.meshes.repair import CleanMesh
from alfire.mesh.locator import closest
from alfire.mesh.simplices import components, search_tree
from alfire.mesh.tags import FIRST_INTERNAL
from alfire.support.aliases import Expression
from alfire.support.errors import InputError
from alfire.support.parallel import Array
from alfire.support.places import place_text

# To estimate the area that a face misses, facets are sampled this fraction of the way from corners to centre.
# So `z > 0.0299`, on a block that is 0.03 high, is not taken to cut the facets of its walls.
SAMPLE_INSET = 0.5
MAX_LEFT_OUT = 0.01  # a face that misses more than this fraction of its condition's area gets a notice
SAME_DISTANCE = 1e-6  # two distances are equal if they agree to this fraction of the mesh's extent


@dataclass(frozen=True)
class Face:
    """A face that is to be named, by one of `where` and `near`.

    Attributes:
        key: how messages refer to it.
        name: its name. Faces with the same name are joined.
        where: a condition on the coordinates.
        near: points, each of which picks the face that is nearest to it.
    """

    key: str
    name: str
    where: Expression | None = None
    near: list[list[float]] | None = None


def name_face(mesh: CleanMesh, sides: CellSides, face: Face) -> None:
    """Give a face a facet tag, or add it to that of an earlier face with its name.

    Raises:
        InputError: if the face picks nothing, or its points do not say which face is meant.
    """
    chosen = _in_condition(mesh, sides, face) if face.near is None else _nearest(mesh, sides, face.near)
    last = max((tag for tag in mesh.facet_tags if tag < FIRST_INTERNAL), default=0)
    tag, rows = mesh.names["facet"].setdefault(face.name, last + 1), sides.vertices(chosen)
    mesh.facet_tags[tag] = np.vstack([mesh.facet_tags.get(tag, rows[:0]), rows])


def _in_condition(mesh: CleanMesh, sides: CellSides, face: Face) -> Array:
    """Return the outer sides that lie wholly in a face's condition, with a notice if those are not all of it."""
    outer = sides.outer
    corners = sides.points[sides.vertices(outer)]
    is_inside = holds_near_corners(face.where, corners).all(axis=1)
    held = sides.sizes(outer) * holds_near_corners(face.where, corners, SAMPLE_INSET).mean(axis=1)
    if not is_inside.any():
        low, high = sides.points.min(axis=0), sides.points.max(axis=0)
        span = " to ".join(place_text(corner, (high - low).max()) for corner in (low, high))
        reason = "the cells there are larger than it" if held.any() else f"the mesh reaches from {span}"
        raise InputError(f"picks nothing: no outer facet lies wholly in it; {reason}")
    if (left_out := held[~is_inside].sum() / held.sum()) > MAX_LEFT_OUT:
        mesh.notices.append(
            f"the face {face.name!r} lacks about {left_out:.0%} of its area, since its edge runs through facets, which "
            "are left out. Let the edge of a body or of the cells lie there"
        )
    return outer[is_inside]


def _is_point(point: object, dimension: int) -> bool:
    return isinstance(point, list) and [isinstance(x, float) for x in point] == [True] * dimension


def _nearest(mesh: CleanMesh, sides: CellSides, points: list[list[float]]) -> Array:
    """Return the outer sides of the faces nearest to some points: a drawing's faces, or else those between creases."""
    outer, dimension = sides.outer, sides.points.shape[1]
    if not all(_is_point(point, dimension) for point in points) or not np.isfinite(points).all():
        raise InputError(f"a point must have {dimension} finite coordinate(s)")
    facets, owners = sides.facets(outer)
    if mesh.drawing is not None:
        faces = mesh.drawing.faces[search_tree(mesh.drawing.facet_centres).query(facets.centres)[1]]
    else:
        faces = components(len(outer), owners[facets.smooth_neighbours()[0]])[1]
    extent, chosen = np.ptp(sides.points, axis=0).max(), []
    for point in np.array(points, float):
        distances = np.linalg.norm(closest(facets.corners, point) - point, axis=1)
        if distances.min() > extent:
            raise InputError(f"{place_text(point, extent)} lies far from the part, which is {extent:.4g} across")
        nearest = np.unique(faces[owners[distances <= distances.min() + SAME_DISTANCE * extent]])
        if len(nearest) > 1:
            raise InputError(f"{place_text(point, extent)} is equally near to {len(nearest)} faces; move it onto one")
        chosen.append(nearest[0])
    return outer[np.isin(faces, chosen)]
