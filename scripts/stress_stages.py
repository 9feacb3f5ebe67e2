"""Seeded random problems with cases or in time, stated for alfire and, from the Butcher table, for Clarabel."""

from collections.abc import Collection
from itertools import combinations, product
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from reference_elements import Array, Elements
from refute import ALLOWED, CONFIRMED, Finding
from scipy.spatial import KDTree
from stress_problems import lattice, unit_mesh
from stress_quantities import USES, Wish, field_rows, solved

import alfire

GAMMA = 1 - 0.5**0.5
BUTCHER = np.array([[GAMMA, 0], [1 - GAMMA, GAMMA]])
DEVICES = 4
KINDS = ("state", "gradient", "gradient along", "rate")
MORE_USES = USES | {"worst mean": ({"take": "mean", "minimise": "max"}, False, False)}
PAIRS = [
    (kind, use) for kind, (use, (_, lengths, _)) in product(KINDS, MORE_USES.items()) if lengths or kind != "gradient"
]


class StageCase:
    """The state is counted from `offset`. That of stage `s` in case `c` is `Z[c][s] @ u + idle[c][s]`."""

    def __init__(self, seed: int, wanted: Collection[str] = (), unwanted: Collection[str] = ()) -> None:
        self.rng, self.wanted, self.unwanted, self.traits = np.random.default_rng(seed), wanted, unwanted, {"stages"}
        kind, use = PAIRS[seed % len(PAIRS)]
        self.in_time = self._has("time", 1.0 if kind == "rate" else 0.7)
        self.shares = self.rng.uniform(
            0.5, 2, self.rng.integers(2, 4) if self._has("cases", 0.4 if self.in_time else 1) else 1
        )
        self._draw_body()
        self._draw_control()
        self.Z, self.idle, self.initial = zip(*map(self._states, range(len(self.shares))))
        self.wishes: list[tuple[Wish, dict[str, Any]]] = []
        self.plain = self.optimum(np.ones(self.slots * self.each, bool))
        self._wish("state", "limit")
        self._wish(kind, use)

    def _has(self, trait: str, chance: float) -> bool:
        if (self.rng.random() < chance and trait not in self.unwanted) or trait in self.wanted:
            self.traits.add(trait)
        return trait in self.traits

    def _draw_body(self) -> None:
        rng, cases = self.rng, len(self.shares)
        self.counts = (12,) if self._has("other dimensions", 0.4) else (4, 4)
        self.points, cells = lattice(self.counts, False)
        self.elements, d = Elements(self.points, cells), len(self.counts)
        self.size, self.end, self.k = 10 ** rng.uniform(-2, 3, 3)
        self.offset, self.end = 300.0 * self._has("offset", 0.5), self.end if self.in_time else 1.0
        self.intervals = int(rng.integers(1, 5)) if self.in_time else 1
        self.steps = self.intervals * int(rng.integers(1, 3)) if self.in_time else 1
        self.capacity = self.k * self.end * 10 ** rng.uniform(-1, 1)
        self.start = str(rng.choice(["given", "given", "steady", "periodic"])) if self.in_time else "steady"
        self.traits |= {f"{self.start} start"} if self.in_time else set()
        insulated = self.start == "given" and self._has("insulated", 0.2)
        self.flow = self.k * np.array([40.0, 10.0])[:d] * (not insulated and self._has("fast flow", 0.15))
        self.cold = self.flow.any() or (not insulated and rng.random() < 0.5)
        self.fixed = (self.points[:, 0] == 0) & self.cold
        self.film = self.k * 10 ** rng.uniform(-1, 1) * (not insulated)
        differ = cases > 1 and not self.flow.any() and self._has("operators differ", 0.5)
        self.diffusions = self.k * (rng.uniform(0.5, 2, cases) if differ else np.ones(cases))
        self.growth = 1.0 * (self.in_time and not self.flow.any() and self._has("varying coefficient", 0.2))
        self.swing = 1.0 * (self.in_time and self._has("varying data", 0.6))
        self.sources, self.targets, self.starts = (
            scale * np.sin(rng.uniform(-4, 4, (cases, d)) @ self.points.T + rng.uniform(0, 7, (cases, 1)))
            for scale in (self.k * self.size, self.size, 0.3 * self.size)
        )

    def _draw_control(self) -> None:
        rng, effort = self.rng, self.k * self.size
        self.per_case = len(self.shares) > 1 and self._has("per case", 0.5)
        self.slots = self.intervals * (len(self.shares) if self.per_case else 1)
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
        chances = {"budget": 0.2, "net": 0.1, "energy": 0.2 * self.in_time, "ramp": 0.3 * self.in_time * devices}
        usual = {"budget": effort, "net": 0.0, "energy": effort * self.end, "ramp": 3 * effort / self.end}
        self.rules = {name: usual[name] * rng.uniform(0.1, 1) for name, own in chances.items() if self._has(name, own)}
        self.sizing = 3 * self.beta * self.end * self._has("sizing", 0.3 * (devices or self.slots == 1))
        self.count = int(rng.integers(1, 3)) if self._has("count", 0.25 * devices) else None

    def _wave(self, t: Any, sin: Any = np.sin) -> Any:
        return 1 + self.swing * sin(t * (2 * np.pi / self.end))

    @property
    def times(self) -> Array:
        return (
            np.add.outer(np.arange(self.steps), BUTCHER.sum(axis=1)).ravel() * self.end / self.steps
            if self.in_time
            else np.zeros(1)
        )

    def _steady(self, case: int, t: float) -> tuple[Array, Array]:
        elements, walls = self.elements, list(range(1, 2 * len(self.counts) + 1))
        diffusion = np.full(len(elements.cells), self.diffusions[case] * (1 + self.growth * t / self.end))
        K = elements.transport(diffusion, self.flow, self.drifts) + self.film * elements.wall_mass(walls)
        return K.astype(float), (elements.mass(1.0, self.drifts) @ self.sources[case]).astype(float) * self._wave(t)

    def _states(self, case: int) -> tuple[Array, Array, Array]:
        free, n, stages = ~self.fixed, int((~self.fixed).sum()), len(self.times)
        parts = [self._steady(case, t) for t in self.times]
        K, loads = [own[np.ix_(free, free)] for own, _ in parts], np.zeros((stages, n, self.slots * self.each + 1))
        for stage, (_, load) in enumerate(parts):
            slot = stage * self.intervals // stages + self.per_case * case * self.intervals
            loads[stage, :, slot * self.each : (slot + 1) * self.each], loads[stage, :, -1] = self.B[free], load[free]
        first, load = self._steady(case, 0.0)
        initial = self.starts[case] * free
        if self.start == "steady":
            initial[free] = np.linalg.solve(first[np.ix_(free, free)], load[free])
        matrix, right = K[0], loads[0]
        if self.in_time:
            plain, tilted = self.elements.mass(), self.elements.mass(1.0, self.drifts)
            M = self.capacity * (np.diag(plain.sum(axis=1)) + tilted - plain).astype(float)[np.ix_(free, free)]
            table, back = np.kron(np.eye(self.steps), BUTCHER) * self.end / self.steps, np.zeros((stages, stages))
            back[np.arange(stages), np.arange(stages) // 2 * 2 - 1] = 1  # to the end of the step before
            back[:2] *= self.start == "periodic"
            matrix = np.kron(np.eye(stages) - back, M) + np.block(
                [[a * own for a, own in zip(row, K)] for row in table]
            )
            right = np.tensordot(table, loads, 1)
            right[:2, :, -1] += M @ initial[free] * (self.start != "periodic")
        found = np.zeros((stages, len(free), loads.shape[2]))
        found[:, free] = np.linalg.solve(matrix, right.reshape(stages * n, -1)).reshape(stages, n, -1)
        return found[..., :-1], found[..., -1], initial

    def _wish(self, kind: str, use: str) -> None:
        rng, of, d = self.rng, kind.split()[0], len(self.counts)
        self.traits |= {of, use}
        keys: dict[str, Any] = {"name": f"w{len(self.wishes)}", "of": of} | MORE_USES[use][0]
        scope: dict[str, Any] = {}
        place = rng.uniform(0.05, 0.95, (3, d)) if rng.random() < 0.3 else 1.0
        keys |= {"at": place} if np.ndim(place) else {}
        matrix, sizes = field_rows(self.elements, "gradient" if of == "gradient" else "state", place, np.zeros(0))
        if kind.endswith("along"):
            along = rng.normal(size=d)
            keys["along"], matrix = along.tolist(), np.tensordot(along / np.linalg.norm(along), matrix, 1)[None]
        if self.in_time and self._has("when", 0.4):
            scope["when"] = ["end", (self.end * (self.steps // 2) / self.steps, self.end)][rng.integers(2)]
        if len(self.shares) > 1 and self._has("some cases", 0.3):
            scope["cases"] = [f"case {n + 1}" for n in rng.permutation(len(self.shares))[:-1]]
        unit = self.size / (self.end if of == "rate" else 1)
        wish = Wish(keys, matrix, sizes, kind == "gradient", self.offset * (of == "state"), unit=unit)
        if not wish.is_limit:
            if "target" in keys:
                target = wish.offset + unit * rng.uniform(-0.5, 0.5, d if wish.is_length else None)
                keys["target"] = target.tolist() if wish.is_length else float(target)
            squares = not {"minimise", "maximise"} & set(keys)
            span = self.end if not squares or scope.get("when") == "end" else 1
            keys["weight"] = float(self.size**2 * span / unit ** (1 + squares) * 10 ** rng.uniform(-2, -0.5))
            self.bounds = (-3 * self.unit, 5 * self.unit) if np.isinf(self.bounds[1]) and not squares else self.bounds
        else:
            self._set_limit(wish, scope)
        self.wishes.append((wish, scope))

    def _set_limit(self, wish: Wish, scope: dict[str, Any]) -> None:
        """Between what no control gives and what the plain optimum does. A conflict asks far more at the end."""
        import cvxpy as cp

        safe, best = (
            np.hstack([np.ravel(own.value) for own in self._taken(cp, wish, scope, cp.Constant(u / self.unit))[0]])
            * wish.unit
            for u in (0 * self.plain, self.plain)
        )
        when = scope.get("when", (0, 0))
        if self.start != "periodic" and self.in_time and when != "end" and when[0] == 0 and wish.keys["of"] != "rate":
            safe = np.hstack([safe, *(np.ravel(wish.at(own, 0 * self.plain)) for own in self.initial)])
        share = self.rng.uniform(0.2, 0.8)
        wish.keys["upper"] = float(safe.max() + max(1e-3 * wish.unit, share * (best.max() - safe.max())))
        if not wish.is_length and wish.keys.get("take") != "spread":
            wish.keys["lower"] = float(safe.min() - max(1e-3 * wish.unit, share * (safe.min() - best.min())))
            if when == "end" and self._has("may conflict", 0.3):
                wish.keys["lower"] = wish.keys["upper"] - 0.3 * (wish.keys["upper"] - wish.keys["lower"])

    def _taken(self, cp: Any, wish: Wish, scope: dict[str, Any], z: Any) -> tuple[list[Any], Array]:
        """`Wish.taken` in each stage that counts, and those stages' weights."""
        keys, when, step = wish.keys, scope.get("when", (0, self.end)), self.end / self.steps
        averaged = (keys.get("minimise") or keys.get("maximise") or ("mean" if "target" in keys else "")) == "mean"
        ends = (np.arange(len(self.times)) % 2 == 1) | (not self.in_time)
        weights = np.where(ends, GAMMA, 1 - GAMMA) * step if self.in_time else np.ones(1)
        weights = ends * step if keys["of"] == "rate" or not averaged else weights
        if when == "end":
            weights = 1.0 * (np.arange(len(ends)) == len(ends) - 1)
        elif self.in_time:
            weights = weights * (self.times > when[0] + (1e-9 if averaged else -1e-9) * step)
        cases = [int(name.split()[1]) - 1 for name in scope.get("cases", [])] or range(len(self.shares))
        found, shares = [], []
        for case, stage in product(cases, np.flatnonzero(weights)):
            Z, idle = self.Z[case][stage], self.idle[case][stage]
            if keys["of"] == "rate":
                given = stage == 1 and self.start != "periodic"
                Z = (Z - self.Z[case][stage - 2] * (not given)) / step
                idle = (idle - (self.initial[case] if given else self.idle[case][stage - 2])) / step
            parts = [
                (rows @ Z * self.unit / wish.unit) @ z + (rows @ idle + wish.offset) / wish.unit for rows in wish.matrix
            ]
            found.append(wish.taken(cp, parts))
            shares.append(weights[stage] * self.shares[case] / self.shares[list(cases)].sum())
        return found, np.array(shares) * averaged

    def _model(self, cp: Any, z: Any) -> tuple[Any, list[Any]]:
        """The objective over `size^2 end`, and the rules, for the control `unit z`."""
        mass, shares, scale = (
            self.elements.mass().astype(float),
            self.shares / self.shares.sum(),
            self.size**2 * self.end,
        )
        lengths = np.tile(BUTCHER[1], self.steps) * self.end / self.steps if self.in_time else np.ones(1)
        costs, lumped = [], mass.sum(axis=1)
        for case, (stage, t) in product(range(len(shares)), enumerate(self.times)):
            y, target = (
                self.Z[case][stage] * (self.unit / self.size) @ z + self.idle[case][stage] / self.size,
                self.targets[case] * self._wave(t) / self.size,
            )
            squares = lumped @ cp.square(y) - 2 * (mass @ target) @ y + target @ mass @ target
            costs.append(shares[case] * lengths[stage] / self.end * squares / 2)
        slots = cp.reshape(z, (self.slots, self.each), order="C")
        efforts, length = cp.abs(slots) @ self.weights, self.end / self.intervals
        costs.append(
            self.beta
            * self.unit
            * length
            / scale
            * np.repeat(shares if self.per_case else 1.0, self.intervals)
            @ efforts
        )
        costs.append(self.sizing * self.unit / scale * self.weights @ cp.max(cp.abs(slots), axis=0))
        rules = [sign * z <= sign * end / self.unit for sign, end in zip((-1, 1), self.bounds) if np.isfinite(end)]
        given = {name: value / self.unit for name, value in self.rules.items()}
        rules += [efforts <= given["budget"]] if "budget" in given else []
        rules += [slots @ self.weights == given["net"]] if "net" in given else []
        for first in range(0, self.slots, self.intervals):
            own = first + np.arange(self.intervals)
            rules += [cp.sum(efforts[own]) / self.intervals <= given["energy"] / self.end] if "energy" in given else []
            pairs = list(zip(own, np.roll(own, -1)))[: self.intervals - (self.start != "periodic")]
            rules += [cp.abs(slots[a] - slots[b]) <= given["ramp"] * length for a, b in pairs if "ramp" in given]
        for wish, scope in self.wishes:
            each, weights = self._taken(cp, wish, scope, z)
            if wish.is_limit:
                rules += [own <= wish.keys["upper"] / wish.unit for own in each]
                rules += [own >= wish.keys["lower"] / wish.unit for own in each if "lower" in wish.keys]
                continue
            squares = not {"minimise", "maximise"} & set(wish.keys)
            whole = (
                weights / (1 if squares else weights.sum()) @ cp.hstack(each)
                if weights.any()
                else cp.max(cp.hstack(each))
            )
            costs.append(wish.keys["weight"] * wish.unit / scale * whole)
        return sum(costs), rules

    def optimum(self, allowed: Array) -> Array:
        """Clarabel's control with these entries, or NaN."""
        import cvxpy as cp

        z = cp.Variable(len(allowed))
        cost, rules = self._model(cp, z)
        off = ~allowed | (np.tile(self.weights, self.slots) == 0)
        found = solved(cp.Problem(cp.Minimize(cost), rules + ([z[off] == 0] if off.any() else [])))
        return self.unit * z.value * ~off if found else np.full(len(allowed), np.nan)

    def judged(self, u: Array) -> tuple[float, float]:
        """The objective, and the most by which a rule is broken at unit size."""
        import cvxpy as cp

        cost, rules = self._model(cp, cp.Constant(u / self.unit))
        return float(cost.value) * self.size**2 * self.end, max(
            (float(np.max(rule.violation())) for rule in rules), default=0
        )

    def finding(self, solution: alfire.Solution) -> Finding:
        choices = combinations(range(self.each), self.count) if self.count else [range(self.each)]
        rivals = [self.optimum(np.tile(np.isin(np.arange(self.each), own), self.slots)) for own in choices]
        judged = [self.judged(u) for u in rivals if not np.isnan(u).any()]
        best = min((value for value, excess in judged if excess < 1e-8), default=np.inf)
        if solution.status == "infeasible":
            return Finding.of({"Clarabel keeps all limits": best < np.inf}, not judged)
        u = self._control(solution)
        (mine, excess), size = self.judged(u), self.size**2 * self.end
        span = max(solution.state_max - solution.state_min, self.size) / self.size
        faults = {
            f"a rule is broken by {excess:.2g}": excess > 10 * ALLOWED * span * self.steps,
            "too many devices are on": u.reshape(self.slots, -1).any(axis=0).sum() > (self.count or np.inf),
            f"the objective is {mine:.9g}, not {solution.objective:.9g}": abs(mine - solution.objective)
            > ALLOWED * (size + abs(mine)),
            f"Clarabel reaches {best:.9g}, not {mine:.9g}": best < mine - ALLOWED * (size + abs(mine)),
            "the lower bound is above Clarabel's objective": (solution.lower_bound or -np.inf)
            > best + 1e-7 * (size + abs(mine)),
        }
        return Finding.of(faults, abs(best - mine) <= CONFIRMED * (size + abs(mine)))

    def _control(self, solution: alfire.Solution) -> Array:
        if solution.devices:
            return np.transpose([device.schedule for device in solution.devices]).ravel()
        found, names = np.zeros((self.slots, self.each)), solution.cases if self.per_case else [None]
        for own, (name, time) in zip(found, product(names, solution.times[1:] or [None])):  # type: ignore[list-item]
            own[self.order] = solution.control_at(time, name).dat.data_ro
        return solution.mesh.comm.allreduce(found).ravel()

    def problem(self, comm: MPI.Comm) -> alfire.Problem:
        mesh, t, c = unit_mesh(self.counts, False, comm), alfire.Time.t, fd.Constant
        self.order = KDTree(self.points).query(mesh.coordinates.dat.data_ro.reshape(-1, len(self.counts)))[1]

        def nodal(values: Array) -> fd.Function:
            function = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
            function.dat.data_wo[:] = values[self.order]
            return function

        def data(case: int) -> dict[str, Any]:
            wave = 1 + fd.sin(c(2 * np.pi / self.end) * t) if self.swing else c(1.0)
            diffusion = c(self.diffusions[case]) * (1 + t / c(self.end)) if self.growth else self.diffusions[case]
            initial = nodal(self.starts[case] + self.offset) if self.start == "given" else self.start
            return {
                "operator": alfire.Operator(diffusion=diffusion, convection=c(self.flow) if self.flow.any() else None),
                "source": nodal(self.sources[case]) * wave,
                "target": nodal(self.targets[case]) * wave + c(self.offset),
                "time": alfire.Time(self.end, steps=self.steps, intervals=self.intervals, initial=initial)
                if self.in_time
                else None,
            }

        rules, (lower, upper) = dict(self.rules), self.bounds
        ramp, stated = rules.pop("ramp", None), dict[bool, list[Any]]({True: [], False: []})
        acting: dict[str, Any] = {"control_bounds": self.bounds}
        if self.spots is not None:
            acting = {"devices": [alfire.Device(at=at, lower=lower, upper=upper, ramp=ramp) for at in self.spots]}
        for wish, scope in self.wishes:
            stated[wish.is_limit].append((alfire.Limit if wish.is_limit else alfire.Goal)(**wish.keys | scope))
        cases = [alfire.Case(None, data(n), share) for n, share in enumerate(self.shares)] * (len(self.shares) > 1)
        walls = [
            alfire.Robin("all", self.film, self.film * self.offset),
            *[alfire.Dirichlet(1, self.offset)] * bool(self.cold),
        ]
        more = {"capacity": self.capacity, "per_case": self.per_case, "sizing": self.sizing, "count": self.count}
        return alfire.Problem(
            mesh,
            bcs=walls,
            beta=self.beta,
            limits=stated[True],
            goals=stated[False],
            cases=cases,
            **data(0) | rules | acting | more,
        )
