"""A monitor callback through which long linear algebra operations report progress and check for signals."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_listening: ContextVar[Callable[[], None] | None] = ContextVar("alfire heartbeat", default=None)


@contextmanager
def monitored_by(monitor: Callable[[], None]) -> Iterator[None]:
    """Install `monitor` as the callback of `call_monitor` for the duration of the `with` block."""
    token = _listening.set(monitor)
    try:
        yield
    finally:
        _listening.reset(token)


def call_monitor() -> None:
    """Call the installed monitor, if there is one, and let its exceptions propagate. Collective."""
    if monitor := _listening.get():
        monitor()
