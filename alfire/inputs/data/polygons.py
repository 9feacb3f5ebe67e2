"""Read the polygons of a GeoJSON file as a region, through Shapely."""

from pathlib import Path
from typing import Any

import numpy as np

from alfire.inputs.data.table_formats import MAX_BYTES, features_of
from alfire.inputs.formats.reading import reporting_read_errors
from alfire.inputs.text import read_text
from alfire.support.errors import InputError
from alfire.support.wording import listed

MAX_CORNERS = 60  # each adds up to three comparisons to the condition, and so to the kernels that integrate over it


def polygon_condition(path: Path, name: str | None) -> str:
    """Return the expression of a condition that holds in a file's polygons, or in those whose property is `name`."""
    text = read_text(path, MAX_BYTES)
    with reporting_read_errors(path):
        import shapely

        features = [f for f in features_of(text) if (f["geometry"] or {}).get("type") in ("Polygon", "MultiPolygon")]
        names = [next((str(v) for k, v in f["properties"].items() if k.lower() == "name"), "") for f in features]
        shapes = [shapely.geometry.shape(f["geometry"]) for f, own in zip(features, names) if name in (None, own)]
        if not shapes:
            known = f"; it has {listed(list(map(repr, filter(None, names))))}" * any(names)
            raise InputError(f"has no polygon{f' named {name!r}' * bool(name)}{known}")
        for shape in (shape for shape in shapes if not shape.is_valid):
            raise InputError(f"has a polygon that is not valid: {shapely.is_valid_reason(shape)}")
        region = shapely.union_all(shapely.force_2d(shapes)).simplify(0)
        if (corners := len(np.unique(shapely.get_coordinates(region), axis=0))) > MAX_CORNERS:
            raise InputError(
                f"has {corners} corners, and the limit is {MAX_CORNERS}; simplify it, or tag a mesh's cells"
            )
        is_convex = region.equals(region.convex_hull)
        parts = [region.convex_hull] if is_convex else shapely.constrained_delaunay_triangles(region).geoms
        return " or ".join(f"({_inside(shapely.orient_polygons(part))})" for part in parts)


def _inside(polygon: Any) -> str:
    """Return the condition that a point lies to the left of each side of a convex polygon."""
    corners = list(polygon.exterior.coords)
    return " and ".join(
        f"{bx - ax!r} * (y - {ay!r}) >= {by - ay!r} * (x - {ax!r})" for (ax, ay), (bx, by) in zip(corners, corners[1:])
    )
