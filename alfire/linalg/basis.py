"""The few states that span a course in time."""

import numpy as np

from alfire.support.parallel import Array

COLUMNS = 4096  # at a time, which then stay in the cache


class Basis:
    """Rows with `size` entries on this rank. Those that are `faint` are held in single precision."""

    def __init__(self, size: int) -> None:
        self.size, self.faint = size, np.zeros(0, bool)
        self.parts = {False: np.zeros((0, size)), True: np.zeros((0, size), np.float32)}

    def __len__(self) -> int:
        return len(self.faint)

    def extend(self, rows: Array, faint: Array) -> None:
        self.faint = np.append(self.faint, faint)
        for kind, part in self.parts.items():
            before = len(part)
            part.resize(np.count_nonzero(self.faint == kind), self.size, refcheck=False)  # without a second copy
            part[before:] = rows[faint == kind]

    def columns(self, chosen: Array | slice) -> Array:
        parts = {kind: part[:, chosen] for kind, part in self.parts.items()}
        found = np.empty((len(self), parts[False].shape[1]))
        for kind, part in parts.items():
            found[self.faint == kind] = part
        return found

    def combined(self, weights: Array) -> Array:
        """`weights @ rows`."""
        found = weights[:, ~self.faint] @ self.parts[False]
        if self.faint.any():
            found += weights[:, self.faint].astype(np.float32) @ self.parts[True]
        return found

    def against(self, states: Array) -> Array:
        """`states @ rows.T`."""
        found = np.zeros((len(states), len(self)))
        found[:, ~self.faint] = states @ self.parts[False].T
        if self.faint.any():
            found[:, self.faint] = states.astype(np.float32) @ self.parts[True].T
        return found

    def weighed(self, weights: Array) -> Array:
        """`rows diag(weights) rows.T`, for weights of at least 0."""
        found, chosen = np.zeros((len(self),) * 2), np.flatnonzero(weights)
        for own in np.split(chosen, range(COLUMNS, len(chosen), COLUMNS)):
            part = self.columns(own) * weights[own] ** 0.5
            found += part @ part.T
        return found
