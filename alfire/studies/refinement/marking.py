"""How often to halve each cell."""

import numpy as np

from alfire.result.solution import Level
from alfire.support.parallel import Array

# The least and the greatest factor by which the cells grow in number from one mesh to the next.
GROWTH = (1.3, 4.0)
# The mesh aims at this share of the allowed error, since the prediction is rough.
AIM = 0.8
# A cell is halved at most so many times for each dimension in one step.
DEEPEST = 3
# Neighbours that must be halved too add about this share.
CLOSURE = 0.25


def rate_of(levels: list[Level], dimension: int) -> float:
    """The power of the vertices by which the uncertainty falls: as on the last two meshes, between h^2 and h^4."""
    if len(levels) < 2 or not (levels[-2].uncertainty and levels[-1].uncertainty):
        return 2 / dimension
    seen = np.log(levels[-2].uncertainty / levels[-1].uncertainty) / np.log(levels[-1].vertices / levels[-2].vertices)
    return float(np.clip(seen, 2 / dimension, 4 / dimension))


def growth_for(ratio: float, rate: float) -> float:
    """The growth that brings an error of `ratio` times the allowed one down, in equal steps if it takes several."""
    if ratio == np.inf:
        return GROWTH[1]
    needed = np.log(max(ratio, 1.0) / AIM) / rate
    return max(float(np.exp(needed / np.ceil(needed / np.log(GROWTH[1])))), GROWTH[0])


def halvings(errors: Array, growth: float, dimension: int) -> Array:
    """So that the cells' `errors` come out about equal. A child has half the volume, and edges shorter to match."""
    errors = np.nan_to_num(errors, posinf=0.0)
    if not errors.max() > 0:
        return np.ones(len(errors), int)
    # Rounded, so that mirror images are treated alike on any number of ranks.
    levels = np.round(np.log2(np.maximum(errors / errors.max(), 1e-60)) / (1 + 2 / dimension), 3)
    wanted, low, high = len(errors) * (1 + (growth - 1) / (1 + CLOSURE)), 0.0, 40.0

    def times(depth: float) -> Array:
        return np.clip(np.ceil(levels + depth), 0, DEEPEST * dimension)

    for _ in range(16):
        middle = (low + high) / 2
        low, high = (middle, high) if np.exp2(times(middle)).sum() < wanted else (low, middle)
    return times(high).astype(int)
