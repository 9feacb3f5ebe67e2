"""The words in which a quantity is stated. Listing them does not import Firedrake."""

from collections.abc import Collection

from alfire.statement.observables import OBSERVABLES

WORDS: dict[str, Collection[str]] = {
    "of": OBSERVABLES.keys(),
    "take": ("each", "mean", "spread"),
    "minimise": ("mean", "max", "spread"),
    "maximise": ("mean", "min"),
}
