"""The global time `t` of UFL expressions, the Constant `TIME`, and tabulated data that are updated when it changes."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, is_dataclass
from numbers import Real
from typing import Any
from weakref import WeakValueDictionary

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl
from ufl.corealg.traversal import traverse_unique_terminals

from alfire.support.aliases import Expression
from alfire.support.parallel import Array

TIME = fd.Constant(0.0, name="t")
# The Constants and Functions that `set_time` updates from a `TimeSeries`, by their id.
_tabulated_coefficients: "WeakValueDictionary[int, Expression]" = WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class TimeSeries:
    """Data tabulated in time and interpolated linearly.

    Attributes:
        source: the name of the file that the table came from.
        times: the times of the rows, in ascending order. Two equal times make a jump.
        values: for each time, a number or a field's values at this rank's nodes.
        outline: for each time, a few summary values that show how the data change. They are the same on all ranks.
    """

    source: str
    times: Array
    values: Array
    outline: Array

    def at(self, times: Array) -> Array:
        """Return the interpolated values, with one row for each of the `times`."""
        before, after, fraction = self._neighbours(times)
        return self.values[before] + (fraction * (self.values[after] - self.values[before]).T).T

    def interpolation(self, times: Array) -> sp.csr_matrix:
        """Return the sparse matrix `P` with `P @ values == at(times)`."""
        before, after, fraction = self._neighbours(times)
        rows, columns = np.tile(np.arange(len(times)), 2), np.append(before, after)
        return sp.csr_matrix((np.append(1 - fraction, fraction), (rows, columns)), (len(times), len(self.times)))

    def _neighbours(self, times: Array) -> tuple[Array, Array, Array]:
        """Return the indices of the rows before and after each time, and the interpolation weight of the later row."""
        after = np.minimum(np.searchsorted(self.times, times, "right"), len(self.times) - 1)
        before = np.maximum(after - 1, 0)
        lengths = self.times[after] - self.times[before]
        fraction = np.divide(times - self.times[before], lengths, out=np.ones(len(times)), where=lengths > 0)
        return before, after, np.clip(fraction, 0, 1)


def bind_to_time_series(value: Expression, record: TimeSeries) -> Expression:
    """Bind a Constant or a Function to a time series, so that `set_time` updates its data. Return the same object."""
    value.alfire_record, _tabulated_coefficients[id(value)] = record, value
    value.dat.data_wo[:] = record.at(TIME.dat.data_ro)[0]
    return mark_time_dependent(value)


def mark_time_dependent(value: Expression) -> Expression:
    """Mark a Constant or a Function as time-dependent for `depends_on_time`, and return the same object."""
    value.alfire_varies = True
    return value


def time_series_of(value: Expression) -> TimeSeries | None:
    """Return the time series that a Constant or a Function is bound to, or None."""
    return getattr(value, "alfire_record", None)


def set_time(time: float) -> None:
    """Set `t`, and update every Constant and Function that is bound to a time series."""
    if time != TIME.dat.data_ro[0]:  # `float` would evaluate it as an expression, which is slow
        TIME.dat.data_wo[:] = time
        for value in list(_tabulated_coefficients.values()):
            value.dat.data_wo[:] = value.alfire_record.at(TIME.dat.data_ro)[0]


def present_time() -> float:
    """Return the value of `t`."""
    return float(TIME.dat.data_ro[0])


@contextmanager
def at_time(time: float) -> Iterator[None]:
    """Set `t` within a block, and then restore it."""
    before = present_time()
    set_time(time)
    try:
        yield
    finally:
        set_time(before)


def expressions(value: Any) -> Iterator[Expression]:
    """Yield the UFL expressions in a form, a dataclass or a collection."""
    if isinstance(value, ufl.core.expr.Expr):
        yield value
    elif isinstance(value, ufl.Form):
        yield from (part.integrand() for part in value.integrals())
    elif isinstance(value, list | tuple):
        for item in value:
            yield from expressions(item)
    elif isinstance(value, Mapping) or (is_dataclass(value) and not isinstance(value, type)):
        yield from expressions(list((value if isinstance(value, Mapping) else vars(value)).values()))


def terminals(value: Any) -> Iterator[Expression]:
    """Yield the Constants, Functions and other leaves of all `expressions` in a value."""
    for expression in expressions(value):
        yield from traverse_unique_terminals(expression)


def depends_on_time(value: Any) -> bool:
    """Return whether any of the `expressions` in a value depends on the time."""
    return any(terminal is TIME or hasattr(terminal, "alfire_varies") for terminal in terminals(value))


def is_number(value: Any) -> bool:
    """Return True for a real number, or for a scalar expression that depends on time but not on position."""
    if isinstance(value, ufl.core.expr.Expr):
        return depends_on_time(value) and not value.ufl_shape and not ufl.domain.extract_domains(value)
    return isinstance(value, Real)
