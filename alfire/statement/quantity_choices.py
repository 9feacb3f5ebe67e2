"""The allowed values of the string options of goals, limits and probes. This module does not import Firedrake."""

from collections.abc import Collection

from alfire.statement.observables import OBSERVABLES

QUANTITY_CHOICES: dict[str, Collection[str]] = {
    "of": OBSERVABLES.keys(),
    "take": ("each", "mean", "spread"),
    "minimise": ("mean", "max", "spread"),
    "maximise": ("mean", "min"),
}
