"""SIGINT and SIGTERM end a run between two inner steps, on all ranks together."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

_received: list[str] = []


def _record(number: int, _: object) -> None:
    _received.append(signal.Signals(number).name)


@contextmanager
def deferred() -> Iterator[None]:
    """Within the block a signal is only recorded, for `received`. Blocks may nest."""
    outermost = threading.current_thread() is threading.main_thread() and signal.getsignal(signal.SIGTERM) != _record
    before = {number: signal.signal(number, _record) for number in (signal.SIGINT, signal.SIGTERM) if outermost}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if outermost:
            _received.clear()


def received(comm: MPI.Comm) -> str | None:
    """The name of a signal that any rank has recorded."""
    return next(iter(comm.allreduce(_received[:1])), None)
