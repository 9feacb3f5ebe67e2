"""Extract one scalar field of a VTK or XDMF file as samples on simplices."""

from typing import Any

import numpy as np

from alfire.inputs.data.numbers import without_marks
from alfire.inputs.data.samples import Samples, triangulated_samples
from alfire.inputs.formats.grids import Grid, Grids
from alfire.mesh.cell_kinds import KINDS
from alfire.mesh.frames import frame_of
from alfire.mesh.simplices import as_simplices
from alfire.support.errors import InputError, suggestion
from alfire.support.parallel import Array

MASK = "vtkValidPointMask"  # ParaView sets this array to 0 where it has resampled outside the data


def samples_of(content: Grids, dimension: int, field: str | None, notices: list[str], missing: Any = None) -> Samples:
    """Return a field as Samples for a mesh of `dimension`. Without a `field`, the file must have only one.

    Cells are split into simplices, and those with a missing value are left out. A point cloud is triangulated.
    `missing` is as for `without_marks`.
    """
    name = _choose_field(content.grids, field)
    by_cell = not any(name in grid.point_fields for grid in content.grids)
    grids = [grid for grid in content.grids if name in (grid.cell_fields if by_cell else grid.point_fields)]
    data_dimension = max(grid.dimension for grid in grids)
    if data_dimension != dimension and (data_dimension or by_cell):
        raise InputError(f"holds {data_dimension}D data, but the mesh is {dimension}D")
    grids = [grid for grid in grids if grid.dimension == data_dimension]
    points = np.concatenate([np.pad(grid.points, ((0, 0), (0, 3 - grid.points.shape[1]))) for grid in grids])
    frame = frame_of(points, dimension)
    notices += content.notices + frame.notices
    points, starts = frame.flatten(points), np.cumsum([0, *(len(grid.points) for grid in grids)])
    values, simplices = [], []
    for grid, start in zip(grids, starts):
        grid_values = _scalar_values(grid, name, by_cell)
        values += [] if by_cell else [grid_values]
        for (kind, nodes), part in zip(grid.blocks, grid.by_block(grid_values)):
            if data_dimension and KINDS[kind][0] == data_dimension and len(nodes):
                simplices.append(start + as_simplices(kind, nodes[:, : KINDS[kind][1]]))
                values += [np.repeat(part, len(simplices[-1]) // len(nodes))] if by_cell else []
    all_values = without_marks(np.concatenate(values), missing, notices)
    known = ~np.isnan(all_values)
    if not data_dimension:
        _report_missing(name, known, notices)
        return triangulated_samples(points[known], all_values[known])
    cells = np.concatenate(simplices)
    kept = known if by_cell else known[cells].all(axis=1)
    _report_missing(name, kept, notices)
    return Samples(points, cells[kept], all_values[kept] if by_cell else all_values, by_cell)


def _choose_field(grids: list[Grid], field: str | None) -> str:
    """Return the name in the file that matches `field`, in any case, or by default that of the only usable field."""
    all_fields = {name: values for grid in grids for name, values in (grid.cell_fields | grid.point_fields).items()}
    names = [name for name in all_fields if not name.startswith(("gmsh:", "vtk"))]
    if field is None:
        chosen = [name for name in names if not isinstance(all_fields[name], str)] or names
    else:
        chosen = [field] if field in all_fields else [name for name in names if name.casefold() == field.casefold()]
    if len(chosen) != 1:
        complaint = (
            "say with `field` which field to use"
            if field is None
            else f"has no field '{field}'{suggestion(field, names)}"
        )
        raise InputError(f"{complaint}; its fields: {', '.join(names) or 'none'}")
    return chosen[0]


def _scalar_values(grid: Grid, name: str, by_cell: bool) -> Array:
    """Return the values of a scalar field on one grid, with NaN where a value is missing or masked."""
    values = (grid.cell_fields if by_cell else grid.point_fields)[name]
    if isinstance(values, str):
        raise InputError(f"the field '{name}' {values}")
    if values.size != len(values):
        raise InputError(f"the field '{name}' has {values.size // len(values)} components, not one")
    if np.isinf(values).any():
        raise InputError(f"the field '{name}' holds infinity")
    valid = 1 if by_cell else np.ravel(grid.point_fields.get(MASK, 1))
    return np.where(valid, values.ravel().astype(float), np.nan)


def _report_missing(name: str, known: Array, notices: list[str]) -> None:
    """Add a notice if some values are not `known`, and raise an InputError if none is."""
    if not known.any():
        raise InputError(f"the field '{name}' holds NaN everywhere")
    if not known.all():
        notices.append(
            f"the field '{name}' has no value (NaN) in {1 - known.mean():.2%} of the data, which was left out"
        )
