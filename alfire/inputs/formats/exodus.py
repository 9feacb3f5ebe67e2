"""Read Exodus II meshes through netCDF. Element blocks become cell tags; side sets and node sets become facet tags."""

import math
import re
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from alfire.inputs.formats.declared_sizes import require_plausible
from alfire.inputs.formats.raw import NodeSet, RawMesh, group_by_value
from alfire.inputs.text import decode
from alfire.mesh.cell_kinds import KINDS, SIDE_KINDS, SIDES, distinct_rows, sides_of
from alfire.support.errors import InputError
from alfire.support.parallel import Array

# The cell kind for the first three letters of an element type, which are all that Exodus itself reads.
NAMES = {
    **dict.fromkeys(("SPH", "CIR", "POI"), "vertex"),
    **dict.fromkeys(("BAR", "BEA", "TRU", "EDG", "ROD", "LIN"), "line"),
    **{"TRI": "triangle", "QUA": "quad", "TET": "tetra", "HEX": "hexahedron", "WED": "wedge", "PYR": "pyramid"},
}
SHELLS = {2: "line", 3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}  # by number of nodes
SHELL_FACES = 2  # Exodus numbers a shell's two faces before its edges


def read(path: Path) -> RawMesh:
    """Return the mesh in an Exodus file. A block of facets is renumbered if a side set has its number."""
    # Given only the path, HDF5 would lock a netCDF-4 file, and some network file systems have no locks.
    with netCDF4.Dataset(path, memory=path.read_bytes()) as file:
        file.set_auto_mask(False)
        file.set_auto_chartostring(False)
        variables = file.variables
        for name in filter(re.compile("coord|connect|elem_ss|side_ss|node_ns").match, variables):
            require_plausible(
                path, math.prod(variables[name].shape), "numbers", compressed=file.data_model.startswith("NETCDF4")
            )
        if "coord" not in variables and "coordx" not in variables:
            raise InputError("is a netCDF file without Exodus's coordinates")
        axes = (
            variables["coord"][:]
            if "coord" in variables
            else [variables[f"coord{x}"][:] for x in "xyz" if f"coord{x}" in variables]
        )
        raw = RawMesh(np.array(axes, float).T)
        blocks = [
            (tag, name, *_read_block(variables[f"connect{n}"], len(axes)))
            for n, tag, name in _list_entities(variables, "eb", "connect")
        ]
        side_sets = [
            (tag, name, variables[f"elem_ss{n}"][:].astype(int) - 1, variables[f"side_ss{n}"][:].astype(int) - 1)
            for n, tag, name in _list_entities(variables, "ss", "elem_ss")
        ]
        for n, tag, name in _list_entities(variables, "ns", "node_ns"):
            raw.node_sets.append(NodeSet(name, tag, variables[f"node_ns{n}"][:].astype(int) - 1))
        if any(
            name.startswith(("ebconn", "fbconn", "elem_es", "elem_els", "edge_es", "face_fs")) for name in variables
        ):
            raw.notices.append("its edge, face and element sets were not read; use blocks, side sets and node sets")
    dimension = max((KINDS[kind][0] for _, _, kind, _, _ in blocks), default=0)
    taken = {tag for tag, *_ in side_sets}
    for tag, name, kind, nodes, _ in blocks:
        if KINDS[kind][0] == dimension - 1 and tag in taken:
            number, tag = tag, max(taken | {other for other, *_ in blocks}) + 1
            taken.add(tag)
            raw.notices.append(f"the block {number} has the facet tag {tag}, since a side set has its number")
        raw.add(kind, nodes, tag)
        raw.names.setdefault(KINDS[kind][0], {}).update({name: tag} if name else {})
    _add_side_sets(raw, [block[2:] for block in blocks], side_sets, dimension)
    return raw


def _list_entities(variables: Any, prefix: str, content: str) -> list[tuple[int, int, str]]:
    """Return the position (from 1), the ID and the name of each block or set that is not empty.

    `prefix` is "eb" for element blocks, "ss" for side sets or "ns" for node sets. `content` is the name of the netCDF
    variables with the members, without the position.
    """
    positions = sorted(int(match[1]) for name in variables if (match := re.fullmatch(rf"{content}(\d+)", name)))
    tags, names = (variables[name][:] if name in variables else None for name in (f"{prefix}_prop1", f"{prefix}_names"))
    return [
        (
            n,
            n if tags is None else int(tags[n - 1]),
            "" if names is None else decode(names[n - 1].tobytes().split(b"\0")[0]).strip(),
        )
        for n in positions
    ]


