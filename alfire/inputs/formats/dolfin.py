"""Read legacy DOLFIN XML meshes, with markers in the same file or in the files that dolfin-convert writes beside it."""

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
MARKER_FILE_SUFFIXES = ("_physical_region", "_facet_region")


def read(path: Path) -> RawMesh:
    """Return the mesh in a DOLFIN XML file, with its cell and facet markers as tags."""
    mesh = parse(path).find("mesh")
    if mesh is None:
        raise InputError("is an XML file, but not a DOLFIN mesh; its markers are found beside the mesh's own file")
    name = mesh.get("celltype")
    if name not in CELLS:
        raise InputError(f"has cells of the type {name}, which is not supported in this format; save it as XDMF")
    kind = CELLS[name]
    raw = RawMesh(_attribute_table(mesh.iter("vertex"), "xyz"[: int(mesh.get("dim"))]))
    # DOLFIN sorts each cell's vertices, and its facet i lies opposite the vertex i.
    cells = np.sort(_attribute_table(mesh.iter(name), [f"v{i}" for i in range(KINDS[kind][1])]).astype(int), axis=1)
    raw.add(kind, cells)
    stem, dot, ending = path.name.rpartition(".xml")
    marker_files = [
        path.with_name(stem + part + end) for part in MARKER_FILE_SUFFIXES for end in dict.fromkeys([dot + ending, dot])
    ]
    for root in [mesh, *(parse(other) for other in marker_files if stem and other.is_file())]:
        for markers in root.iter("mesh_value_collection", "mesh_function", "meshfunction"):
            if markers.find("mesh_value_collection") is None:
                _add_markers(raw, kind, cells, markers)
    return raw


def _attribute_table(elements: Any, names: Any) -> Array:
    """Return the attributes `names` of XML elements as an array, with the rows sorted by the attribute "index"."""
    table = np.array([[element.get("index"), *map(element.get, names)] for element in elements], float)
    return table[np.argsort(table[:, 0]), 1:]


def _add_markers(raw: RawMesh, kind: str, cells: Array, markers: Any) -> None:
    """Add a mesh function or a mesh value collection to `raw` as tags, if it has integers on cells or facets."""
    cell_dimension, dimension = KINDS[kind][0], int(markers.get("dim"))
    if dimension < cell_dimension - 1 or markers.get("type") not in ("uint", "int", "size_t"):
        raw.notices.append(f"its markers of dimension {dimension} and type {markers.get('type')} cannot be tags")
    if dimension < cell_dimension - 1 or markers.get("type") not in ("uint", "int", "size_t") or not len(markers):
        return
    facets = np.stack([np.delete(cells, corner, axis=1) for corner in range(cell_dimension + 1)], axis=1)
    if markers.tag == "mesh_value_collection":
        cell, local, values = np.array(
            [[m.get(key) for key in ("cell_index", "local_entity", "value")] for m in markers], float
        ).T
        # In 1D the entities below the cells are the vertices themselves.
        marked = (
            cells[cell.astype(int)]
            if dimension == cell_dimension
            else facets[cell.astype(int), (local if cell_dimension > 1 else 1 - local).astype(int)]
        )
    else:
        values = _attribute_table(markers, ["value"]).ravel()
        marked = (
            cells
            if dimension == cell_dimension
            else _facets_in_dolfin_order(raw, facets.reshape(-1, cell_dimension), values)
        )
    tags = np.where(values > GREATEST_TAG, NO_TAG, values).astype(int)
    raw.add(kind if dimension == cell_dimension else SIDE_KINDS[cell_dimension], marked, tags)


def _facets_in_dolfin_order(raw: RawMesh, facets: Array, values: Array) -> Array:
    """Return the distinct facets in the order of DOLFIN's numbering, to which the marker `values` refer.

    Some releases number facets in sorted order, and others in order of appearance. Nearly all interior facets have one
    value, so the order is taken that puts more of the other values on the boundary.
    """
    first, _, counts = distinct_rows(facets)
    if len(first) != len(values):
        raise InputError(f"has {len(first)} facets, but its facet markers are for {len(values)}")
    is_commonest = values == np.unique(values)[np.unique(values, return_counts=True)[1].argmax()]
    orders = [np.arange(len(first)), np.argsort(first)]
    marked_on_boundary = [(counts[order] == 1)[~is_commonest].sum() for order in orders]
    if 2 * max(marked_on_boundary) < (~is_commonest).sum() and facets.shape[1] > 1:
        raw.notices.append(
            "most of its marked facets lie inside; check them, since the file does not say how it counts"
        )
    return facets[first[orders[int(np.argmax(marked_on_boundary)) if facets.shape[1] > 1 else 0]]]
