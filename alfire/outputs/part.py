"""Draws a mesh with its regions, its faces and its interfaces labelled, for `alfire check`."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from alfire.inputs.meshes.cell_sides import CellSides
from alfire.mesh import tags
from alfire.mesh.plex import MeshArrays, gathered_arrays
from alfire.mesh.record import mesh_record
from alfire.mesh.simplices import candidate_simplices
from alfire.outputs.view import LABEL_STYLE, LIGHT_DIRECTION, MAX_ASPECT_RATIO, MAX_LABEL_LENGTH
from alfire.statement.dimensions import LENGTH
from alfire.statement.units import Units
from alfire.support.aliases import Mesh
from alfire.support.parallel import Array, on_root

COLOURS = [colormaps["tab20"](index)[:3] for index in (0, 2, 4, 6, 8, 10, 12, 16, 18, 1, 3, 5, 7, 9, 11, 13, 17, 19)]
UNTAGGED = to_rgb("0.85")
MAX_GROUPS = 36  # of each kind; more cannot be told apart in a legend
VIEW = np.array([0.5, -0.72, 0.48])  # the direction from a solid to its viewer
EDGE_SHADE = 0.85  # a facet's edges are drawn in its colour times this
LABEL_SIZE = (0.2, 0.06)  # about the width and the height of a label, as fractions of the picture's extent
AXES_LENGTH = 0.12  # of the arrows that show the coordinate axes, as a fraction of the part's extent


class Group(NamedTuple):
    """A region, a face or an interface: its label, its colour, and its cells' indices or its facets' vertices."""

    label: str
    colour: tuple[float, ...]
    members: Any
    is_interface: bool = False


def write_part(mesh: Mesh, units: Units, path: Path) -> None:
    """Draw a mesh's regions and faces into a PNG file. Collective."""
    arrays = gathered_arrays(mesh)
    on_root(mesh.comm, lambda: arrays and part_figure(mesh, arrays, units).savefig(path, dpi=100))


def part_figure(mesh: Mesh, arrays: MeshArrays, units: Units) -> Figure:
    """Return a figure with a row of panels for the regions, and one for the faces and the interfaces."""
    interfaces = {f"contact '{each.name}'": arrays.facet_tags[each.tags[0]] for each in mesh_record(mesh).interfaces}
    regions = _groups(_by_label(mesh, "cell", arrays.cell_tags), {})
    faces = _groups(_by_label(mesh, "facet", arrays.facet_tags), interfaces)
    if (dimension := arrays.points.shape[1]) == 3:
        figure = Figure(figsize=(12, 8.5), layout="constrained")
        (whole, cut), (above, below) = (row.subplots(1, 2) for row in figure.subfigures(2))
        y = arrays.points[:, 1]
        is_rear = y[arrays.cells].mean(axis=1) >= (y.min() + y.max()) / 2
        sides, rear = (CellSides(arrays.points, cells) for cells in (arrays.cells, arrays.cells[is_rear]))
        region_of = _owners(regions, len(arrays.cells), [group.members for group in regions])
        face_of = _owners(faces, len(sides.twins), [sides.with_vertices(group.members) for group in faces])
        _draw_solid(whole, sides, regions, np.repeat(region_of, sides.per_cell), VIEW, "regions")
        _draw_solid(cut, rear, regions, np.repeat(region_of[is_rear], rear.per_cell), VIEW, "regions, in the rear half")
        _draw_solid(above, sides, faces, face_of, VIEW, "faces, from above and in front")
        _draw_solid(below, sides, faces, face_of, -VIEW, "faces, from below and behind")
    else:
        figure = Figure(figsize=(10, 3.5 * dimension), layout="constrained")
        upper, lower = (row.subplots() for row in figure.subfigures(2))
        _draw_flat(upper, arrays, regions, [], "regions")
        _draw_flat(lower, arrays, [], faces, "faces")
        for axes in (upper, lower):
            axes.set(xlabel=units.heading("x", LENGTH), ylabel=units.heading("y", LENGTH))
    for row, groups in zip(figure.subfigs, (regions, faces)):
        handles = [Patch(color=group.colour, label=group.label) for group in [*groups, Group("no tag", UNTAGGED, None)]]
        legend = row.legend(
            handles=handles, loc="outside right center", fontsize=8, ncols=1 + len(groups) // len(COLOURS)
        )
        for text in legend.get_texts():
            text.set_parse_math(False)
    return figure


def _by_label(mesh: Mesh, kind: str, members: dict[int, Array]) -> dict[str, Array]:
    names = tags.names_of(mesh, kind)
    return {tags.listed([tag], names): rows for tag, rows in members.items() if tag < tags.FIRST_INTERNAL}


def _groups(tagged: dict[str, Array], interfaces: dict[str, Array]) -> list[Group]:
    shown = [*list(tagged.items())[:MAX_GROUPS], *interfaces.items()]
    return [
        Group(label[: 2 * MAX_LABEL_LENGTH], COLOURS[number % len(COLOURS)], members, label in interfaces)
        for number, (label, members) in enumerate(shown)
    ]


