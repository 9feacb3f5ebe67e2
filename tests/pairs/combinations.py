"""A short list of combinations of features in which every pair of them occurs."""

import random
from functools import cache
from itertools import combinations

FEATURES = {
    "cells": ["intervals", "triangles", "quadrilaterals", "tetrahedra", "hexahedra"],
    "equation": ["plain", "streamline", "upwind", "insulated", "radiating", "revolved"],
    "control": ["field", "flux", "value", "devices", "count"],
    "totals": ["no total", "budget", "net"],
    "sensors": ["no sensors", "sensors"],
    "regions": ["no regions", "regions"],
    "quantity": ["no quantity", "gradient limit", "peak goal", "mean limit"],
    "stages": ["steady", "cases", "time"],
    "command": ["solve", "sweep", "place"],
    "error": ["no estimate", "estimate", "accuracy"],
    "ranks": [1, 2, 3],
}
# The pairs that alfire refuses, and the words in which it does.
REFUSED = {
    **{("revolved", cells): "its section needs a 2D mesh" for cells in ("intervals", "tetrahedra", "hexahedra")},
    **{("place", control): "`place` does not take devices" for control in ("devices", "count")},
    ("place", "value"): "`place` does not take Dirichlet values",
}
# The twins' time is a period, which an insulated body does not have. tests/stages has it from a given start.
ELSEWHERE = [("time", "insulated")]
# It needs the kernels of two kinds of cell and two degrees, which take most of a minute. It is among the long tests.
ELSEWHERE += [("hexahedra", "accuracy")]


# What each of these adds to a combination's seconds, roughly. Most of it is compiling.
COSTS = {"hexahedra": 4, "quadrilaterals": 2, "tetrahedra": 1, "estimate": 4, "accuracy": 6, "place": 2, "sweep": 1}
COSTS |= {2: 2, 3: 3, "regions": 1, "gradient limit": 2}
# Three features that are slow together, though each pair of them is not.
SLOW = [
    [{"quadrilaterals", "hexahedra"}, {"estimate", "accuracy"}, set(FEATURES["equation"][1:])],  # huge kernels
    [
        {"hexahedra"},
        {"estimate", "accuracy"},
        {"devices", "count", "flux", *FEATURES["quantity"][1:]},
    ],  # and many of them
    [{"tetrahedra", "hexahedra"}, {"estimate", "accuracy"}, {"cases", "time"}],  # a finer model in every stage
    [{"radiating"}, {"estimate", "accuracy"}, {"time"}],  # and new factors in each
    [{"place"}, {"quadrilaterals", "hexahedra"}, {"peak goal", "gradient limit"}],  # many rows in each of many layouts
    [{"hexahedra"}, {"radiating"}, {"gradient limit"}],
    [{3}, {"place", "accuracy"}, {"radiating", "peak goal", "cases", "time"}],  # many solves, on more ranks than cores
]


def pairs_of(values):
    return set(map(frozenset, combinations(values, 2)))


def allowed_pairs():
    every = {frozenset((a, b)) for one, other in combinations(FEATURES.values(), 2) for a in one for b in other}
    return every - set(map(frozenset, [*REFUSED, *ELSEWHERE]))


def covering():
    """Greedily: of many random combinations, that with the most missing pairs for its cost. None is refused."""
    rng, allowed, found = random.Random(0), allowed_pairs(), []
    missing = set(allowed)
    while missing:
        wanted = min(missing, key=lambda pair: (-cost(pair), sorted(map(str, pair))))
        choices = [[value for value in values if value in wanted] or values for values in FEATURES.values()]
        drawn = (c for c in (tuple(map(rng.choice, choices)) for _ in range(600)) if pairs_of(c) <= allowed)
        found.append(max(drawn, key=lambda c: sum(map(cost, pairs_of(c) & missing)) / cost(c) ** 2))
        missing -= pairs_of(found[-1])
    return found


@cache
def cost(values):
    slow = sum(all(kind & set(values) for kind in kinds) for kinds in SLOW)
    return 4 + sum(COSTS.get(value, 0) for value in values) + 30 * slow
