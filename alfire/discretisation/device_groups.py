"""Groups of devices that share one strength."""

import numpy as np
import scipy.sparse as sp

from alfire.statement.problem import Problem
from alfire.statement.time_functions import present_value
from alfire.support.errors import InputError
from alfire.support.parallel import Array


class DeviceGroups:
    """The groups of one case's devices. A device without a stated group forms a group of one.

    Attributes:
        names, count: the groups' names, and the number of groups.
        of_device: the index of each device's group.
        counts: the number of devices in each group.
        means: the averaging matrix: `values @ means` is each group's mean of the devices' `values`.
        fixed_costs: the sum of the fixed costs in each group.
        least: each group's minimum absolute strength when it is on.
    """

    def __init__(self, problem: Problem) -> None:
        self.devices = devices = problem.devices
        names = [("alone", n) if device.group is None else str(device.group) for n, device in enumerate(devices)]
        numbers = {name: number for number, name in enumerate(dict.fromkeys(names))}
        self.names, self.count = list(numbers), len(numbers)
        self.of_device = np.array([numbers[name] for name in names], int)
        self.counts = np.bincount(self.of_device)
        entries = 1 / self.counts[self.of_device], (np.arange(len(devices)), self.of_device)
        self.means = sp.csc_matrix(entries, (len(devices), self.count))
        self.fixed_costs = np.bincount(self.of_device, [device.fixed_cost for device in devices])
        self.least = self._group_maxima([device.least for device in devices])

    def present_bounds(self) -> Array:
        """Return each group's lower and upper bound at the present time, as two rows.

        Raises:
            InputError: if the bounds of a group's devices have no strength in common.
        """
        lower, upper = np.transpose([device.bounds for device in self.devices])
        lower, upper = self._group_maxima(lower), -self._group_maxima(-upper)
        lower = np.where(lower > 0, np.maximum(lower, self.least), lower)
        upper = np.where(upper < 0, np.minimum(upper, -self.least), upper)
        for group in np.flatnonzero(~(lower <= upper)):
            raise InputError(f"device: no strength lies within the bounds of all in the group '{self.names[group]}'")
        return np.array([lower, upper])

    def present_patterns(self) -> Array:
        """Return each group's pattern at the present time, or 1 if it has none."""
        return np.array([1.0 if d.pattern is None else present_value(d.pattern) for d in self.devices]) @ self.means

    def key(self, group: int) -> str:
        """Return the name by which error messages refer to the first device of a group."""
        number = int(np.flatnonzero(self.of_device == group)[0])
        return self.devices[number].key(number + 1)

    def _group_maxima(self, values: list[float] | Array) -> Array:
        """Return the maximum of the devices' `values` over each group."""
        maxima = np.full(self.count, -np.inf)
        np.maximum.at(maxima, self.of_device, values)
        return maxima
