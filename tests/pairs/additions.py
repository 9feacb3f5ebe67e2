"""Features that a problem may have on top of any others: keys of its strengths, a tabulated law, and latent heat.

A row takes as many of them as it can, so a few rows hold all their pairs. "yield" stands for a device's `value`.
"""

from dataclasses import replace
from itertools import product

import firedrake as fd
import numpy as np
from combinations import FEATURES
from twins import BETA, SLABS, Twins, best

import alfire
from scripts.stress.quantities import Wish, field_wish

ADDITIONS = ["yield", "gain", "pattern", "failures", "strength", "minus", "table", "latent"]
REFUSED_ADDITIONS = {
    **{("pattern", stages): "pattern: needs a span of `time`" for stages in ("steady", "cases")},
    **{("failures", control): "failures: needs devices" for control in ("field", "flux", "value")},
    ("failures", "place"): "`place` does not take devices",
}
# An insulated body has no period, and no steady state once a device fails. A radiating one is linearised for one state
# only. The random problems of `scripts/stress/strengths.py` and `nonlinear.py` have these pairs.
NOT_HERE = {*product(("pattern", "latent", "failures"), ["insulated"]), ("failures", "radiating")}
# Each row names its ranks, and the features in which it differs from the usual ones, or else from the first of a kind.
USUAL = ["devices", "sensors", "regions", "time"]
ROWS = [
    ("streamline, net, mean limit, degree 2, contact", 1),
    ("upwind, count, budget, no sensors, gradient limit, sweep, units", 1),
    ("peak goal, cases", 3),
    ("radiating, budget, units", 1),
    ("insulated, steady", 1),
    ("flux, units", 1),
    ("value", 1),
    ("field, no regions, place, units", 1),
    ("steady, estimate", 1),
    ("estimate, units", 1),
    ("accuracy", 1),
    ("triangles, revolved, budget, no regions, peak goal, units", 3),
    ("quadrilaterals", 2),
    ("tetrahedra, units", 1),
    ("hexahedra", 1),
]


def completed(preferred):
    """Return a value of each feature: the first of the `preferred` that is one, or else its own first."""
    return [next((value for value in preferred if value in values), values[0]) for values in FEATURES.values()]


def _with_additions(words, ranks):
    features = completed([*words.split(", "), ranks, *USUAL])
    barred = {*REFUSED_ADDITIONS, *NOT_HERE, *product(("yield", "gain", "pattern"), ("field", "flux", "value"))}
    return (*features, *(own for own in ADDITIONS if not barred & set(product([own], features))))


WITH_ADDITIONS = [_with_additions(*row) for row in ROWS]
GAINS, VALUES = np.array([0.9, 0.6, 1.0, 0.8, 0.7]), BETA * np.array([0.5, 0.0, 1.5, -0.5, 0.8])
FACTORS = {"device 2": 0.5, "device 3": 1.0, "device 4": 1.0, "device 5": 2.0}
PATTERN_MEAN = 0.5  # in each of the two steps, so that the optimum is still the steady one
HERE, THERE = np.array([[0.37, 0.55, 0.41], [0.66, 0.28, 0.72]]), np.array([[0.91, 0.44, 0.35]])
# A table is straight over all states that occur, and bends beyond. `make stress` has those that bend among them.
TABLE_STATES = np.array([-400.0, -200.0, -100.0, 100.0, 200.0, 400.0])
BENDS = np.array([2.0, 1.0, 1.0, 1.0, 1.0, 2.0])


