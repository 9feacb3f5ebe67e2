"""The equation and the control of a random problem with cases or in time, solved densely from the Butcher table."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from scripts.reference.elements import Array
from scripts.stress.data import GAMMA, SHAPES, Datum, Shape, StageRule
from scripts.stress.problems import ELEMENTS, lattice

BUTCHER = np.array([[GAMMA, 0], [1 - GAMMA, GAMMA]])
DEVICES = 4
COEFFICIENTS = ("diffusion", "reaction", "capacity", "film")


class StagedBody:
    """A random equation and control, with the state in each stage as an affine function of the control.

    The state is counted from `offset`. That of stage `s` in case `c` is `Z[c][s] @ [*u, 1]`.
    `data` has what multiplies each coefficient, load and bound. With other `units` of the state, the time and the
    conductivity, a seed gives the same problem.
    """

    degree, cell_counts = 1, [(12,), (4, 4)]

    def __init__(
        self, seed: int, wanted: Collection[str], unwanted: Collection[str], units: Array | float, *, needs_time: bool
    ) -> None:
        self.rng, self.wanted, self.unwanted, self.traits = np.random.default_rng(seed), wanted, unwanted, {"stages"}
        self.seed = seed
        self.in_time = self._has("time", 1.0 if needs_time else 0.7)
        self.shares = self.rng.uniform(
            0.5, 2, self.rng.integers(2, 4) if self._has("cases", 0.4 if self.in_time else 1) else 1
        )
        self.size, self.end, self.k = 10 ** self.rng.uniform(-2, 3, 3) * units
        self._draw_body(300.0 * np.ravel(units)[0])
        self._draw_control()
        self._draw_box()
        self.Z, self.outflows, self.initial, self.diffusions = zip(*map(self._states, range(len(self.shares))))

    def _has(self, trait: str, chance: float) -> bool:
        if (self.rng.random() < chance and trait not in self.unwanted) or trait in self.wanted:
            self.traits.add(trait)
        return trait in self.traits

    def _datum(self, *, zero: bool = True, cases: bool = True, time: bool = True) -> Datum:
        """Draw a factor near 1. It may be `zero`, differ between the `cases`, and vary in `time`."""
        rng, count = self.rng, len(self.shares)
        kinds = ["constants"] * 3 + ["zeros"] * zero + ["data by case"] * 2 * (cases and count > 1)
        kinds = [kind for kind in kinds + list(SHAPES) * (time and self.in_time) if kind not in self.unwanted]
        kind = kinds[rng.integers(len(kinds))]
        self.traits |= {kind} - {"constants"}
        factors = np.full(count, float(kind != "zeros"))
        if kind == "data by case" or (kind in SHAPES and cases and count > 1 and rng.random() < 0.3):
            factors = rng.uniform(0.5, 1.5, count) * (rng.random(count) > 0.2 * zero)
        return Datum(factors, SHAPES[kind](rng, self.end) if kind in SHAPES else Shape())

    def _draw_body(self, offset: float) -> None:
        rng, cases = self.rng, len(self.shares)
        self.counts = self.cell_counts[0 if self._has("other dimensions", 0.4) else 1]
        self.elements = ELEMENTS[self.degree](*lattice(self.counts, False))
        self.points, d = self.elements.points, len(self.counts)
        self.offset, self.end = offset * self._has("offset", 0.5), self.end if self.in_time else 1.0
        self.intervals = int(rng.integers(1, 5)) if self.in_time else 1
        self.steps = self.intervals * int(rng.integers(1, 3)) if self.in_time else 1
        starts = [start for start in ("given", "given", "steady", "periodic") if f"{start} start" not in self.unwanted]
        self.start = str(rng.choice(starts)) if self.in_time else "steady"
        self.traits |= {f"{self.start} start"} if self.in_time else set()
        insulated = self.start == "given" and self._has("insulated", 0.2)
        self.flow = self.k * np.array([40.0, 10.0])[:d] * (not insulated and self._has("fast flow", 0.15))
        self.cold = bool(self.flow.any() or (not insulated and rng.random() < 0.5))
        self.fixed = (self.points[:, 0] == 0) & self.cold
        self.sizes = {
            "diffusion": self.k,
            "reaction": self.k * 10 ** rng.uniform(-1, 1) * (not insulated and self._has("reaction", 0.4)),
            "capacity": self.k * self.end * 10 ** rng.uniform(-1, 1),
            "film": self.k * 10 ** rng.uniform(-1, 1) * (not insulated),
            **dict(zip(("ambient", "wall"), self.size * rng.uniform(-0.5, 0.5, 2))),
        }
        still = not self.flow.any()  # the streamline method is fitted to one diffusion
        self.data = {
            "diffusion": self._datum(zero=False, cases=still, time=still),
            "capacity": self._datum(zero=self.cold),
            "film": self._datum(zero=self.cold and still),
            **{name: self._datum() for name in ("reaction", "source", "ambient", "wall", "target")},
        }
        self.sources, self.targets, self.starts = (
            scale * np.sin(rng.uniform(-4, 4, (cases, d)) @ self.points.T + rng.uniform(0, 7, (cases, 1)))
            for scale in (self.k * self.size, self.size, 0.3 * self.size)
        )

    def _draw_control(self) -> None:
        rng, effort = self.rng, self.k * self.size
        self.per_case = len(self.shares) > 1 and self._has("per case", 0.5)
        self.interval_count = self.intervals * (len(self.shares) if self.per_case else 1)
        self.drifts, shares = self.elements.streamlines(np.full(len(self.elements.cells), self.k), self.flow)
        self.spots = rng.uniform(0.1, 0.95, (DEVICES, len(self.counts))) if self._has("devices", 0.65) else None
        if self.spots is None:
            self.B = self.elements.control_loads(1.0, self.drifts, shares).astype(float) * ~self.fixed
            self.weights = self.elements.mass().sum(axis=1).astype(float) * ~self.fixed
        else:
            self.B, self.weights = self.elements.hats(self.spots, self.drifts).astype(float), np.ones(DEVICES)
        self.each, self.unit = len(self.weights), effort
        self.bounds = [(0, 5 * effort), (-3 * effort, 5 * effort), (-np.inf, np.inf)][rng.integers(3)]
        self.beta = self.size**2 / effort * 10 ** rng.uniform(-4, -1.5)
        devices = self.spots is not None
        self.given = self._has("given strength", 0.3 * devices)  # that of the last device
        chances = {"budget": 0.2, "net": 0.1, "energy": 0.2 * self.in_time, "ramp": 0.3 * self.in_time * devices}
        chances |= dict.fromkeys(("budget", "net", "energy") * self.given, 0.0)
        usual = {"budget": effort, "net": 0.0, "energy": effort * self.end, "ramp": 3 * effort / self.end}
        self.rules = {name: usual[name] * rng.uniform(0.1, 1) for name, own in chances.items() if self._has(name, own)}
        self.sizing = 3 * self.beta * self.end * self._has("sizing", 0.3 * (devices or self.interval_count == 1))
        self.count = int(rng.integers(1, 3)) + self.given if self._has("count", 0.25 * devices) else None
        self.fixed_costs = rng.uniform(0, 3, self.each) * self.beta * effort * self.end
        self.fixed_costs *= self._has("fixed costs", 0.1 * devices)
        self.data |= {name: self._datum() for name in ("lower", "upper", "budget")}
        self.data["strength"] = self._datum(cases=self.per_case)

    def _by_slot(self, datum: Datum) -> Array:
        """Return a bound's factor in the middle of each slot. Of cases that share a control, the least holds."""
        middles = (np.arange(self.intervals) + 0.5) * self.end / self.intervals
        values = np.array([datum.at(case, middles) for case in range(len(self.shares))])
        return values.ravel() if self.per_case else values.min(axis=0)

    def _draw_box(self) -> None:
        """Set `box`, the bounds of each entry of the control."""
        ends = [
            np.full(self.interval_count, bound) if np.isinf(bound) else bound * self._by_slot(self.data[name])
            for name, bound in zip(("lower", "upper"), self.bounds)
        ]
        box = np.repeat(np.array(ends)[..., None], self.each, axis=2)
        if self.given:
            strength, edges = self.data["strength"], np.linspace(0, self.end, self.intervals + 1)
            factors = strength.factors if self.per_case else strength.factors[:1]
            box[..., -1] = self.unit * np.outer(factors, strength.shape.means(edges)).ravel()
        self.box = box.reshape(2, -1)

    @property
    def times(self) -> Array:
        return (
            np.add.outer(np.arange(self.steps), BUTCHER.sum(axis=1)).ravel() * self.end / self.steps
            if self.in_time
            else np.zeros(1)
        )

    def _stage_data(self, case: int) -> dict[str, Array]:
        """Return the equation's numbers at each stage, and last at the time 0."""
        data, sizes = self.data, self.sizes | {"source": 1.0, "strength": self.unit * self.given}
        factors = {name: size * data[name].factors[case] for name, size in sizes.items()}
        factors["wall"] *= self.cold
        shapes = {name: data[name].shape if factor else Shape() for name, factor in factors.items()}
        factors["ambient"] *= factors["film"]  # the wall's load is the product
        shapes["ambient"] = shapes["ambient"] * shapes["film"] if factors["ambient"] else Shape()
        if not self.in_time:
            return {name: np.full(2, factor) for name, factor in factors.items()}
        # alfire is given the wall's load with the offset, and decides from that whether to integrate.
        size, film = self.sizes["ambient"], data["film"].shape
        load = replace(shapes["ambient"], at=lambda t: film.at(t) * (self.offset + size * data["ambient"].at(case, t)))
        loads = [shapes["source"], shapes["wall"], *[load] * bool(factors["film"])]
        rule = StageRule(np.linspace(0, self.end, self.steps + 1), [shapes[name] for name in COEFFICIENTS], loads)
        return {
            name: factors[name] * np.append(rule.values(shape, integrated=name == "strength"), shape.at(0.0))
            for name, shape in shapes.items()
        }

    def _loads(self, case: int, stage: int) -> Array:
        """Return the loads of the control's free entries in one stage, a column each."""
        return self.B[:, : self.each - self.given]

    def _states(self, case: int) -> tuple[Array, dict[int, Array], Array, Array]:
        """Return a case's `Z`, the like for its outflows through the walls 1 and 2, its start, and its diffusions."""
        elements, data, fixed, stages = self.elements, self._stage_data(case), self.fixed, len(self.times)
        n, ones = len(fixed), np.ones(len(elements.cells))
        plain, tilted = elements.mass().astype(float), elements.mass(1.0, self.drifts).astype(float)
        walls = {tag: elements.wall_mass([tag]).astype(float) for tag in range(1, 2 * len(self.counts) + 1)}
        wall = np.sum(list(walls.values()), axis=0)
        K = [
            (elements.transport(diffusion * ones, self.flow, self.drifts) + reaction * tilted + film * wall).astype(
                float
            )
            for diffusion, reaction, film in zip(data["diffusion"], data["reaction"], data["film"])
        ]
        loads = np.zeros((stages + 1, n, self.interval_count * self.each + 1))
        loads[..., -1] = np.outer(data["source"], tilted @ self.sources[case]) + np.outer(data["ambient"], wall.sum(1))
        for stage in range(stages):
            first = (stage * self.intervals // stages + self.per_case * case * self.intervals) * self.each
            loads[stage, :, first : first + self.each - self.given] = self._loads(case, stage)
        loads[..., -1] += np.outer(data["strength"], self.B[:, -1])
        initial = np.where(fixed, data["wall"][-1], self.starts[case])
        if self.start == "steady":
            initial = np.linalg.solve(
                np.where(fixed[:, None], np.eye(n), K[-1]), np.where(fixed, initial, loads[-1, :, -1])
            )
        matrix, right = block_diag(*K[:-1]), loads[:-1].reshape(stages * n, -1)
        if self.in_time:
            # The stages are the step's start plus the Butcher table times the rates, so the rates follow from them.
            inverse, back = (
                np.linalg.inv(np.kron(np.eye(self.steps), BUTCHER) * self.end / self.steps),
                np.zeros((stages,) * 2),
            )
            back[np.arange(stages), np.arange(stages) // 2 * 2 - 1] = 1  # to the end of the step before
            back[:2] *= self.start == "periodic"
            M = np.diag(plain.sum(axis=1)) + tilted - plain if self.degree == 1 else tilted
            capacities = data["capacity"][:-1, None]
            matrix = matrix + np.kron(capacities * inverse @ (np.eye(stages) - back), M)
            right[:, -1] += np.outer(capacities * inverse[:, :2] @ [1, 1], M @ initial).ravel() * (
                self.start != "periodic"
            )
        held, values = np.tile(fixed, stages)[:, None], np.zeros(right.shape)
        values[:, -1] = np.repeat(data["wall"][:-1], n)
        Z = np.linalg.solve(np.where(held, np.eye(len(held)), matrix), np.where(held, values, right))
        left_over = fixed @ (right - matrix @ Z).reshape(stages, n, -1)
        Z, outflows = Z.reshape(stages, n, -1), {}
        for tag in (1, 2):
            sizes, speed = walls[tag].sum(axis=1), self.flow[0] * (-1) ** tag
            outflows[tag] = (data["film"][:-1, None] + speed) * (sizes @ Z) + left_over * (tag == 1)
            outflows[tag][:, -1] += (speed * self.offset - data["ambient"][:-1]) * sizes.sum()
        return Z, outflows, initial, data["diffusion"]
