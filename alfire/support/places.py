"""Points as text."""

from collections.abc import Sequence

import numpy as np

DIGITS = 4  # of a coordinate, counted from the first of the mesh's extent


def place_text(point: Sequence[float] | np.ndarray, extent: float, digits: int = DIGITS) -> str:
    """For a point of a mesh of this `extent`. One far from the origin, as on a map, needs more digits."""

    def text(x: float) -> str:
        if not np.isfinite(x) or not 0 < extent < np.inf:
            return f"{x:g}"
        more = max(int(np.floor(np.log10(abs(x) or extent)) - np.floor(np.log10(extent))), 0)
        rounded = float(f"{x:.{digits + more}g}") * (abs(x) > 1e-12 * extent)  # less is the rounding of 0
        return f"{rounded + 0.0:.15g}"

    return "(" + ", ".join(map(text, point)) + ")"


def place_texts(points: Sequence[Sequence[float]], extent: float) -> list[str]:
    """With as many digits as tell them apart, short of their rounding."""
    distinct = len({place_text(point, extent, 8) for point in points})
    tries = ([place_text(point, extent, digits) for point in points] for digits in range(DIGITS, 9))
    return next(texts for texts in tries if len(set(texts)) >= distinct)
