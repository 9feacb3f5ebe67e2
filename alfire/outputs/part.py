"""Draws a mesh with its regions, its faces and its interfaces labelled, for `alfire check`."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from alfire.mesh import tags
from alfire.mesh.cell_kinds import SIDES, distinct_rows
from alfire.mesh.elements import CELL_TYPES
from alfire.mesh.plex import MeshArrays, gathered_arrays
from alfire.mesh.record import mesh_record
from alfire.mesh.simplices import as_simplices, candidate_simplices
from alfire.outputs.view import LABEL_STYLE, LIGHT_DIRECTION, MAX_ASPECT_RATIO, MAX_LABEL_LENGTH
from alfire.support.aliases import Mesh
from alfire.support.parallel import Array, on_root

COLOURS = [colormaps["tab20"](index)[:3] for index in (0, 2, 4, 6, 8, 10, 12, 16, 18, 1, 3, 5, 7, 9, 11, 13, 17, 19)]
UNTAGGED = to_rgb("0.85")
MAX_GROUPS = 36  # of each kind; more cannot be told apart in a legend
# Two views of a solid that show opposite sides of it: the direction to the viewer, and a title.
VIEWS = [(np.array([0.5, -0.72, 0.48]), "from above, in front"), (np.array([-0.5, 0.72, -0.48]), "from below, behind")]
LABEL_SIZE = (0.15, 0.04)  # about the width and the height of a label, as fractions of the picture's extent
AXES_LENGTH = 0.12  # of the arrows that show the coordinate axes, as a fraction of the part's extent


class Group(NamedTuple):
    """A region, a face or an interface: its label, its colour, and its cells' indices or its facets' vertices."""

    label: str
    colour: tuple[float, ...]
    members: Array


def write_part(mesh: Mesh, path: Path) -> None:
    """Draw a mesh's regions and faces into a PNG file. Collective."""
    arrays = gathered_arrays(mesh)
    on_root(mesh.comm, lambda: arrays and part_figure(mesh, arrays).savefig(path, dpi=100))


def part_figure(mesh: Mesh, arrays: MeshArrays) -> Figure:
    """Return a figure with a row of panels for the regions, and one for the faces and the interfaces."""
    interfaces = {f"contact '{each.name}'": arrays.facet_tags[each.tags[0]] for each in mesh_record(mesh).interfaces}
    regions, faces = (
        _groups(
            {
                tags.listed([tag], tags.names_of(mesh, kind)): rows
                for tag, rows in tagged.items()
                if tag < tags.FIRST_INTERNAL
            }
            | more
        )
        for kind, tagged, more in [("cell", arrays.cell_tags, {}), ("facet", arrays.facet_tags, interfaces)]
    )
    dimension = arrays.points.shape[1]
    figure = Figure(figsize=(12, 8.5) if dimension == 3 else (10, 3.5 * dimension), layout="constrained")
    for row, title, groups in zip(figure.subfigures(2), ("regions", "faces"), (regions, faces)):
        panels = np.ravel(row.subplots(1, len(VIEWS) if dimension == 3 else 1))
        draw = _draw_solid if dimension == 3 else _draw_flat
        for number, axes in enumerate(panels):
            draw(axes, arrays, groups, is_cells=groups is regions, view=number)
            axes.set_title(f"{title}{': ' * bool(axes.get_title())}{axes.get_title()}", fontsize=10)
        handles = [Patch(color=group.colour, label=group.label) for group in groups]
        legend = row.legend(
            handles=[*handles, Patch(color=UNTAGGED, label="no tag")],
            loc="outside right center",
            fontsize=8,
            ncols=1 + len(groups) // 20,
        )
        for text in legend.get_texts():
            text.set_parse_math(False)
    return figure