def _write_labels(axes: Any, places: list[tuple[str, Array]]) -> None:
    """Write each label at one of its places: that nearest to their mean, among those clear of the earlier labels."""
    taken, extent = np.zeros((0, 2)), max(axes.dataLim.size)
    for text, rows in sorted((item for item in places if len(item[1])), key=lambda item: np.ptp(item[1], axis=0).max()):
        is_crowded = (np.abs(rows[:, None] - taken) < extent * np.array(LABEL_SIZE)).all(axis=2).any(axis=1)
        place = rows[np.lexsort([np.linalg.norm(rows - rows.mean(axis=0), axis=1), is_crowded])[0]]
        taken = np.vstack([taken, place])
        axes.annotate(text, place, ha="center", va="center", annotation_clip=False, **LABEL_STYLE)


def _owners(groups: list[Group], count: int, members: list[Array]) -> Array:
    """Return for each of `count` items the index of the smallest group among whose `members` it is, or -1."""
    owners = np.full(count, -1)
    for index in sorted(range(len(groups)), key=lambda index: -len(groups[index].members)):
        owners[members[index]] = index
    return owners


def _colours(groups: list[Group], owners: Array) -> Array:
    return np.array([*(group.colour for group in groups), UNTAGGED])[owners]


def _draw_flat(axes: Any, arrays: MeshArrays, regions: list[Group], faces: list[Group], title: str) -> None:
    """Draw a 2D mesh, or a 1D mesh as a strip, with some regions and faces."""

    def outlines(rows: Array) -> Array:
        corners = arrays.points[rows]
        if corners.shape[2] == 2:
            return corners
        along = np.concatenate([corners, corners[:, ::-1]], axis=1)
        return np.concatenate([along, 0 * along + np.repeat([0, 1], rows.shape[1])[:, None]], axis=2)

    cells = outlines(arrays.cells)
    owners = _owners(regions, len(cells), [group.members for group in regions])
    colours = _colours(regions, owners)
    axes.add_collection(PolyCollection(cells, facecolors=colours, edgecolors=EDGE_SHADE * colours, linewidths=0.3))
    places = [(group.label, cells[owners == index].mean(axis=1)) for index, group in enumerate(regions)]
    for group in sorted(faces, key=lambda group: -len(group.members)):
        lines = outlines(group.members)
        axes.add_collection(LineCollection(list(lines), colors=[group.colour], linewidths=3, capstyle="round"))
        places.append((group.label, lines.mean(axis=1)))
    _write_labels(axes, places)
    extents = np.ptp(arrays.points, axis=0)
    is_true_to_scale = len(extents) == 2 and extents.max() < MAX_ASPECT_RATIO * extents.min()
    axes.set(title=title, aspect="equal" if is_true_to_scale else "auto")
    axes.yaxis.set_visible(len(extents) == 2)
    axes.autoscale()


def _draw_solid(axes: Any, sides: CellSides, groups: list[Group], owners: Array, towards: Array, title: str) -> None:
    """Draw a 3D mesh as it is seen from the direction `towards`. `owners` has each side's index among the `groups`.

    An interface lies inside the part, so it is drawn through that.
    """
    facets, positions = sides.facets(sides.outer)
    shown = np.flatnonzero(facets.normals @ towards > 0)
    shown = shown[np.argsort(facets.centres[shown] @ towards)]  # the nearest facets are drawn last
    facets, owners = facets[shown], owners[sides.outer[positions[shown]]]
    right = np.cross([0, 0, 1], towards) / np.linalg.norm(towards[:2])
    projection = np.column_stack([right, np.cross(towards, right)])
    triangles, light = facets.corners @ projection, 0.5 + 0.5 * np.abs(facets.normals @ LIGHT_DIRECTION)
    colours = _colours(groups, owners) * light[:, None]
    style: dict[str, Any] = {"linewidths": 0.3, "antialiaseds": False}
    axes.add_collection(PolyCollection(triangles, facecolors=colours, edgecolors=EDGE_SHADE * colours, **style))
    is_in_sight, places = _is_in_sight(triangles), []
    for index, group in enumerate(groups):
        polygons = (
            sides.points[group.members] @ projection
            if group.is_interface
            else triangles[is_in_sight & (owners == index)]
        )
        if group.is_interface:
            axes.add_collection(PolyCollection(polygons, facecolors=[group.colour], alpha=0.5, **style))
        places.append((group.label, polygons.mean(axis=1)))
    _write_labels(axes, places)
    origin, style = (sides.points @ projection).min(axis=0), {"ha": "center", "va": "center", "annotation_clip": False}
    for name, arrow in zip("xyz", AXES_LENGTH * np.ptp(sides.points, axis=0).max() * projection):
        axes.annotate(name, origin, origin + arrow, arrowprops={"arrowstyle": "<-"}, **style)
    axes.set(aspect="equal", title=title)
    axes.autoscale()
    axes.set_axis_off()


def _is_in_sight(triangles: Array) -> Array:
    """Return whether each triangle's centre is hidden by none of the later ones, which are drawn over it."""
    is_hidden = np.zeros(len(triangles), bool)
    for triangle, centre, weights in candidate_simplices(triangles, triangles.mean(axis=1)):
        is_hidden[centre[(weights.min(axis=1) > 0) & (triangle > centre)]] = True
    return ~is_hidden
