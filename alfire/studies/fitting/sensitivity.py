"""What the misfit's Jacobian says about the unknowns: their standard errors, and which of them the data determine."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from alfire.support.parallel import Array

# No sensor feels a parameter if changing it by its own size moves the readings by less than this share of theirs.
UNFELT = 1e-9
# With columns of length 1, a singular value below this is taken as 0. The columns' own errors are 1e-8 at most.
SINGULAR = 1e-6
# A parameter takes part in a combination that leaves the readings unchanged if its share of that is above this.
INVOLVED = 1e-3
# Above this correlation, each of two errors is over 20 times what it would be if the other parameter were known.
CORRELATED = 0.999


class Sensitivity:
    """The singular value decomposition of a Jacobian whose columns are scaled to the length 1.

    Args:
        jacobian: the derivatives of the weighted residuals, with a column for each unknown.
        sizes: the size of each unknown.
        scale: the norm of the weighted readings.

    Attributes:
        is_felt: the mask of the unknowns that move any reading.
        jacobian: the Jacobian without the parts that are only rounding.
    """

    def __init__(self, jacobian: Array, sizes: Array, scale: float) -> None:
        lengths = np.linalg.norm(jacobian, axis=0)
        self.is_felt = lengths * sizes > UNFELT * scale
        self._lengths = np.where(self.is_felt, lengths, np.inf)
        left, singular, right = np.linalg.svd(jacobian / self._lengths, full_matrices=False)
        kept = singular > SINGULAR
        self._range, singular, right = left[:, kept], singular[kept], right[kept]
        self.jacobian = (self._range * singular) @ right * (lengths * self.is_felt)
        self._covariance = (right.T / singular**2) @ right
        self._unseen = np.eye(len(lengths)) - right.T @ right  # projects on the changes that move no reading

    def removable(self, residuals: Array) -> float:
        """Return the norm of the part of the residuals that a Gauss-Newton step would remove."""
        return float(np.linalg.norm(self._range.T @ residuals))

    @property
    def spare_readings(self) -> int:
        """The degrees of freedom: how many more readings there are than the unknowns can match."""
        return self._range.shape[0] - self._range.shape[1]

    def errors(self, residuals: Array) -> Array:
        """Return the standard errors `sqrt(diag(s^2 (J^T J)^-1))`, with `s^2 = |residuals|^2 / spare_readings`.

        An error is NaN if its unknown is not determined, or no reading is spare.
        """
        variance = residuals @ residuals / (self.spare_readings or np.nan)
        errors = np.sqrt(variance * np.diag(self._covariance)) / self._lengths
        return np.where(np.diag(self._unseen) > INVOLVED**2, np.nan, errors)

    def confounded(self) -> list[Array]:
        """Return the groups of unknowns, by index, of which the readings determine only a combination."""
        return _groups(np.abs(self._unseen) > INVOLVED**2)

    def correlated(self) -> list[Array]:
        """Return the groups of unknowns that are determined, but whose errors go together almost wholly."""
        spreads = np.where(np.diag(self._unseen) > INVOLVED**2, np.inf, np.sqrt(np.diag(self._covariance)))
        return _groups(np.abs(self._covariance) / np.outer(spreads, spreads) > CORRELATED)


def _groups(links: Array) -> list[Array]:
    """Return the connected sets of at least two indices."""
    count, labels = connected_components(links, directed=False)
    return [members for label in range(count) if len(members := np.flatnonzero(labels == label)) > 1]
