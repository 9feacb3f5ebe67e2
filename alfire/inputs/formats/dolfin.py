"""The XML meshes of old DOLFIN, with their markers: inside the file, or beside it as dolfin-convert leaves them."""

from pathlib import Path
from typing import Any

import numpy as np

from alfire.inputs.formats.grids import GREATEST_TAG
from alfire.inputs.formats.markup import parse
from alfire.inputs.formats.raw import NO_TAG, RawMesh
from alfire.mesh.cell_kinds import KINDS, SIDE_KINDS, distinct_rows
from alfire.support.errors import InputError
from alfire.support.parallel import Array

CELLS = {"interval": "line", "triangle": "triangle", "tetrahedron": "tetra"}
COMPANIONS = ("_physical_region", "_facet_region")


def read(path: Path) -> RawMesh:
    mesh = parse(path).find("mesh")
    if mesh is None:
        raise InputError("is an XML file, but not a DOLFIN mesh; its markers are found beside the mesh's own file")
    name = mesh.get("celltype")
    if name not in CELLS:
        raise InputError(f"has cells of the type {name}, which is not supported in this format; save it as XDMF")
    kind = CELLS[name]
    raw = RawMesh(_table(mesh.iter("vertex"), "xyz"[: int(mesh.get("dim"))]))
    # DOLFIN sorts each cell's vertices, and its facet i lies opposite the vertex i.
    cells = np.sort(_table(mesh.iter(name), [f"v{i}" for i in range(KINDS[kind][1])]).astype(int), axis=1)
    raw.add(kind, cells)
    stem, dot, ending = path.name.rpartition(".xml")
    beside = [path.with_name(stem + part + end) for part in COMPANIONS for end in dict.fromkeys([dot + ending, dot])]
    for root in [mesh, *(parse(other) for other in beside if stem and other.is_file())]:
        for markers in root.iter("mesh_value_collection", "mesh_function", "meshfunction"):
            if markers.find("mesh_value_collection") is None:
                _mark(raw, kind, cells, markers)
    return raw


def _table(elements: Any, names: Any) -> Array:
    """Those attributes of each element, in the order of its index."""
    table = np.array([[element.get("index"), *map(element.get, names)] for element in elements], float)
    return table[np.argsort(table[:, 0]), 1:]


def _mark(raw: RawMesh, kind: str, cells: Array, markers: Any) -> None:
    top, dimension = KINDS[kind][0], int(markers.get("dim"))
    if dimension < top - 1 or markers.get("type") not in ("uint", "int", "size_t"):
        raw.notices.append(f"its markers of dimension {dimension} and type {markers.get('type')} cannot be tags")
    if dimension < top - 1 or markers.get("type") not in ("uint", "int", "size_t") or not len(markers):
        return
    facets = np.stack([np.delete(cells, corner, axis=1) for corner in range(top + 1)], axis=1)
    if markers.tag == "mesh_value_collection":
        cell, local, values = np.array(
            [[m.get(key) for key in ("cell_index", "local_entity", "value")] for m in markers], float
        ).T
        # In 1D the entities below the cells are the vertices themselves.
        marked = (
            cells[cell.astype(int)]
            if dimension == top
            else facets[cell.astype(int), (local if top > 1 else 1 - local).astype(int)]
        )
    else:
        values = _table(markers, ["value"]).ravel()
        marked = cells if dimension == top else _numbered(raw, facets.reshape(-1, top), values)
    tags = np.where(values > GREATEST_TAG, NO_TAG, values).astype(int)
    raw.add(kind if dimension == top else SIDE_KINDS[top], marked, tags)


def _numbered(raw: RawMesh, facets: Array, values: Array) -> Array:
    """The facets in the order of DOLFIN's numbers. Some releases sort them, and others count them as they come.

    In the right order the inner facets nearly all have one value, and that tells the two apart.
    """
    first, _, counts = distinct_rows(facets)
    if len(first) != len(values):
        raise InputError(f"has {len(first)} facets, but its facet markers are for {len(values)}")
    usual = values == np.unique(values)[np.unique(values, return_counts=True)[1].argmax()]
    orders = [np.arange(len(first)), np.argsort(first)]
    outside = [(counts[order] == 1)[~usual].sum() for order in orders]
    if 2 * max(outside) < (~usual).sum() and facets.shape[1] > 1:
        raw.notices.append(
            "most of its marked facets lie inside; check them, since the file does not say how it counts"
        )
    return facets[first[orders[int(np.argmax(outside)) if facets.shape[1] > 1 else 0]]]
