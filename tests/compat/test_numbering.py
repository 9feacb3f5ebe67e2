"""The quick numbering of a mesh gives what Firedrake's own passes give."""

import numpy as np
import pytest
from firedrake.cython import dmcommon
from helpers import ROOT, WORLD

import alfire
from alfire.compat.numbering import CLASSES
from alfire.mesh import shapes

MESHES = {
    "disk": lambda: shapes.disk(1.0, 4, WORLD),
    "box": lambda: shapes.box([[0, 1]] * 3, 3, WORLD, overlap=True),
    "fewer cells than ranks": lambda: shapes.box([[0, 1]] * 2, 1, WORLD),
    "file": lambda: alfire.read_mesh(ROOT / "meshes" / "bracket.msh"),
    "refined file": lambda: alfire.read_mesh(ROOT / "meshes" / "plate.msh", refine=1),
}


def members(plex, label):
    return set(plex.getStratumIS(label, 1).indices) if plex.getStratumSize(label, 1) else set()


@pytest.mark.everywhere
@pytest.mark.parametrize("name", MESHES)
def test_firedrake_would_find_the_same(name):
    mesh = MESHES[name]().topology
    plex, d = mesh.topology_dm, mesh.cell_dimension()
    vertices = mesh._vertex_numbering.createGlobalSection(plex.getPointSF())
    counts = np.array([[3, 3, 1], [4, 6, 4, 1]][d - 2], np.int32)
    assert (mesh.cell_closure == dmcommon.closure_ordering(plex, vertices, mesh._cell_numbering, counts)).all()
    assert (mesh.entity_orientations == dmcommon.entity_orientations(mesh, mesh.cell_closure)).all()
    assert (mesh._entity_classes == dmcommon.get_entity_classes(plex)).all()

    facets, labels = set(range(*plex.getHeightStratum(1))), [*CLASSES, "exterior_facets", "interior_facets"]
    mine = [members(plex, label) for label in labels]
    for label in CLASSES:
        plex.removeLabel(label)
    for work in (dmcommon.mark_entity_classes, dmcommon.label_facets, dmcommon.complete_facet_labels):
        work(plex)
    theirs = [members(plex, label) for label in labels]
    assert mine == [*theirs[:-1], theirs[-1] & facets]
    parts = np.split(mesh._dm_renumbering.indices, np.cumsum([len(points) for points in mine[:2]]))
    assert list(map(set, parts)) == mine[:3]
