"""Lets a run show that it is alive, and look for a signal, from within a long piece of linear algebra."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_listening: ContextVar[Callable[[], None] | None] = ContextVar("alfire heartbeat", default=None)


@contextmanager
def monitored_by(listener: Callable[[], None]) -> Iterator[None]:
    token = _listening.set(listener)
    try:
        yield
    finally:
        _listening.reset(token)


def call_monitor() -> None:
    """Collective. It may raise what the listener raises."""
    if listener := _listening.get():
        listener()