class AddedTwins(Twins):
    def __init__(self, features):
        super().__init__(features)
        self.has_devices = self.has("devices") or self.has("count")
        self.most = None  # the limit on the sum of strengths

    def bind(self):
        super().bind()
        if self.has("failures") and self.degree == 2:  # the model finds the peaks between the nodes for one state only
            self.upper = np.inf
        if self.has("strength"):
            program = self.program(self.elements(), None)
            free = self._factors(program) @ best(program, self.requirements(self.elements()))[2]
            self.most = float(free - 0.1 * abs(free))
        return self

    def _factors(self, program):
        return np.array([0.0, *FACTORS.values()]) if self.has_devices else program.weights

    def program(self, elements, u, **options):
        self.latest = super().program(elements, u, **options)
        return self.latest

    def gains(self):
        return GAINS if self.has("gain") else 1.0

    def requirements(self, elements):
        """They are for the `latest` program, which must be on these elements."""
        wishes, program = super().requirements(elements), self.latest
        of_strengths = Wish({}, np.zeros((1, 1, len(elements.points))), np.ones(1), False)
        if self.has("yield"):
            wishes.append(replace(of_strengths, keys={"maximise": "mean", "weight": 1.0}, on_control=VALUES))
        if self.most is not None:
            keys = {"name": "sum", "upper": self.most}
            wishes.append(replace(of_strengths, keys=keys, on_control=self._factors(program)))
        if self.has("minus"):
            keys = {"target": 0.3, "weight": 2.0}
            here, there = (field_wish(elements, keys, "state", at[:, : self.d], np.zeros(0)) for at in (HERE, THERE))
            wishes.append(replace(here, matrix=here.matrix - there.matrix))
        return wishes + (self._in_failures(elements, program, wishes) if self.has("failures") else [])

    def _in_failures(self, elements, program, wishes):
        """Each limit again for each device, without that device's share."""
        limits, responses = [wish for wish in wishes if wish.is_limit], program.solve(program.B)
        if self.degree == 1 and np.isfinite(self.upper):
            rows = np.eye(len(elements.points))[None, self._bounded(elements)]
            limits.append(Wish({"name": "state", "upper": self.upper}, rows, np.ones(rows.shape[1]), False))
        return [
            replace(wish, on_control=wish.on_control * (1 - failed) - wish.matrix @ responses * failed)
            for wish, failed in product(limits, np.eye(SLABS + 1))
        ]

    def _device(self, number, device):
        keys = {"value": float(VALUES[number])} if self.has("yield") else {}
        keys |= {"gain": float(GAINS[number])} if self.has("gain") else {}
        if self.has("pattern") and number % 2 == 0:
            swing = 0 if self.has("accuracy") else fd.sin(4 * np.pi * alfire.Time.t) / 2  # shorter steps would see it
            keys["pattern"] = PATTERN_MEAN * (1 + swing)
            keys |= {"lower": device.lower / PATTERN_MEAN, "upper": device.upper / PATTERN_MEAN}
        return replace(device, **keys)

    def problem(self):
        problem, changes = super().problem(), {}
        changes["devices"] = [self._device(*own) for own in enumerate(problem.devices)]
        changes["failures"] = int(self.has("failures"))
        if self.most is not None:
            limit = alfire.Limit(
                name="sum", of="strength", devices=FACTORS if self.has_devices else None, upper=self.most
            )
            changes["limits"] = [*problem.limits, limit]
        if self.has("minus"):
            goal = alfire.Goal(at=HERE[:, : self.d], minus={"at": THERE[:, : self.d]}, target=0.3, weight=2.0)
            changes["goals"] = [*problem.goals, goal]
        states = self.ambient + TABLE_STATES
        if self.has("table") and self.flows:  # the stabilisation is fitted to a diffusion that is a number
            loss = alfire.TabulatedLaw(states, -self.film * TABLE_STATES * BENDS, extrapolate=True)
            changes["bcs"] = alfire.Neumann("all", loss)
        elif self.has("table"):
            changes["operator"] = replace(
                problem.operator, diffusion=alfire.TabulatedLaw(states, self.diffusion * BENDS)
            )
        if self.has("latent"):  # a steady period stores nothing, but its equations are those of the enthalpy
            changes["latent"] = alfire.Latent(3.0, self.ambient + 0.2, self.ambient + 1.5)
        return replace(problem, **changes)
