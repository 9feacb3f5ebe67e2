"""`Body`, a shape of a drawing as the user states it, and its validation."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from alfire.inputs.geometry.request import Shape
from alfire.statement.settings import check_range
from alfire.support.errors import InputError, under_key
from alfire.support.parallel import Array

KINDS = ("box", "cylinder", "ball", "polygon")
MAX_POLYGON_VERTICES = 5000  # each pair of edges is tested for a crossing


@dataclass(frozen=True, eq=False)
class Body:
    """One shape of a drawing, for `mesh_geometry`. Give one of `box`, `cylinder`, `ball` and `polygon`.

    Attributes:
        name: the name of its region, or of its wall if it is a hole. Bodies with the same name share that.
        box: a pair (least, greatest) for each of 1, 2 or 3 axes.
        cylinder: in 3D, a dict with the ends `at` and `to` of its axis, and its `radius`.
        ball: a dict with its centre `at` and its `radius`. In 2D it is a disc.
        polygon: in 2D, its vertices in order.
        hole: whether it is cut away from the earlier bodies.
    """

    name: str | None = None
    _: KW_ONLY
    box: Sequence[Sequence[float]] | None = None
    cylinder: Mapping[str, Any] | None = None
    ball: Mapping[str, Any] | None = None
    polygon: Sequence[Sequence[float]] | None = None
    hole: bool = False

    def shape(self, number: int) -> Shape:
        """Return the body for the mesher, or raise an InputError with its key. `number` counts the bodies from 1."""
        key, given = f"body[{number}]", [kind for kind in KINDS if getattr(self, kind) is not None]
        if len(given) != 1:
            raise InputError(f"{key}: needs one of {', '.join(f'`{kind}`' for kind in KINDS)}")
        if not isinstance(self.name, str | None) or self.name == "all":
            raise InputError(f"{key}.name: must be a text, other than 'all'")
        (kind,) = given
        with under_key(f"{key}.{kind}"):
            points, radius = {"box": _box, "cylinder": _cylinder, "ball": _ball, "polygon": _polygon}[kind](
                getattr(self, kind)
            )
        return Shape(key, kind, points.tolist(), radius, self.name or f"body {number}", bool(self.hole))


def _table(values: Any, form: str, rows: range, columns: range) -> Array:
    """Return finite numbers as an array with allowed counts of rows and columns, or raise an InputError with `form`."""
    try:
        table = np.array(values, float)
    except (TypeError, ValueError):
        table = np.zeros(0)
    if table.ndim != 2 or len(table) not in rows or table.shape[1] not in columns or not np.isfinite(table).all():
        raise InputError(f"must be {form}")
    return table


def _round_shape(values: Any, ends: list[str], dimensions: range, form: str) -> tuple[Array, float]:
    """Return the points `ends` and the radius of a cylinder or a ball."""
    if not isinstance(values, Mapping) or set(values) != {*ends, "radius"}:
        raise InputError(f"must be {form}")
    points = _table([values[end] for end in ends], form, range(1, 3), dimensions)
    with under_key("has no volume: radius"):
        return points, check_range(values["radius"], 0)


def _box(values: Any) -> tuple[Array, float]:
    pairs = _table(values, "a pair [least, greatest] for each axis, such as [[0, 2], [0, 1]]", range(1, 4), range(2, 3))
    for axis, (least, greatest) in zip("xyz", pairs):
        if not least < greatest:
            raise InputError(f"has no volume: {axis} runs from {least:g} to {greatest:g}")
    return pairs.T, 0.0


def _ball(values: Any) -> tuple[Array, float]:
    return _round_shape(values, ["at"], range(1, 4), "a centre and a radius, such as { at = [0, 0], radius = 1 }")


def _cylinder(values: Any) -> tuple[Array, float]:
    form = "in 3D, such as { at = [0, 0, 0], to = [0, 0, 2], radius = 1 }; a disc is a `ball`"
    ends, radius = _round_shape(values, ["at", "to"], range(3, 4), form)
    if (ends[0] == ends[1]).all():
        raise InputError("has no volume: `at` and `to` are the same point")
    return ends, radius


def _polygon(values: Any) -> tuple[Array, float]:
    form = f"from 3 to {MAX_POLYGON_VERTICES} points in 2D, such as [[0, 0], [1, 0], [0, 1]]"
    points = _table(values, form, range(3, MAX_POLYGON_VERTICES + 1), range(2, 3))
    points = points[(points != np.roll(points, 1, axis=0)).any(axis=1)]  # the first point may be repeated at the end
    starts = (points - points[:1]) @ [1, 1j]
    edges = np.roll(starts, -1) - starts
    sides = np.sign((edges.conj()[:, None] * (starts - starts[:, None])).imag)  # of each edge, on which each start lies
    separates = sides * np.roll(sides, -1, axis=1) < 0
    for first, second in np.argwhere(separates & separates.T)[:1]:
        raise InputError(
            f"crosses itself, at the edges that begin at {points[first].tolist()} and {points[second].tolist()}"
        )
    if not (starts.conj() * edges).imag.sum():
        raise InputError("has no volume: its points lie on a line")
    return points, 0.0
