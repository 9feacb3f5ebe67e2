"""Keeps alfire's work off the caller's pyadjoint tape."""

from collections.abc import Callable
from typing import Any, TypeVar

from pyadjoint import no_annotations

AnyFunction = TypeVar("AnyFunction", bound=Callable[..., Any])


def untaped(function: AnyFunction) -> AnyFunction:
    """Return `function` with annotation paused during each call. Unlike `no_annotations`, this keeps its type."""
    return no_annotations(function)
