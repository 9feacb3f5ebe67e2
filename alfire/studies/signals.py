"""Defers SIGINT and SIGTERM, so that a run stops between two inner steps and on all ranks together."""

import signal
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from mpi4py import MPI

from alfire.support.errors import Interrupted
from alfire.support.monitoring import monitored_by

_received: list[str] = []  # the names of the signals recorded on this rank
_ignoring: list[bool] = []  # one entry for each open `ignored` block
# One entry for each open `deferred` block. The first holds the original handlers, which the last block to end restores.
_saved_handlers: list[dict[int, Any]] = []


def _record(number: int, _: object) -> None:
    _received.append(signal.Signals(number).name)


@contextmanager
def deferred() -> Iterator[None]:
    """Return a context in which signals are only recorded, for `received`. Such contexts may overlap in any order.

    Outside the main thread, where Python allows no signal handlers to be set, the context does nothing.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    _saved_handlers.append(
        {}
        if _saved_handlers
        else {number: signal.signal(number, _record) for number in (signal.SIGINT, signal.SIGTERM)}
    )
    try:
        yield
    finally:
        for number, handler in _saved_handlers.pop().items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if not _saved_handlers:
            _received.clear()


@contextmanager
def ignored() -> Iterator[None]:
    """Return a context in which `received` ignores signals, so that a stopped search can solve for its best design."""
    _ignoring.append(True)
    try:
        yield
    finally:
        _ignoring.pop()


def stopping(comm: MPI.Comm) -> AbstractContextManager[None]:
    """Return a context in which long solves raise `Interrupted`, on all ranks, once any has recorded a signal."""

    def stop() -> None:
        if name := received(comm):
            raise Interrupted(f"interrupted by {name}")

    return monitored_by(stop)


def pending() -> bool:
    """Return whether this rank has recorded a signal. Unlike `received`, this is not collective."""
    return bool(_received)


def received(comm: MPI.Comm) -> str | None:
    """Return the name of a signal that any rank has recorded, or None, as always within `ignored`. Collective."""
    return None if _ignoring else next(iter(comm.allreduce(_received[:1])), None)
