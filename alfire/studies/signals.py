"""SIGINT and SIGTERM end a run between two inner steps, on all ranks together."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

_received: list[str] = []
_aside: list[bool] = []
_open: list[dict[int, Any]] = []  # for each open block, the handlers to restore: the last to end finds them


def _record(number: int, _: object) -> None:
    _received.append(signal.Signals(number).name)


@contextmanager
def deferred() -> Iterator[None]:
    """Within the block a signal is only recorded, for `received`. Blocks may overlap in any way."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    _open.append(
        {} if _open else {number: signal.signal(number, _record) for number in (signal.SIGINT, signal.SIGTERM)}
    )
    try:
        yield
    finally:
        for number, handler in _open.pop().items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if not _open:
            _received.clear()


@contextmanager
def set_aside() -> Iterator[None]:
    """Within the block no signal counts, so that a search that was stopped can still solve for its best design."""
    _aside.append(True)
    try:
        yield
    finally:
        _aside.pop()


def pending() -> bool:
    """Whether this rank has recorded a signal. Unlike `received`, it waits for no other."""
    return bool(_received)


def received(comm: MPI.Comm) -> str | None:
    """The name of a signal that any rank has recorded."""
    return None if _aside else next(iter(comm.allreduce(_received[:1])), None)
