"""Seeded random problems with cases or in time, stated for alfire and, from the Butcher table, for Clarabel."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import combinations, product
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from scipy.spatial import KDTree

import alfire
from scripts.reference.elements import Array
from scripts.reference.refute import ALLOWED, CONFIRMED, UNDERSHOOT, Finding
from scripts.stress.data import GAMMA, Datum
from scripts.stress.problems import node_points, unit_mesh
from scripts.stress.quantities import USES, Wish, field_wish, is_averaged, solved
from scripts.stress.staged_body import BUTCHER, DEVICES, StagedBody

KINDS = ("state", "gradient", "gradient along", "rate", "flux along", "outflow")
MORE_USES = USES | {"worst mean": ({"take": "mean", "minimise": "max"}, False, False)}
PAIRS = [
    (kind, use)
    for kind, (use, (_, lengths, numbers)) in product(KINDS, MORE_USES.items())
    if (lengths or kind != "gradient") and (numbers or kind != "outflow" or use in ("least max", "least mean distance"))
]
CHANGE = 0.02  # a target or a bound moves by this share of its quantity's unit, times its datum


class StageCase(StagedBody):
    """A random body with a random limit on its state, and one more goal or limit: the seed picks its kind and use."""

    pairs = PAIRS

    def __init__(
        self, seed: int, wanted: Collection[str] = (), unwanted: Collection[str] = (), units: Array | float = 1.0
    ) -> None:
        kind, use = self.pairs[seed % len(self.pairs)]
        super().__init__(seed, wanted, unwanted, units, needs_time=kind == "rate")
        self.requirements: list[tuple[Wish, dict[str, Any], Datum, Datum]] = []
        self.passing: Array | None = None  # a design whose undershoots break the state's limits, and were tolerated
        self.plain = self.optimum(np.ones(self.interval_count * self.each, bool))
        self._wish("state", "limit")
        self._wish(kind, use)

    def _wish(self, kind: str, use: str) -> None:
        rng, of, d = self.rng, kind.split()[0], len(self.counts)
        self.traits |= {of, use}
        keys: dict[str, Any] = {"name": f"w{len(self.requirements)}", "of": of} | MORE_USES[use][0]
        scope: dict[str, Any] = {}
        place = rng.uniform(0.05, 0.95, (3, d)) if rng.random() < 0.3 and of != "outflow" else 1.0
        keys |= {"at": place} if np.ndim(place) else {}
        if kind.endswith("along"):
            keys["along"] = rng.normal(size=d).tolist()
        wish = field_wish(
            self.elements, keys, "gradient" if of in ("gradient", "flux") else "state", place, np.zeros(0)
        )
        if of == "outflow":
            keys["boundary"], wish = int(rng.integers(1, 3)), replace(wish, sizes=np.ones(1), region=None)
        if self.in_time and self._has("when", 0.4):
            scope["when"] = ["end", (self.end * (self.steps // 2) / self.steps, self.end)][rng.integers(2)]
        if len(self.shares) > 1 and self._has("some cases", 0.3):
            scope["cases"] = [f"case {n + 1}" for n in rng.permutation(len(self.shares))[:-1]]
        unit = self.size * {"rate": 1 / self.end, "flux": self.k, "outflow": self.k + self.flow[0]}.get(of, 1)
        carried = self.offset * self.flow[0] * (-1) ** keys.get("boundary", 0)
        offset = {"state": self.offset, "outflow": carried}.get(of, 0.0)
        wish, weight = replace(wish, offset=offset, unit=unit), Datum(np.ones(len(self.shares)))
        change = self._datum(time=not wish.is_length or wish.is_limit)  # of the target, or of the bounds outwards
        if not wish.is_limit:
            if "target" in keys:
                keys["target"] = wish.offset + unit * rng.uniform(-0.5, 0.5, d if wish.is_length else None)
            squares = not {"minimise", "maximise"} & set(keys)
            span = self.end if not squares or scope.get("when") == "end" else 1
            keys["weight"] = float(self.size**2 * span / unit ** (1 + squares) * 10 ** rng.uniform(-2, -0.5))
            weight = self._datum(time=False, cases=is_averaged(keys))
            if np.isinf(self.bounds[1]) and not squares:
                self.bounds = (-3 * self.unit, 5 * self.unit)
                self._draw_box()
        else:
            self._set_limit(wish, scope)
        self.requirements.append((wish, scope, change, weight))

    def _set_limit(self, wish: Wish, scope: dict[str, Any]) -> None:
        """Between what no control gives and what the plain optimum does. A conflict asks far more at the end."""
        import cvxpy as cp

        safe, best = (
            np.hstack([np.ravel(own.value) for own, *_ in self._taken(cp, wish, scope, cp.Constant(u / self.unit))])
            * wish.unit
            for u in (0 * self.plain, self.plain)
        )
        when, of = scope.get("when", (0, 0)), wish.keys["of"]
        if (
            self.start != "periodic"
            and self.in_time
            and when != "end"
            and when[0] == 0
            and of not in ("rate", "outflow")
        ):
            starts = (y * (-own[-1] if of == "flux" else 1) for y, own in zip(self.initial, self.diffusions))
            safe = np.hstack([safe, *(np.ravel(wish.at(start, 0 * self.plain)) for start in starts)])
        share = self.rng.uniform(0.2, 0.8)
        wish.keys["upper"] = float(safe.max() + max(1e-3 * wish.unit, share * (best.max() - safe.max())))
        if not wish.is_length and wish.keys.get("take") != "spread":
            wish.keys["lower"] = float(safe.min() - max(1e-3 * wish.unit, share * (safe.min() - best.min())))
            if when == "end" and self._has("may conflict", 0.3):
                wish.keys["lower"] = wish.keys["upper"] - 0.3 * (wish.keys["upper"] - wish.keys["lower"])

    def _taken(
        self, cp: Any, wish: Wish, scope: dict[str, Any], z: Any, change: Datum | None = None
    ) -> list[tuple[Any, float, int, float]]:
        """Return `Wish.taken` in each stage that counts, with the stage's weight, its case, and the `change` there."""
        keys, when, step = wish.keys, scope.get("when", (0, self.end)), self.end / self.steps
        averaged = is_averaged(keys)
        ends = (np.arange(len(self.times)) % 2 == 1) | (not self.in_time)
        weights = np.where(ends, GAMMA, 1 - GAMMA) * step if self.in_time else np.ones(1)
        weights = ends * step if keys["of"] == "rate" or not averaged else weights
        if when == "end":
            weights = 1.0 * (np.arange(len(ends)) == len(ends) - 1)
        elif self.in_time:
            weights = weights * (self.times > when[0] + (1e-9 if averaged else -1e-9) * step)
        cases = [int(name.split()[1]) - 1 for name in scope.get("cases", [])] or range(len(self.shares))
        found = []
        for case, stage in product(cases, np.flatnonzero(weights)):
            moved = 0.0 if change is None else CHANGE * float(change.at(case, self.times[stage]))
            here = self._in_stage(wish, case, stage)
            here = (
                replace(here, keys=keys | {"target": keys["target"] + moved * wish.unit}) if "target" in keys else here
            )
            rows = self._rows(here, case, stage) / wish.unit
            parts = [(own[:, :-1] * self.unit) @ z + own[:, -1] for own in rows]
            share = weights[stage] * self.shares[case] / self.shares[list(cases)].sum()
            found.append((here.taken(cp, parts), share * averaged, case, moved))
        return found

    def _in_stage(self, wish: Wish, case: int, stage: int) -> Wish:
        """Return a wish with the places that it has in one stage."""
        return wish

    def _field(self, of: str, case: int, stage: int) -> Array:
        """Return what gives from `[*u, 1]` the nodal values from which a quantity's matrix takes it."""
        Z, constant = self.Z[case][stage], np.eye(self.interval_count * self.each + 1)[-1]
        if of == "rate":
            given = stage == 1 and self.start != "periodic"
            before = np.outer(self.initial[case], constant) if given else self.Z[case][stage - 2]
            return (Z - before) / self.end * self.steps
        return Z * (-self.diffusions[case][stage] if of == "flux" else 1)

    def _rows(self, wish: Wish, case: int, stage: int) -> Array:
        """Return what gives a quantity from `[*u, 1]`, by component and place."""
        of, constant = wish.keys["of"], np.eye(self.interval_count * self.each + 1)[-1]
        if of == "outflow":
            return self.outflows[case][wish.keys["boundary"]][None, None, stage]
        return wish.matrix @ self._field(of, case, stage) + wish.offset * constant

    def _model(self, cp: Any, z: Any) -> tuple[Any, list[Any]]:
        """The objective over `size^2 end` without the fixed costs, and the rules, for the control `unit z`."""
        mass, shares, scale = (
            self.elements.mass().astype(float),
            self.shares / self.shares.sum(),
            self.size**2 * self.end,
        )
        lengths = np.tile(BUTCHER[1], self.steps) * self.end / self.steps if self.in_time else np.ones(1)
        costs, lumped = [], mass.sum(axis=1)
        for case, (stage, t) in product(range(len(shares)), enumerate(self.times)):
            Z, target = (
                self.Z[case][stage] / self.size,
                self.targets[case] * self.data["target"].at(case, t) / self.size,
            )
            y = (Z[:, :-1] * self.unit) @ z + Z[:, -1]
            squares = lumped @ cp.square(y) if self.degree == 1 else cp.sum_squares(np.linalg.cholesky(mass).T @ y)
            squares = squares - 2 * (mass @ target) @ y + target @ mass @ target
            costs.append(shares[case] * lengths[stage] / self.end * squares / 2)
        slots = cp.reshape(z, (self.interval_count, self.each), order="C")
        efforts, length = cp.abs(slots) @ self.weights, self.end / self.intervals
        slot_shares = np.repeat(shares if self.per_case else 1.0, self.intervals)
        costs.append(self.beta * self.unit * length / scale * slot_shares @ efforts)
        costs.append(self.sizing * self.unit / scale * self.weights @ cp.max(cp.abs(slots), axis=0))
        rules = [
            sign * z[at] <= sign * end[at] / self.unit
            for sign, end in zip((-1, 1), self.box)
            if (at := np.isfinite(end)).any()
        ]
        given = {name: value / self.unit for name, value in self.rules.items()}
        rules += [efforts <= given["budget"] * self._by_slot(self.data["budget"])] if "budget" in given else []
        rules += [slots @ self.weights == given["net"]] if "net" in given else []
        for first in range(0, self.interval_count, self.intervals):
            own, free = first + np.arange(self.intervals), slots[:, : self.each - self.given]
            rules += [cp.sum(efforts[own]) / self.intervals <= given["energy"] / self.end] if "energy" in given else []
            pairs = list(zip(own, np.roll(own, -1)))[: self.intervals - (self.start != "periodic")]
            rules += [cp.abs(free[a] - free[b]) <= given["ramp"] * length for a, b in pairs if "ramp" in given]
        for wish, scope, change, weight in self.requirements:
            each, weights, cases, moves = zip(*self._taken(cp, wish, scope, z, change))
            if wish.is_limit:
                rules += self._limit_rules(cp, wish, scope, each, moves)
                continue
            squares, factors = not {"minimise", "maximise"} & set(wish.keys), weight.factors[list(cases)]
            whole = (
                factors * weights / (1 if squares else sum(weights)) @ cp.hstack(each)
                if any(weights)
                else factors[0] * cp.max(cp.hstack(each))
            )
            costs.append(wish.keys["weight"] * wish.unit / scale * whole)
        return sum(costs), rules

    def _limit_rules(
        self, cp: Any, wish: Wish, scope: dict[str, Any], values: Sequence[Any], moves: Sequence[float]
    ) -> list[Any]:
        """Return a limit's rules for its `values` in each stage. They give way as far as `passing` needs, within a cap.

        An optimum within wider bounds that keeps these is the optimum within these too.
        """
        gives_way = self.passing is not None and wish.keys["of"] == "state" and "take" not in wish.keys
        design = self.passing if gives_way else self.plain
        reached = [own.value for own, *_ in self._taken(cp, wish, scope, cp.Constant(design / self.unit))]
        cap, rules = gives_way * UNDERSHOOT * max(np.ptp(np.hstack(reached)), 1.0), []
        for sign, side in ((1, "upper"), (-1, "lower")):
            for value, there, moved in zip(values, reached, moves) if side in wish.keys else ():
                bound = sign * wish.keys[side] / wish.unit + moved
                rules.append(sign * value <= bound + np.clip(sign * there - bound, 0, cap))
        return rules

    def optimum(self, allowed: Array) -> Array:
        """Clarabel's control with these entries, or NaN."""
        import cvxpy as cp

        z = cp.Variable(len(allowed))
        cost, rules = self._model(cp, z)
        off = ~allowed | (np.tile(self.weights, self.interval_count) == 0)
        found = solved(cp.Problem(cp.Minimize(cost), rules + ([z[off] == 0] if off.any() else [])))
        return np.clip(self.unit * z.value * ~off, *self.box) if found else np.full(len(allowed), np.nan)

    def judged(self, u: Array) -> tuple[float, float]:
        """The objective, and the most by which a rule is broken at unit size."""
        import cvxpy as cp

        cost, rules = self._model(cp, cp.Constant(u / self.unit))
        objective = float(cost.value) * self.size**2 * self.end + self.fixed_costs @ u.reshape(
            self.interval_count, -1
        ).any(axis=0)
        return objective, max((float(np.max(rule.violation())) for rule in rules), default=0)

    def finding(self, solution: alfire.Solution) -> Finding:
        if solution.status == "converged" and "tolerated as an undershoot" in solution.message:
            self.passing = self._control(solution)
        most = self.count or self.each
        counts = range(most + 1) if self.fixed_costs.any() else [most]
        choices = [chosen for count in counts for chosen in combinations(range(self.each), count)]
        rivals = [self.optimum(np.tile(np.isin(np.arange(self.each), own), self.interval_count)) for own in choices]
        judged = [self.judged(u) for u in rivals if not np.isnan(u).any()]
        best = min((value for value, excess in judged if excess < 1e-8), default=np.inf)
        if solution.status == "infeasible":
            return Finding.of({"Clarabel keeps all limits": best < np.inf}, not judged)
        u = self._control(solution)
        (mine, excess), size = self.judged(u), self.size**2 * self.end
        span = max(solution.state_max - solution.state_min, self.size) / self.size
        faults = {
            f"a rule is broken by {excess:.2g}": excess > 10 * ALLOWED * span * self.steps,
            "too many devices are on": self._count_on(u) > (self.count or np.inf),
            f"the objective is {mine:.9g}, not {solution.objective:.9g}": abs(mine - solution.objective)
            > ALLOWED * (size + abs(mine)),
            f"Clarabel reaches {best:.9g}, not {mine:.9g}": best < mine - ALLOWED * (size + abs(mine)),
            "the lower bound is above Clarabel's objective": (solution.lower_bound or -np.inf)
            > best + 1e-7 * (size + abs(mine)),
        }
        return Finding.of(faults, abs(best - mine) <= CONFIRMED * (size + abs(mine)))

    def _count_on(self, u: Array) -> int:
        return int(u.reshape(self.interval_count, -1).any(axis=0).sum())

    def _control(self, solution: alfire.Solution) -> Array:
        if solution.devices:
            return np.transpose([device.schedule for device in solution.devices]).ravel()
        found, names = np.zeros((self.interval_count, self.each)), solution.cases if self.per_case else [None]
        for own, (name, time) in zip(found, product(names, solution.times[1:] or [None])):  # type: ignore[list-item]
            own[self.order] = solution.control_at(time, name).dat.data_ro
        return solution.mesh.comm.allreduce(found).ravel()

    def problem(self, comm: MPI.Comm) -> alfire.Problem:
        mesh, c = unit_mesh(self.counts, False, comm), fd.Constant
        self.order = KDTree(self.points).query(node_points(mesh, self.degree))[1]

        def nodal(values: Array) -> fd.Function:
            function = fd.Function(fd.FunctionSpace(mesh, "CG", self.degree))
            function.dat.data_wo[:] = values[self.order]
            return function

        def datum(name: str, case: int, size: float | None = None, offset: float = 0.0) -> Any:
            return self.data[name].stated(case, self.sizes[name] if size is None else size, offset)

        def equation(case: int) -> dict[str, Any]:
            film, reaction = datum("film", case), datum("reaction", case)
            walls = [alfire.Robin("all", film, film * datum("ambient", case, offset=self.offset))]
            flow = c(self.flow) if self.flow.any() else None
            return {
                "operator": alfire.Operator(diffusion=datum("diffusion", case), reaction=reaction, convection=flow),
                "source": nodal(self.sources[case]) * _as_ufl(datum("source", case, 1.0))
                + _as_ufl(reaction) * c(self.offset),
                "bcs": walls + [alfire.Dirichlet(1, datum("wall", case, offset=self.offset))] * bool(self.cold),
                "capacity": datum("capacity", case),
            }

        def control(case: int) -> dict[str, Any]:
            names = zip(("lower", "upper"), self.bounds)
            lower, upper = (bound if np.isinf(bound) else datum(name, case, bound) for name, bound in names)
            totals = {"budget": datum("budget", case, self.rules["budget"])} if "budget" in self.rules else {}
            if self.spots is None:
                return totals | {"control_bounds": (lower, upper)}
            kinds = [{"lower": lower, "upper": upper, "ramp": self.rules.get("ramp")}] * DEVICES
            kinds[-1] = {"strength": datum("strength", case, self.unit)} if self.given else kinds[-1]
            stated = zip(self.spots, self.fixed_costs, kinds)
            return totals | {"devices": [alfire.Device(at=at, fixed_cost=cost, **keys) for at, cost, keys in stated]}

        def case_of(case: int) -> dict[str, Any]:
            initial = nodal(self.starts[case] + self.offset) if self.start == "given" else self.start
            time = alfire.Time(self.end, steps=self.steps, intervals=self.intervals, initial=initial)
            target = nodal(self.targets[case]) * _as_ufl(datum("target", case, 1.0)) + c(self.offset)
            stated = [_stated(case, *wish) for wish in self.requirements]
            return {
                **equation(case) | control(case) | {"target": target, "time": time if self.in_time else None},
                "limits": [own for own in stated if isinstance(own, alfire.Limit)],
                "goals": [own for own in stated if isinstance(own, alfire.Goal)],
            }

        cases = [alfire.Case(f"case {n + 1}", case_of(n), share) for n, share in enumerate(self.shares)]
        totals = {name: self.rules[name] for name in ("net", "energy") if name in self.rules}
        more = {"per_case": self.per_case, "sizing": self.sizing, "count": self.count, "degree": self.degree}
        return alfire.Problem(mesh, beta=self.beta, cases=cases * (len(cases) > 1), **case_of(0) | totals | more)


def _as_ufl(value: Any) -> Any:
    """Return a number as a Constant, so that it compiles nothing. A 0 stays, and UFL drops its term."""
    return fd.Constant(value) if isinstance(value, float) and value else value


def _stated(case: int, wish: Wish, scope: dict[str, Any], change: Datum, weight: Datum) -> Any:
    """Return a goal or a limit as alfire takes it in one case."""
    keys, step = wish.keys | scope, CHANGE * wish.unit
    for name, sign in (("lower", -1), ("upper", 1), ("target", 1)):
        if name in keys:
            values = [change.stated(case, sign * step, float(value)) for value in np.ravel(keys[name])]
            keys[name] = values if np.ndim(keys[name]) else values[0]
    return (
        alfire.Limit(**keys) if wish.is_limit else alfire.Goal(**keys | {"weight": weight.stated(case, keys["weight"])})
    )
