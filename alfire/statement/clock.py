"""The time `t` in expressions, and the tables that follow it."""

from collections.abc import Iterator, Mapping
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
_followers: "WeakValueDictionary[int, Expression]" = WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class TimeSeries:
    """A table in time from the file `source`. It is linear between its `times`, and two equal times make a jump.

    For each time, `values` has a number, or a field's values at this rank's nodes. `outline` has a few numbers for each
    time that show how the table changes, and is the same on all ranks.
    """

    source: str
    times: Array
    values: Array
    outline: Array

    def at(self, times: Array) -> Array:
        """Return the table's values at some times."""
        before, after, share = self._neighbours(times)
        return self.values[before] + (share * (self.values[after] - self.values[before]).T).T

    def interpolation(self, times: Array) -> sp.csr_matrix:
        """Return the matrix that gives `at(times)` from `values`."""
        before, after, share = self._neighbours(times)
        rows, columns = np.tile(np.arange(len(times)), 2), np.append(before, after)
        return sp.csr_matrix((np.append(1 - share, share), (rows, columns)), (len(times), len(self.times)))

    def _neighbours(self, times: Array) -> tuple[Array, Array, Array]:
        """Return the rows before and after each time, and the later row's share."""
        after = np.minimum(np.searchsorted(self.times, times, "right"), len(self.times) - 1)
        before = np.maximum(after - 1, 0)
        lengths = self.times[after] - self.times[before]
        share = np.divide(times - self.times[before], lengths, out=np.ones(len(times)), where=lengths > 0)
        return before, after, np.clip(share, 0, 1)


def following(value: Expression, record: TimeSeries) -> Expression:
    """Make a Constant or a Function hold a table's value at the time `t` from now on, and return it."""
    value.alfire_record, _followers[id(value)] = record, value
    value.dat.data_wo[:] = record.at(TIME.dat.data_ro)[0]
    return marked_as_varying(value)


def marked_as_varying(value: Expression) -> Expression:
    """Note that a Constant or a Function gets a new value at each time, and return it."""
    value.alfire_varies = True
    return value


def record_of(value: Expression) -> TimeSeries | None:
    """Return the table that a Constant or a Function follows, if any."""
    return getattr(value, "alfire_record", None)


def set_time(time: float) -> None:
    """Give `t`, and all tables that follow it, their values at a time."""
    if time != TIME.dat.data_ro[0]:  # `float` would evaluate it as an expression, which is slow
        TIME.dat.data_wo[:] = time
        for value in list(_followers.values()):
            value.dat.data_wo[:] = value.alfire_record.at(TIME.dat.data_ro)[0]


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


def varies(value: Any) -> bool:
    """Return whether any of the `expressions` in a value depends on the time."""
    return any(terminal is TIME or hasattr(terminal, "alfire_varies") for terminal in terminals(value))


def is_number(value: Any) -> bool:
    """Return whether a value is a number, or an expression that is one at each time."""
    if isinstance(value, ufl.core.expr.Expr):
        return varies(value) and not value.ufl_shape and not ufl.domain.extract_domains(value)
    return isinstance(value, Real)
