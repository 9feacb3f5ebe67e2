"""Divides the facet tags of an undistributed mesh into disjoint pieces, where they overlap. See `mesh/tags.py`."""

import numpy as np

from alfire.inputs.meshes.interfaces import COVERED
from alfire.inputs.meshes.repair import CleanMesh
from alfire.mesh.cell_kinds import distinct_rows
from alfire.mesh.tags import FIRST_INTERNAL

FIRST_PIECE = FIRST_INTERNAL + 10**6  # this leaves room for the tags of interfaces


def divide_tags(mesh: CleanMesh) -> tuple[dict[int, tuple[int, ...]], tuple[int, ...]]:
    """Give each piece of overlapping tags an internal tag. Return the `pieces` and the `rims` of a `MeshRecord`.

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
    labels = FIRST_PIECE + np.unique(labels, return_inverse=True)[1]
    pieces = {tag: set(labels[facets].tolist()) for tag, facets in members.items() if (tag_counts[facets] > 1).any()}
    mesh.facet_tags |= {piece: rows[first[labels == piece]] for piece in sorted(set().union(*pieces.values()))}
    covered, of_sides = pieces.get(COVERED, set()), {tag for interface in mesh.interfaces for tag in interface.tags}
    rims = set().union(*(pieces[tag] for tag in of_sides)) - covered
    exposed = {tag: parts if tag in of_sides else parts - covered or parts for tag, parts in pieces.items()}
    return {tag: tuple(sorted(parts)) for tag, parts in exposed.items()}, tuple(sorted(rims))
