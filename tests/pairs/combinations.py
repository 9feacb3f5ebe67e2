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
    "degree": ["degree 1", "degree 2"],
    "joint": ["joined", "contact"],
    "units": ["no units", "units"],
    "ranks": [1, 2, 3],
}
# The pairs that alfire refuses, and the words in which it does.
REFUSED = {
    **{("revolved", cells): "its section needs a 2D mesh" for cells in ("intervals", "tetrahedra", "hexahedra")},
    **{("place", control): "`place` does not take devices" for control in ("devices", "count")},
    ("place", "value"): "`place` does not take Dirichlet values",
    **{("degree 2", control): "use devices, or degree 1" for control in ("field", "flux", "value")},
    ("degree 2", "upwind"): "that scheme is of first order",
}
# Degree 2 takes few of the other features, so five rows hold all its pairs. Each needs new kernels, and they are chosen
# by hand to keep the dear features on the cheap cells. `place` turns its field into devices, so it has degree 2.
# On intervals it is exact without a flow, which would leave an accuracy nothing to do.
OF_DEGREE_2 = [
    (*words.split(", "), "degree 2", "joined", ranks)
    for words, ranks in (
        ("intervals, streamline, devices, net, sensors, regions, gradient limit, time, solve, accuracy", 1),
        ("triangles, revolved, count, budget, no sensors, regions, peak goal, steady, sweep, estimate", 2),
        ("quadrilaterals, radiating, field, no total, sensors, no regions, no quantity, steady, place, no estimate", 1),
        ("tetrahedra, insulated, devices, budget, no sensors, regions, mean limit, cases, solve, no estimate", 3),
        ("hexahedra, plain, devices, no total, no sensors, no regions, no quantity, steady, solve, no estimate", 1),
    )
]
# These rows hold all the pairs of a contact. The independent model takes meshes that do not match only up to 2D.
WITH_A_CONTACT = [
    (*problem.split(", "), *run.split(", "), "contact", ranks)
    for problem, run, ranks in (
        (
            "intervals, streamline, devices, net, sensors, regions",
            "gradient limit, time, solve, no estimate, degree 2",
            1,
        ),
        (
            "triangles, revolved, count, budget, no sensors, no regions",
            "peak goal, steady, sweep, accuracy, degree 1",
            2,
        ),
        (
            "quadrilaterals, upwind, flux, no total, no sensors, regions",
            "no quantity, steady, solve, no estimate, degree 1",
            1,
        ),
        (
            "tetrahedra, insulated, field, budget, no sensors, regions",
            "mean limit, cases, solve, no estimate, degree 1",
            3,
        ),
        (
            "hexahedra, plain, value, no total, no sensors, no regions",
            "no quantity, steady, solve, no estimate, degree 1",
            1,
        ),
        (
            "intervals, radiating, field, no total, sensors, no regions",
            "no quantity, steady, place, estimate, degree 1",
            1,
        ),
    )
]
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


def allowed_pairs(columns):
    every = {frozenset((a, b)) for one, other in combinations(columns, 2) for a in one for b in other}
    return every - set(map(frozenset, [*REFUSED, *ELSEWHERE]))


def covering():
    of_degree_1 = [(*row[:-1], "degree 1", "joined", row[-1]) for row in _covering_of_degree_1()]
    return _with_units(of_degree_1 + OF_DEGREE_2 + WITH_A_CONTACT)


def _with_units(rows):
    """Units need no kernels and no rows of their own. They are dealt out until each feature is with and without."""
    rng, wanted = random.Random(0), {(value, units) for row in rows for value in row for units in FEATURES["units"]}
    for _ in range(1000):
        dealt = [(*row[:-1], rng.choice(FEATURES["units"]), row[-1]) for row in rows]
        if wanted <= {(value, row[-2]) for row in dealt for value in row}:
            return dealt
    raise AssertionError("a feature has too few rows to be both with and without units")


def _covering_of_degree_1():
    """Greedily: of many random combinations, that with the most missing pairs for its cost. None is refused."""
    columns = [values for name, values in FEATURES.items() if name not in ("degree", "joint", "units")]
    rng, allowed, found = random.Random(0), allowed_pairs(columns), []
    missing = set(allowed)
    while missing:
        wanted = min(missing, key=lambda pair: (-cost(pair), sorted(map(str, pair))))
        choices = [[value for value in values if value in wanted] or values for values in columns]
        drawn = (c for c in (tuple(map(rng.choice, choices)) for _ in range(600)) if pairs_of(c) <= allowed)
        found.append(max(drawn, key=lambda c: sum(map(cost, pairs_of(c) & missing)) / cost(c) ** 2))
        missing -= pairs_of(found[-1])
    return found


@cache
def cost(values):
    slow = sum(all(kind & set(values) for kind in kinds) for kinds in SLOW)
    return 4 + sum(COSTS.get(value, 0) for value in values) + 30 * slow
