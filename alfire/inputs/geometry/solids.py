"""Builds a request's solids in Gmsh's OpenCASCADE kernel, joins those that touch, and cuts the holes."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import gmsh
import numpy as np

from alfire.inputs.geometry.request import FORMATS, Request, Shape, Unmeshable

# The kernel takes points within 1e-7 for one, whatever the unit. So a STEP file is worked on in millimetres, and bodies
# alone are scaled by a power of 2 to about this extent.
WORKING_EXTENT, MILLIMETRES = 256, 1000.0
UNNAMED = "Open CASCADE STEP translator"  # so begins the name that a solid gets when it is exported without one
occ = gmsh.model.occ
Entity = tuple[int, int]  # a dimension and a tag


@dataclass
class Solids:
    """The finished drawing, by the tags of Gmsh's entities.

    Attributes:
        dimension: that of the solids.
        scale: the factor by which all lengths were multiplied.
        regions: the name, which may be "", and the solids of each region. The first ones are the file's solids.
        walls: the faces of each hole's wall, by its name.
        faces: each face of the drawing, as the pieces into which devices have cut it.
        notices: messages for the user.
    """

    dimension: int
    scale: float
    regions: list[tuple[str, list[int]]] = field(default_factory=list)
    walls: dict[str, list[int]] = field(default_factory=dict)
    faces: list[list[int]] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)

    @property
    def volumes(self) -> list[Entity]:
        """All solids."""
        return [(self.dimension, tag) for tag in sorted({tag for _, tags in self.regions for tag in tags})]


def build(request: Request) -> Solids:
    """Build the drawing in Gmsh's current model.

    Raises:
        Unmeshable: if the file cannot be read, or a body leaves no trace.
    """
    imported, names = _import(request.file) if request.file else ([], [])
    dimension = imported[0][0] if imported else request.bodies[0].dimension
    for body in request.bodies:
        if body.dimension != dimension:
            raise Unmeshable(body.key, f"is in {body.dimension}D, but the drawing is in {dimension}D")
    solids = Solids(dimension, scale := _working_scale(request))
    shapes = imported + [_add(body, scale) for body in request.bodies]
    _join(solids, shapes, names, request.bodies)
    _follow(solids, [_add(device, scale) for device in request.devices if device.dimension == dimension])
    return solids


def _working_scale(request: Request) -> float:
    """Return the factor by which the request's lengths are multiplied in the model."""
    if request.file:
        return MILLIMETRES * request.metres if FORMATS[Path(request.file).suffix.lower()] == "step" else 1.0
    corners = np.vstack([np.add(body.points, sign * body.radius) for body in request.bodies for sign in (-1, 1)])
    return float(2 ** np.round(np.log2(WORKING_EXTENT / np.ptp(corners, axis=0).max())))


def _import(file: str) -> tuple[list[Entity], list[str]]:
    """Read the solids of a file, or its faces if it has none, and their names."""
    gmsh.option.setString("Geometry.OCCTargetUnit", "MM")
    kind = FORMATS[Path(file).suffix.lower()]
    try:
        shapes = occ.importShapes(file, format=kind)  # this, unlike `gmsh.open`, runs no script
    except Exception:
        raise Unmeshable("file", f"cannot be read as a {kind.upper()} file; it may be damaged or cut short") from None
    occ.synchronize()
    if (dimension := max((shape[0] for shape in shapes), default=0)) < 2:
        raise Unmeshable("file", "holds no solid and no face; it may be damaged or cut short")
    shapes = [shape for shape in shapes if shape[0] == dimension]
    names = [gmsh.model.getEntityName(*shape).rpartition("/")[2].strip() for shape in shapes]
    return shapes, ["" if name.startswith(UNNAMED) else name for name in names]


def _add(shape: Shape, scale: float) -> Entity:
    """Add a shape to the model."""
    dimension, radius = shape.dimension, scale * shape.radius
    points = np.pad(scale * np.array(shape.points), ((0, 0), (0, 3 - dimension)))
    start, span = points[0], points[-1] - points[0]
    if dimension == 1:
        return 1, occ.addLine(occ.addPoint(start[0] - radius, 0, 0), occ.addPoint(points[-1, 0] + radius, 0, 0))
    if shape.kind == "box":
        return dimension, occ.addBox(*start, *span) if dimension == 3 else occ.addRectangle(*start, *span[:2])
    if shape.kind == "ball":
        return dimension, occ.addSphere(*start, radius) if dimension == 3 else occ.addDisk(*start, radius, radius)
    if shape.kind == "cylinder":
        return 3, occ.addCylinder(*start, *span, radius)
    corners = [occ.addPoint(*point) for point in points]
    lines = [occ.addLine(*ends) for ends in zip(corners, np.roll(corners, -1))]
    return 2, occ.addPlaneSurface([occ.addCurveLoop(lines)])