def _groups(members: dict[str, Array]) -> list[Group]:
    shown = list(members.items())[:MAX_GROUPS]
    return [
        Group(label[: 2 * MAX_LABEL_LENGTH], COLOURS[n % len(COLOURS)], rows) for n, (label, rows) in enumerate(shown)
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


def _draw_flat(axes: Any, arrays: MeshArrays, groups: list[Group], *, is_cells: bool, view: int) -> None:
    """Draw the regions or the faces of a 2D mesh, or of a 1D mesh as a strip."""

    def outlines(rows: Array) -> Array:
        corners = arrays.points[rows]
        if corners.shape[2] == 2:
            return corners
        along = np.concatenate([corners, corners[:, ::-1]], axis=1)
        return np.concatenate([along, 0 * along + np.repeat([0, 1], rows.shape[1])[:, None]], axis=2)

    cells = outlines(arrays.cells)
    owners = _owners(groups, len(cells), [group.members for group in groups]) if is_cells else np.full(len(cells), -1)
    colours = _colours(groups, owners)
    axes.add_collection(PolyCollection(cells, facecolors=colours, edgecolors=0.85 * colours, linewidths=0.3))
    places = []
    for index, group in sorted(enumerate(groups), key=lambda item: -len(item[1].members)):
        shown = cells[owners == index] if is_cells else outlines(group.members)
        if not is_cells:
            axes.add_collection(LineCollection(shown, colors=[group.colour], linewidths=3, capstyle="round"))
        places.append((group.label, shown.mean(axis=1)))
    _write_labels(axes, places)
    sides = np.ptp(arrays.points, axis=0)
    is_true_to_scale = len(sides) == 2 and sides.max() < MAX_ASPECT_RATIO * sides.min()
    axes.set(xlabel="x", aspect="equal" if is_true_to_scale else "auto")
    axes.set(ylabel="y") if len(sides) == 2 else axes.set(yticks=[])
    axes.autoscale()


def _draw_solid(axes: Any, arrays: MeshArrays, groups: list[Group], *, is_cells: bool, view: int) -> None:
    """Draw the regions or the faces of a 3D mesh in one of the VIEWS. The second view of the regions is cut open."""
    points, cells = arrays.points, arrays.cells
    towards, title = VIEWS[0 if is_cells else view]
    kept = np.arange(len(cells))
    if is_cells and view:
        kept, title = (
            np.flatnonzero(points[cells, 1].mean(axis=1) >= np.mean([points[:, 1].min(), points[:, 1].max()])),
            "the rear half",
        )
    corners = SIDES[CELL_TYPES[3, cells.shape[1]][0]]
    sides = cells[kept][:, corners].reshape(-1, len(corners[0]))
    _, numbers, counts = distinct_rows(sides)
    facets, behind = sides[counts[numbers] == 1], np.repeat(kept, len(corners))[counts[numbers] == 1]
    if is_cells:
        owners = _owners(groups, len(cells), [group.members for group in groups])[behind]
    else:
        matches = (distinct_rows(np.vstack([group.members, facets])) + (len(group.members),) for group in groups)
        owners = _owners(groups, len(facets), [first[rows[count:]] < count for first, rows, _, count in matches])
    centres, polygons = points[facets].mean(axis=1), points[facets]
    normals = np.cross(polygons[:, 1] - polygons[:, 0], polygons[:, 2] - polygons[:, 0])
    normals *= np.sign((normals * (centres - points[cells[behind]].mean(axis=1))).sum(axis=1, keepdims=True))
    shown = np.flatnonzero(normals @ towards > 0)
    shown = shown[np.argsort(centres[shown] @ towards)]  # the nearest facets are drawn last
    right = np.cross([0, 0, 1], towards) / np.linalg.norm(towards[:2])
    projection = np.column_stack([right, np.cross(towards, right)])
    light = 0.5 + 0.5 * np.abs(normals[shown] @ LIGHT_DIRECTION) / np.linalg.norm(normals[shown], axis=1)
    colours = _colours(groups, owners[shown]) * light[:, None]
    axes.add_collection(
        PolyCollection(
            polygons[shown] @ projection,
            facecolors=colours,
            edgecolors=0.85 * colours,
            linewidths=0.3,
            antialiaseds=False,
        )
    )
    in_sight = shown[_is_in_sight(polygons[shown] @ projection)]
    _write_labels(
        axes, [(g.label, centres[in_sight[owners[in_sight] == n]] @ projection) for n, g in enumerate(groups)]
    )
    origin = (points @ projection).min(axis=0)
    for name, arrow in zip("xyz", AXES_LENGTH * np.ptp(points, axis=0).max() * projection):
        axes.annotate(
            name,
            origin,
            origin + arrow,
            ha="center",
            va="center",
            arrowprops={"arrowstyle": "<-"},
            annotation_clip=False,
        )
    axes.set(aspect="equal", title=title)
    axes.autoscale()
    axes.set_axis_off()


def _is_in_sight(polygons: Array) -> Array:
    """Return whether each polygon's centre is hidden by none of the later ones, which are drawn over it."""
    is_hidden = np.zeros(len(polygons), bool)
    triangles = as_simplices(
        "quad" * (polygons.shape[1] == 4), np.arange(polygons[..., 0].size).reshape(len(polygons), -1)
    )
    for triangle, point, weights in candidate_simplices(polygons.reshape(-1, 2)[triangles], polygons.mean(axis=1)):
        is_hidden[point[(weights.min(axis=1) > 0) & (triangles[triangle, 0] // polygons.shape[1] > point)]] = True
    return ~is_hidden
