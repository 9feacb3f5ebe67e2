"""Format the coordinates of points for messages."""

from collections.abc import Sequence

import numpy as np

DIGITS = 4  # the significant digits of a coordinate that is no larger than the mesh's extent
ZERO_TOLERANCE = 1e-12  # a coordinate below this fraction of the mesh's extent is a rounding error of 0


def place_text(point: Sequence[float] | np.ndarray, extent: float, digits: int = DIGITS) -> str:
    """Return a point as "(x, y)", with each coordinate rounded to `digits` significant digits.

    One that is orders of magnitude above the mesh's `extent`, as in map coordinates, gets correspondingly more digits.
    """

    def text(x: float) -> str:
        if not np.isfinite(x) or not 0 < extent < np.inf:
            return f"{x:g}"
        extra_digits = max(int(np.floor(np.log10(abs(x) or extent)) - np.floor(np.log10(extent))), 0)
        rounded = float(f"{x:.{digits + extra_digits}g}") * (abs(x) > ZERO_TOLERANCE * extent)
        return f"{rounded + 0.0:.15g}"

    return "(" + ", ".join(map(text, point)) + ")"