def _fragments(shapes: list[Entity], *, keep: bool = False) -> list[list[int]]:
    """Cut shapes along each other's surfaces, so that they share their faces. Return the fragments of each.

    With `keep` the shapes stay in the model. Otherwise Gmsh would lose track of the uncut faces of a cut solid.
    """
    fragments = occ.fragment(shapes, [], removeObject=not keep)[1] if len(shapes) > 1 else [shapes]
    occ.synchronize()
    return [[tag for _, tag in pieces] for pieces in fragments]


def _faces(dimension: int, solids: Iterable[int]) -> set[int]:
    """Return the faces of some solids."""
    return {int(face) for solid in solids for face in gmsh.model.getAdjacencies(dimension, solid)[1]}


def _remove(dimension: int, solids: Iterable[int]) -> None:
    occ.remove([(dimension, solid) for solid in solids], recursive=True)
    occ.synchronize()


def _join(solids: Solids, shapes: list[Entity], names: list[str], bodies: list[Shape]) -> None:
    """Give each fragment to the last of the `shapes` that has it, and fill in the regions and the walls.

    The shapes are the file's solids, which have the `names`, and then the `bodies`.
    """
    dimension, fragments = solids.dimension, _fragments(shapes)
    owners = {piece: number for number, pieces in enumerate(fragments) for piece in pieces}
    owned = [[piece for piece in pieces if owners[piece] == number] for number, pieces in enumerate(fragments)]
    solids.regions = list(zip(names, owned))
    if overlapped := [
        n + 1 for n in range(len(names)) if any(n < owners[piece] < len(names) for piece in fragments[n])
    ]:
        numbers = ", ".join(map(str, overlapped))
        solids.notices.append(f"its solids overlap; later ones take that space from those with the numbers {numbers}")
    by_name: dict[str, list[int]] = {}
    for body, pieces in zip(bodies, owned[len(names) :]):
        if not body.is_hole:
            if not pieces:
                raise Unmeshable(body.key, "has no volume left: later bodies replace all of it")
            by_name.setdefault(body.name, []).extend(pieces)
    solids.regions += by_name.items()
    if not (kept := {tag for _, tag in solids.volumes}):
        raise Unmeshable(bodies[-1].key, "leaves nothing: the drawing has only holes")
    faces = _faces(dimension, kept)
    for body, pieces in zip(bodies, owned[len(names) :]):
        if body.is_hole:
            if not (wall := _faces(dimension, pieces) & faces):
                raise Unmeshable(body.key, "is a hole that cuts nothing, or that later bodies replace")
            solids.walls.setdefault(body.name, []).extend(sorted(wall))
    _remove(dimension, owners.keys() - kept)
    solids.faces = [[face] for face in sorted(faces)]


def _follow(solids: Solids, devices: list[Entity]) -> None:
    """Cut the solids along the surfaces of the devices, and remove the parts of those that lie outside."""
    if not devices:
        return
    dimension, before = solids.dimension, solids.volumes + [(solids.dimension - 1, face) for (face,) in solids.faces]
    pieces_of = dict(zip(before, _fragments(before + devices, keep=True)))

    def pieces(entity_dimension: int, tags: list[int]) -> list[int]:
        return [piece for tag in tags for piece in pieces_of[entity_dimension, tag]]

    solids.regions = [(name, pieces(dimension, tags)) for name, tags in solids.regions]
    solids.walls = {name: pieces(dimension - 1, tags) for name, tags in solids.walls.items()}
    solids.faces = [pieces(dimension - 1, tags) for tags in solids.faces]
    kept = {tag for _, tag in solids.volumes}
    _remove(dimension, {tag for _, tag in gmsh.model.getEntities(dimension)} - kept)
    faces = _faces(dimension, kept)
    if not all(tags and faces.issuperset(tags) for tags in solids.faces):
        raise Unmeshable("", "Gmsh has lost a face where a device cuts it")
    occ.remove([face for face in gmsh.model.getEntities(dimension - 1) if face[1] not in faces], recursive=True)
    occ.synchronize()
