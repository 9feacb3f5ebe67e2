"""The exceptions alfire raises. Each is raised on every rank."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from functools import cache

from alfire.support.causes import Cause


class AlfireError(Exception):
    """The base class of all exceptions that alfire's public functions raise on purpose."""


class InputError(AlfireError, ValueError):
    """The problem, a file or an option is not valid.

    Args:
        *mistakes: one message for each error in the input.

    Attributes:
        mistakes: those messages, as a list.
    """

    def __init__(self, *mistakes: str) -> None:
        super().__init__(*mistakes)
        self.mistakes = list(mistakes)

    def __str__(self) -> str:
        if len(self.mistakes) == 1:
            return self.mistakes[0]
        return "\n  ".join([f"{len(self.mistakes)} mistakes:", *self.mistakes])


class Breakdown(Exception):
    """An inner solver cannot continue. This exception is always caught within the package."""


class NoState(Breakdown):
    """The state equation has no solution that can be found.

    Attributes:
        reason: returns which law is at fault, and where. That takes some assembly, and is collective.
    """

    def __init__(self, reason: Callable[[], str]) -> None:
        super().__init__("the state equation has no solution, or none was found")
        self.reason = cache(reason)


class Halt(Exception):
    """The run must end at once, with its best iterate. This exception is always caught within the package.

    Attributes:
        cause: the termination cause to report.
    """

    cause: Cause


class Interrupted(Halt):
    """A signal asked the run to stop."""

    cause = Cause.INTERRUPTED


class NoRoom(Halt):
    """The next operation would not fit into memory."""

    cause = Cause.NO_ROOM


class ErrorCollector:
    """Collects input errors, so that all are reported at once.

    Attributes:
        messages: the messages recorded so far.
    """

    def __init__(self) -> None:
        self.messages: list[str] = []

    def add(self, key: str, text: str) -> None:
        """Record the message `text`, prefixed with the input `key` that it concerns unless that is empty."""
        self.messages.append(f"{key}: {text}" if key else text)

    @contextmanager
    def at(self, key: str) -> Iterator[None]:
        """Record an InputError raised in the `with` block under `key`, and continue after the block."""
        try:
            yield
        except InputError as error:
            for text in error.mistakes:
                self.add(key, text)

    def raise_any(self) -> None:
        """Raise one InputError with all distinct messages, if any were recorded."""
        if self.messages:
            raise InputError(*dict.fromkeys(self.messages))


@contextmanager
def under_key(key: str) -> Iterator[None]:
    """Raise an InputError of the block again, with its messages prefixed by the input `key` that they concern."""
    mistakes = ErrorCollector()
    with mistakes.at(key):
        yield
    mistakes.raise_any()


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return a "did you mean" hint with the known word closest to `word`, or "" if none is close."""
    by_lower = {name.lower(): name for name in known}
    close = get_close_matches(word.lower(), by_lower, n=1)
    return f" (did you mean '{by_lower[close[0]]}'?)" if close else ""
