"""Divides the facet tags of an undistributed mesh into disjoint subtags, where they overlap. See `mesh/tags.py`."""

import numpy as np

from alfire.inputs.meshes.repair import CleanMesh
from alfire.mesh.cell_kinds import SIDE_KINDS, distinct_rows
from alfire.mesh.overlaps import measures
from alfire.mesh.simplices import as_simplices
from alfire.mesh.tags import COVERED, FIRST_SUBTAG


def divide_tags(mesh: CleanMesh) -> tuple[dict[int, tuple[int, ...]], tuple[int, ...]]:
    """Add the subtags of overlapping tags to a mesh. Return the `subtags` and `partly_covered` of its `MeshRecord`.

    A tag loses the facets that an interface covers, unless it has no others. So a film acts only where the part is
    exposed, and a tag on the interface itself can still carry a probe or a heater.
    """
    if not mesh.facet_tags:
        return {}, ()
    rows = np.concatenate(list(mesh.facet_tags.values()))
    first, numbers, _ = distinct_rows(rows)
    members = dict(zip(mesh.facet_tags, np.split(numbers, np.cumsum(list(map(len, mesh.facet_tags.values()))))))
    labels, tag_counts = np.zeros((2, len(first)), int)  # facets have the same label if they have the same tags
    for tag in sorted(members):
        facets = np.unique(members[tag])
        labels[facets] = labels.max() + 1 + np.unique(labels[facets], return_inverse=True)[1]
        tag_counts[facets] += 1
    labels = FIRST_SUBTAG + np.unique(labels, return_inverse=True)[1]

    def area(tag: int) -> float:
        return measures(mesh.points[as_simplices(SIDE_KINDS[rows.shape[1]], mesh.facet_tags[tag])]).sum()

    overlapping = sorted((tag for tag in members if (tag_counts[members[tag]] > 1).any()), key=area, reverse=True)
    subtags = {tag: set(labels[members[tag]].tolist()) for tag in overlapping}
    mesh.facet_tags |= {subtag: rows[first[labels == subtag]] for subtag in sorted(set().union(*subtags.values()))}
    covered, of_sides = subtags.get(COVERED, set()), {tag for interface in mesh.interfaces for tag in interface.tags}
    partly_covered = set().union(*(subtags[tag] for tag in of_sides)) - covered
    exposed = {tag: parts if tag in of_sides else parts - covered or parts for tag, parts in subtags.items()}
    return {tag: tuple(sorted(parts)) for tag, parts in exposed.items()}, tuple(sorted(partly_covered))
