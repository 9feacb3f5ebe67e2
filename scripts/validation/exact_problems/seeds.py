"""Which family, degree and accuracy each seed has."""

from collections.abc import Callable

import numpy as np

from scripts.validation.exact_problems import fields, layered, oblique, rectangles, transient
from scripts.validation.exact_problems.goals import ExactProblem, log_uniform

# Each family, and how many of every 25 seeds it gets. As 25 is odd, a family meets both degrees equally often.
FAMILIES: dict[str, tuple[Callable[[np.random.Generator, int], ExactProblem], int]] = {
    "rod": (layered.rod, 8),
    "disk": (layered.disk, 2),
    "cylinder": (layered.cylinder, 1),
    "rectangle": (rectangles.rectangle, 4),
    "oblique plate": (oblique.plate, 3),
    "oblique box": (oblique.box, 1),
    "control field": (fields.control_field, 2),
    "rod in time": (transient.rod_in_time, 4),
}
CYCLE = [name for name, (_, count) in FAMILIES.items() for _ in range(count)]
ACCURACY_SHARE = 1 / 6


def family_of(seed: int) -> str:
    return CYCLE[seed % len(CYCLE)]


def degree_of(seed: int) -> int:
    return 1 if family_of(seed) == "control field" else 1 + seed % 2


def accuracy_of(seed: int) -> float | None:
    """Return the accuracy to refine to, or None if the seed is solved on its first mesh alone."""
    rng = np.random.default_rng([seed, 1])
    return float(f"{log_uniform(rng, 1e-3, 2e-2):.1g}") if rng.random() < ACCURACY_SHARE else None


def draw(seed: int) -> ExactProblem:
    return FAMILIES[family_of(seed)][0](np.random.default_rng(seed), degree_of(seed))