def _read_block(variable: Any, axes: int) -> tuple[str, Array, bool]:
    """Return a block's cell kind, its node indices from 0, and whether its sides are numbered as a shell's.

    `axes` is the number of coordinates in the file.
    """
    name = variable.elem_type.upper().strip("\0 ")
    kind = SHELLS.get(variable.shape[-1]) if name.startswith("SHE") else NAMES.get(name[:3])
    if kind is None or variable.ndim != 2:
        raise InputError(
            f"has elements of the type {name}, which is not supported; mesh it with simplices or hexahedra"
        )
    return (
        kind,
        variable[:].astype(int) - 1,
        KINDS[kind][0] == 2 and ("SHELL" in name or (kind == "triangle" and axes == 3)),
    )


def _add_side_sets(
    raw: RawMesh, blocks: list[tuple[str, Array, bool]], sets: list[tuple[int, str, Array, Array]], dimension: int
) -> None:
    """Add the side sets to `raw` as tagged facets.

    `blocks` holds the results of `_read_block`. Each set has a tag, a name, and element and side indices from 0.
    """
    starts = np.cumsum([0, *(len(nodes) for _, nodes, _ in blocks)])
    # For each set and block: the tag, the name, the block, and its elements and their sides.
    parts = [
        (tag, name, blocks[block], elements[rows] - starts[block], sides[rows])
        for tag, name, elements, sides in sets
        for block, rows in group_by_value(np.searchsorted(starts, elements, side="right") - 1)
    ]
    edges_only = dimension == 2 and _counts_edges_from_one(raw, [part[2:] for part in parts if part[2][2]])
    if edges_only:
        raw.notices.append("its side sets count the edges from 1, though Exodus counts a shell's two faces first")
    for tag, name, (kind, nodes, shell), elements, sides in parts:
        raw.names.setdefault(dimension - 1, {}).update({name: tag} if name else {})
        for side, rows in group_by_value(sides - SHELL_FACES * (shell and not edges_only)):
            cells = nodes[elements[rows]]
            if side >= len(SIDES[kind]) or side < -SHELL_FACES * shell:
                raise InputError(f"its side set {tag} names a side that a {kind} does not have")
            if side >= 0:
                raw.add(SIDE_KINDS[len(SIDES[kind][side])], cells[:, SIDES[kind][side]], tag)
            elif dimension == 3:
                raw.add(kind, cells, tag)
            elif (
                text := f"the side set {tag} holds faces of shells, and only their edges can carry a condition"
            ) not in raw.notices:
                raw.notices.append(text)
                raw.remarks |= dict.fromkeys([str(tag), name or str(tag)], text)


def _counts_edges_from_one(raw: RawMesh, parts: list[tuple[tuple[str, Array, bool], Array, Array]]) -> bool:
    """Return whether the side sets number a shell's edges from 1, as some writers do, and not from 3.

    That is assumed if all sides lie on the boundary under this numbering, but not under the standard one. Each of
    `parts` holds a result of `_read_block`, and the element and side indices that one side set has in that block.
    """
    if not parts or any(sides.max() >= len(SIDES[kind]) for (kind, _, _), _, sides in parts):
        return False
    edges = np.concatenate([side for g in raw.groups if KINDS[g.kind][0] == 2 for side in sides_of(g.kind, g.cells)])
    first, _, counts = distinct_rows(edges)
    boundary = set(map(frozenset, edges[first[counts == 1]].tolist()))

    def on_boundary(skipped: int) -> bool:
        return all(
            side >= skipped and frozenset(nodes[element, SIDES[kind][side - skipped]].tolist()) in boundary
            for (kind, nodes, _), elements, sides in parts
            for element, side in zip(elements, sides)
        )

    return on_boundary(0) and not on_boundary(SHELL_FACES)
