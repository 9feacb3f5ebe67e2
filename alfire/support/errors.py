"""The exceptions alfire raises. Each is raised on every rank."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

from alfire.support.causes import Cause


class AlfireError(Exception):
    """The base of alfire's exceptions."""


class InputError(AlfireError, ValueError):
    """The problem, a file or an option is not valid. `mistakes` lists the causes."""

    def __init__(self, *mistakes: str) -> None:
        super().__init__(*mistakes)
        self.mistakes = list(mistakes)

    def __str__(self) -> str:
        if len(self.mistakes) == 1:
            return self.mistakes[0]
        return "\n  ".join([f"{len(self.mistakes)} mistakes:", *self.mistakes])


class Breakdown(Exception):
    """An inner solver cannot go on. It never leaves the package."""


class Halt(Exception):
    """The run must end at once, with its best iterate. It never leaves the package."""

    cause: Cause


class Interrupted(Halt):
    """By a signal."""

    cause = Cause.INTERRUPTED


class NoRoom(Halt):
    """What comes next would not fit into the memory."""

    cause = Cause.NO_ROOM


class ErrorCollector:
    """Collects input errors, so that all are reported at once."""

    def __init__(self) -> None:
        self.found: list[str] = []

    def add(self, key: str, text: str) -> None:
        self.found.append(f"{key}: {text}" if key else text)

    @contextmanager
    def at(self, key: str) -> Iterator[None]:
        """Record an InputError of the block under `key`, and go on after the block."""
        try:
            yield
        except InputError as error:
            for text in error.mistakes:
                self.add(key, text)

    def raise_any(self) -> None:
        if self.found:
            raise InputError(*dict.fromkeys(self.found))


def suggestion(word: str, known: Iterable[str]) -> str:
    """A hint at the known word closest to a misspelt one, or nothing."""
    by_lower = {name.lower(): name for name in known}
    close = get_close_matches(word.lower(), by_lower, n=1)
    return f" (did you mean '{by_lower[close[0]]}'?)" if close else ""
