"""One field of a VTK or XDMF file."""

import numpy as np

from alfire.inputs.data.samples import Samples, scattered
from alfire.inputs.formats.grids import Grid, Grids
from alfire.mesh.cell_kinds import KINDS
from alfire.mesh.frames import frame_of
from alfire.mesh.simplices import as_simplices
from alfire.support.errors import InputError, suggestion
from alfire.support.parallel import Array

MASK = "vtkValidPointMask"  # ParaView's, where it has resampled beyond the data


def samples_of(content: Grids, dimension: int, field: str | None, notices: list[str]) -> Samples:
    name = _choose(content.grids, field)
    by_cell = not any(name in grid.point_fields for grid in content.grids)
    grids = [grid for grid in content.grids if name in (grid.cell_fields if by_cell else grid.point_fields)]
    top = max(grid.dimension for grid in grids)
    if top != dimension and (top or by_cell):
        raise InputError(f"holds {top}D data, but the mesh is {dimension}D")
    grids = [grid for grid in grids if grid.dimension == top]
    points = np.concatenate([np.pad(grid.points, ((0, 0), (0, 3 - grid.points.shape[1]))) for grid in grids])
    frame = frame_of(points, dimension)
    notices += content.notices + frame.notices
    points, starts = frame.flatten(points), np.cumsum([0, *(len(grid.points) for grid in grids)])
    values, simplices = [], []
    for grid, start in zip(grids, starts):
        own = _values(grid, name, by_cell)
        values += [] if by_cell else [own]
        for (kind, nodes), part in zip(grid.blocks, grid.by_block(own)):
            if top and KINDS[kind][0] == top and len(nodes):
                simplices.append(start + as_simplices(kind, nodes[:, : KINDS[kind][1]]))
                values += [np.repeat(part, len(simplices[-1]) // len(nodes))] if by_cell else []
    numbers = np.concatenate(values)
    known = ~np.isnan(numbers)
    if not top:
        _tell(name, known, notices)
        return scattered(points[known], numbers[known])
    cells = np.concatenate(simplices)
    kept = known if by_cell else known[cells].all(axis=1)
    _tell(name, kept, notices)
    return Samples(points, cells[kept], numbers[kept] if by_cell else numbers, by_cell)


def _choose(grids: list[Grid], field: str | None) -> str:
    every = {name: values for grid in grids for name, values in (grid.cell_fields | grid.point_fields).items()}
    names = [name for name in every if not name.startswith(("gmsh:", "vtk"))]
    if field is None:
        chosen = [name for name in names if not isinstance(every[name], str)] or names
    else:
        chosen = [field] if field in every else [name for name in names if name.casefold() == field.casefold()]
    if len(chosen) != 1:
        asked = (
            "say with `field` which field to use"
            if field is None
            else f"has no field '{field}'{suggestion(field, names)}"
        )
        raise InputError(f"{asked}; its fields: {', '.join(names) or 'none'}")
    return chosen[0]


def _values(grid: Grid, name: str, by_cell: bool) -> Array:
    """NaN where there is no value."""
    values = (grid.cell_fields if by_cell else grid.point_fields)[name]
    if isinstance(values, str):
        raise InputError(f"the field '{name}' {values}")
    if values.size != len(values):
        raise InputError(f"the field '{name}' has {values.size // len(values)} components, not one")
    if np.isinf(values).any():
        raise InputError(f"the field '{name}' holds infinity")
    valid = 1 if by_cell else np.ravel(grid.point_fields.get(MASK, 1))
    return np.where(valid, values.ravel().astype(float), np.nan)


def _tell(name: str, known: Array, notices: list[str]) -> None:
    if not known.any():
        raise InputError(f"the field '{name}' holds NaN everywhere")
    if not known.all():
        notices.append(
            f"the field '{name}' has no value (NaN) in {1 - known.mean():.2%} of the data, which was left out"
        )
