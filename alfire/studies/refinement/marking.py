"""The marking strategy of adaptive refinement: chooses how often to bisect each cell."""

import numpy as np

from alfire.result.solution import Level
from alfire.support.parallel import Array

# The range of the factor by which the number of cells grows from one mesh to the next.
MIN_GROWTH, MAX_GROWTH = 1.3, 4.0
# Refinement aims at this fraction of the allowed error, since the prediction is rough.
TARGET_FRACTION = 0.8
# In one refinement, a cell is bisected at most this many times for each dimension.
MAX_BISECTIONS = 3
# Bisecting neighbours to keep the mesh conforming adds about this fraction to the new cells.
CLOSURE_OVERHEAD = 0.25
# Relative indicators are raised to this floor, so that their logarithms are finite.
MIN_RELATIVE_ERROR = 1e-60
# A cell's depth is its number of bisections as a real number. Depths are rounded to this many decimals, so that mirror
# images are treated alike on any number of ranks.
DEPTH_DECIMALS = 3
# The worst cell's depth is fitted to the wanted number of cells by this many steps of binary search in [0, MAX_DEPTH].
SEARCH_STEPS, MAX_DEPTH = 16, 40.0


def rate_of(levels: list[Level], dimension: int, degree: int) -> float:
    """Return the rate r in `uncertainty ~ vertices^-r` on the last two meshes, for elements of some degree p.

    It lies between those of O(h^(p + 1)) and O(h^4), and is the first unless both meshes have an uncertainty.
    """
    if len(levels) < 2 or not (levels[-2].uncertainty and levels[-1].uncertainty):
        return (degree + 1) / dimension
    observed = np.log(levels[-2].uncertainty / levels[-1].uncertainty) / np.log(
        levels[-1].vertices / levels[-2].vertices
    )
    return float(np.clip(observed, (degree + 1) / dimension, 4 / dimension))


def growth_for(ratio: float, rate: float) -> float:
    """Return the factor by which the mesh should grow next, to reduce an error of `ratio` times the allowed one.

    `rate` is the result of `rate_of`. Growth beyond MAX_GROWTH is divided equally among several refinements.
    """
    if ratio == np.inf:
        return MAX_GROWTH
    log_growth = np.log(max(ratio, 1.0) / TARGET_FRACTION) / rate
    return max(float(np.exp(log_growth / np.ceil(log_growth / np.log(MAX_GROWTH)))), MIN_GROWTH)


def bisection_counts(errors: Array, growth: float, dimension: int, degree: int = 1) -> Array:
    """Return how often to bisect each cell, to equidistribute `errors` while the cells multiply by about `growth`.

    A child has half its parent's volume, and edges shorter to match, so with elements of a `degree` p its error is
    `2^-(1 + (p + 1) / dimension)` times the parent's. If no error is positive, every cell is bisected once.
    """
    errors = np.nan_to_num(errors, posinf=0.0)
    if not errors.max() > 0:
        return np.ones(len(errors), int)
    relative_errors = np.maximum(errors / errors.max(), MIN_RELATIVE_ERROR)
    relative_depths = np.round(np.log2(relative_errors) / (1 + (degree + 1) / dimension), DEPTH_DECIMALS)
    wanted_cells, low, high = len(errors) * (1 + (growth - 1) / (1 + CLOSURE_OVERHEAD)), 0.0, MAX_DEPTH

    def bisections(depth: float) -> Array:
        return np.clip(np.ceil(relative_depths + depth), 0, MAX_BISECTIONS * dimension)

    for _ in range(SEARCH_STEPS):
        middle = (low + high) / 2
        low, high = (middle, high) if np.exp2(bisections(middle)).sum() < wanted_cells else (low, middle)
    return bisections(high).astype(int)
