"""The time `t` in expressions, and the data that follow it."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, is_dataclass
from numbers import Real
from typing import Any
from weakref import WeakValueDictionary

import firedrake as fd
import ufl
from ufl.corealg.traversal import traverse_unique_terminals

from alfire.support.aliases import Expression

TIME = fd.Constant(0.0, name="t")
_followers: "WeakValueDictionary[int, Expression]" = WeakValueDictionary()


@dataclass(frozen=True)
class Record:
    """Data from the file `source`, known from `first` to `last`. `show` gives a Constant or a Function its value."""

    source: str
    first: float
    last: float
    show: Callable[[Expression, float], object]


def following(value: Expression, record: Record) -> Expression:
    """The Constant or the Function, which from now on has the record's value at the time `t`."""
    value.alfire_record, _followers[id(value)] = record, value
    record.show(value, float(TIME))
    return value


def set_time(time: float) -> None:
    if time != TIME.dat.data_ro[0]:  # `float` would evaluate it as an expression, which is slow
        TIME.assign(time)
        for value in list(_followers.values()):
            value.alfire_record.show(value, time)


def terminals(value: Any) -> Iterator[Expression]:
    """Of an expression, a form, a law, or any collection of those."""
    if isinstance(value, ufl.core.expr.Expr):
        yield from traverse_unique_terminals(value)
    elif isinstance(value, ufl.Form):
        yield from terminals([part.integrand() for part in value.integrals()])
    elif isinstance(value, list | tuple):
        for item in value:
            yield from terminals(item)
    elif isinstance(value, Mapping) or (is_dataclass(value) and not isinstance(value, type)):
        yield from terminals(list((value if isinstance(value, Mapping) else vars(value)).values()))


def varies(value: Any) -> bool:
    return any(own is TIME or hasattr(own, "alfire_record") for own in terminals(value))


def is_number(value: Any) -> bool:
    """Whether it is one at each time. `float` gives it at the present one."""
    if isinstance(value, ufl.core.expr.Expr):
        return varies(value) and not value.ufl_shape and not ufl.domain.extract_domains(value)
    return isinstance(value, Real)
