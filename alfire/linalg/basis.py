"""A low-rank basis for a trajectory (the states of all stages), stored in mixed precision."""

import numpy as np

from alfire.support.parallel import Array

COLUMN_CHUNK = 4096  # columns that are processed at a time, so that they stay in the cache


class Basis:
    """The local columns of a matrix `V` whose rows are basis vectors. No method communicates.

    Attributes:
        size: the number of entries of a basis vector on this rank.
        is_single: for each basis vector, whether it is stored in single precision.
        parts: the double-precision rows under the key False, and the single-precision rows under True.
    """

    def __init__(self, size: int) -> None:
        self.size, self.is_single = size, np.zeros(0, bool)
        self.parts = {False: np.zeros((0, size)), True: np.zeros((0, size), np.float32)}

    def __len__(self) -> int:
        return len(self.is_single)

    def extend(self, rows: Array, is_single: Array) -> None:
        """Append `rows` to the basis, in single precision where `is_single` is true."""
        self.is_single = np.append(self.is_single, is_single)
        for single, part in self.parts.items():
            old_count = len(part)
            part.resize(np.count_nonzero(self.is_single == single), self.size, refcheck=False)  # without a second copy
            part[old_count:] = rows[is_single == single]

    def columns(self, chosen: Array | slice) -> Array:
        """Return `V[:, chosen]` in double precision."""
        parts = {single: part[:, chosen] for single, part in self.parts.items()}
        result = np.empty((len(self), parts[False].shape[1]))
        for single, part in parts.items():
            result[self.is_single == single] = part
        return result

    def combined(self, weights: Array) -> Array:
        """Return the linear combinations `weights @ V`."""
        result = weights[:, ~self.is_single] @ self.parts[False]
        if self.is_single.any():
            result += weights[:, self.is_single].astype(np.float32) @ self.parts[True]
        return result

    def inner_products(self, states: Array) -> Array:
        """Return the local inner products `states @ V.T`."""
        products = np.zeros((len(states), len(self)))
        products[:, ~self.is_single] = states @ self.parts[False].T
        if self.is_single.any():
            products[:, self.is_single] = states.astype(np.float32) @ self.parts[True].T
        return products

    def weighted_gram(self, weights: Array) -> Array:
        """Return the local Gram matrix `V diag(weights) V.T`, for nonnegative weights."""
        gram, support = np.zeros((len(self),) * 2), np.flatnonzero(weights)
        for chunk in np.split(support, range(COLUMN_CHUNK, len(support), COLUMN_CHUNK)):
            part = self.columns(chunk) * weights[chunk] ** 0.5
            gram += part @ part.T
        return gram
