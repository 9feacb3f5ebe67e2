"""Two ways to hold less memory."""

import ctypes

import numpy as np

from alfire.support.parallel import Array


def compact(values: Array) -> Array:
    """`values`, as a read-only view of one number if they are all the same."""
    return np.broadcast_to(values[0], values.shape) if len(values) and (values == values[0]).all() else values


def release() -> None:
    """Return freed memory to the system. glibc would keep what the set-up used, though the solver cannot reuse it."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
