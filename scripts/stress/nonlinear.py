"""Seeded random problems with devices under a nonlinear equation, each with limits around the state of a known design.

They are drawn without dimensions, and the reference solves them so. alfire gets them with random units and offsets.
"""

from collections.abc import Collection
from contextlib import suppress
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from scipy.spatial import KDTree

import alfire
from scripts.reference import nonlinear as laws
from scripts.reference.elements import Array, Elements
from scripts.reference.local import KEPT, Design
from scripts.reference.nonlinear import GAMMA, Body, Rule, Unsolved
from scripts.reference.refute import ALLOWED, Finding
from scripts.stress.problems import lattice, node_points, unit_mesh

LINE, SQUARE = (10,), (4, 3)
# Each kind's law and cells. Each has its own kernels, so there are few. The linear one always melts.
KINDS = [
    ("radiation", LINE),
    ("radiation", SQUARE),
    ("Tafel", SQUARE),
    ("table of the flux", LINE),
    ("table of the diffusion", LINE),
    (None, LINE),
]
GAUSS_POINTS = 3  # along each axis, as in alfire's rule for data
GOALS = ("least cost", "least cost", "tracking", "least max", "least spread")
ROWS, CELSIUS = 5, 273.15  # tables of equal length share their kernels
ACCURATE = 10 * ALLOWED  # errors add up over the time steps
BETTER = 1e-4  # a design is clearly better if it gains this fraction of the objective


class NonlinearCase:
    """The `witness` is the design around whose state the limits lie. States are by case, stage and node."""

    def __init__(self, seed: int, wanted: Collection[str] = ()) -> None:
        self.rng, self.wanted = np.random.default_rng(seed), wanted
        self.law, self.counts = KINDS[seed % len(KINDS)]
        while True:
            self.traits = {"nonlinear", *filter(None, [self.law])}
            self._draw_body()
            with suppress(Unsolved, np.linalg.LinAlgError):
                self._draw_devices()
                if self.known.min() > self.coldest:
                    break
        self._draw_units()
        self._draw_limits()
        self._draw_goal()

    def _has(self, trait: str, chance: float) -> bool:
        if self.rng.random() < chance or trait in self.wanted:
            self.traits.add(trait)
        return trait in self.traits

    def _power(self, low: float, high: float, *shape: int) -> Any:
        return 10 ** self.rng.uniform(low, high, shape or None)

    def _table_states(self) -> Array:
        return np.cumsum(self._power(-1, 0, ROWS)) - self.rng.uniform(0.3, 1.5)

    def _draw_body(self) -> None:
        rng, self.elements = self.rng, Elements(*lattice(self.counts, True))
        self.in_time = self._has("time", 0.4 if self.law else 1.0)
        self.shares = rng.uniform(0.5, 2, 2 if self._has("cases", 0.1 if self.in_time else 0.35) else 1)
        self.intervals = int(rng.integers(1, 4)) if self.in_time else 1
        self.steps = self.intervals * (2 if self.intervals == 1 else int(rng.integers(1, 3)))
        loses_heat = self.in_time or self.law != "table of the diffusion"
        self.film = 0.0 if self._has("no film", 0.4 * loses_heat) else self._power(-1, 1)
        held = (self.elements.points[:, 0] == 0) & self._has("held wall", 0.25)
        cells, wall = (rule(self.elements, GAUSS_POINTS) for rule in (Rule.of_cells, Rule.of_far_wall))
        film = self.film * self.elements.wall_mass([1]).astype(float)
        self.body = Body(cells, wall, film, held, *self._draw_law(), self._draw_enthalpy())

    def _draw_law(self) -> tuple[laws.Law, laws.Law]:
        """Return the diffusion and the far wall's loss. Their `numbers` are kept, for alfire."""
        diffusion, loss, self.coldest = laws.constant(1.0), laws.proportional(0.0), -np.inf
        self.numbers: tuple[Any, ...] = ()
        if self.law == "radiation":
            zero = -self._power(-0.7, 0.7)
            self.numbers, self.coldest = (self._power(-1, 1) / ((1 - zero) ** 4 - zero**4), zero), 0.8 * zero
            loss = laws.radiation(*self.numbers)
        elif self.law == "Tafel":
            slopes = self._power(-1.2, -0.3, 2)
            self.numbers = self._power(-1, 1) * np.exp(-0.7 / slopes.max()), *slopes
            loss = laws.tafel(*self.numbers)
        elif self.law == "table of the flux":  # it rises, with steep and with nearly flat stretches
            states, values = self._table_states(), np.cumsum(self._power(-2, 0.5, ROWS))
            self.numbers = states, values - np.interp(0, states, values)
            loss = laws.along(laws.table(*self.numbers, extrapolate=True))
        elif self.law == "table of the diffusion":
            self.numbers = self._table_states(), self._power(-0.5, 0.5, ROWS)
            diffusion = laws.along(laws.table(*self.numbers, extrapolate=False))
        return diffusion, loss

    def _draw_enthalpy(self) -> laws.Law:
        self.capacity, self.capacities, self.latent = self._power(-1, 0.5), None, None
        enthalpy = laws.proportional(self.capacity)
        if self.in_time and self._has("table of the capacity", 0.3):
            self.capacities = self._table_states(), self.capacity * self._power(-0.5, 0.5, ROWS)
            enthalpy = laws.along(laws.table(*self.capacities, extrapolate=False).antiderivative())
        if self.in_time and self._has("melting", 0.4 if self.law else 1.0):
            start = self.rng.uniform(-0.3, 0.5)
            self.latent = self.capacity * self._power(-0.5, 0.7), start, start + self._power(-1.5, -0.3)
            enthalpy = laws.with_latent_heat(enthalpy, *self.latent)
        return enthalpy

    def _draw_devices(self) -> None:
        """Draw the devices, the sources and the `witness`, and solve for its states, which are `known`."""
        rng, points, count = self.rng, self.elements.points, int(self.rng.integers(2, 6))
        self.spots = rng.uniform(0.1, 0.95, (count, len(self.counts)))
        self.loads, self.mass = self.elements.hats(self.spots).astype(float), self.elements.mass().astype(float)
        waves = rng.uniform(-4, 4, (len(self.shares), len(self.counts))) @ points.T
        self.sources = self._power(-1, 0.3) * np.sin(waves + rng.uniform(0, 7, (len(self.shares), 1)))
        signs = [(0, 1), (0, 1), (-1, 0), (-1, 1)][rng.integers(4)]
        self.traits |= {(-1, 0): {"sinks"}, (-1, 1): {"both signs"}}.get(signs, set())
        strength = self._power(0, 1) / count
        self.witness = strength * rng.uniform(*signs, count * self.intervals)
        reach = np.inf if self._has("infinite bound", 0.4) else strength * self._power(0, 1)
        self.bounds = [sign * reach if sign else 0.0 for sign in signs]
        self._guesses = np.zeros((len(self.shares), 2 * self.steps if self.in_time else 1, len(points)))
        self.known = self.states(self.witness)[0].reshape(self._guesses.shape)

    def states(self, u: Array) -> tuple[Array, Array]:
        """Return all states of a design in one vector, and their derivatives."""
        solve = self.body.in_time if self.in_time else self.body.steady
        with np.errstate(all="ignore"):
            cases = [solve(self.mass @ own, self.loads, u, guess) for own, guess in zip(self.sources, self._guesses)]
        self._guesses, derivatives = map(np.array, zip(*cases))
        return self._guesses.ravel(), derivatives.reshape(-1, len(u))

    def _draw_units(self) -> None:
        """Draw the units of the state, the diffusion, the time and the objective, and the state's offset."""
        self.size, self.k, self.end, self.worth = self._power(-2, 3, 4)
        self.offset = self.size * self.rng.uniform(-30, 30) * self._has("offset", 0.6)
        if self.law == "radiation":  # with an offset it is in Celsius
            ambient = self.rng.uniform(200, 900)
            self.size, self.zero = -ambient / self.numbers[1], -CELSIUS * bool(self.offset)
            self.offset = ambient + self.zero
        self.end = self.end if self.in_time else 1.0

    def _rows(self, places: Array, *, at_end: bool) -> Array:
        """Return what gives the values at some places from all states: by case and step's end, and then by place."""
        cases, stages, _ = self.known.shape
        ends = np.eye(stages)[-1:] if at_end or not self.in_time else np.eye(stages)[1::2]
        return np.kron(np.kron(np.eye(cases), ends), places).reshape(-1, len(places), self.known.size)

    def _draw_limits(self) -> None:
        """Set `bands`: the keys, the rows and the bounds of a limit at some points, and of one on the whole body."""
        rng, y = self.rng, self.known.ravel()
        self.span = float(np.abs(y).max())
        margin = self.span * (self._power(-4, -2) if self._has("narrow margin", 0.3) else self._power(-2, -0.7))
        spots = rng.uniform(0.05, 1, (rng.integers(1, 4), len(self.counts)))
        rows = self._rows(self.elements.hats(spots).astype(float).T, at_end=True)
        bounds = np.array([(rows @ y).min(axis=0), (rows @ y).max(axis=0)])
        bounds += margin * rng.uniform(0.2, 1, bounds.shape) * [[-1], [1]]
        keys: dict[str, Any] = {"at": spots, "when": "end" if self.in_time else None}
        self.bands = [(keys, rows, bounds)]
        if self._has("limit on the body", 1.0 if self.law == "radiation" else 0.6):
            rows = self._rows(np.eye(self.known.shape[2]), at_end=False)
            values = np.append(rows @ y, [0.0] * self.in_time)  # it holds at the start too
            lower = max(values.min() - margin * self._power(0, 1), self.coldest)
            self.bands.append(({}, rows, np.array([lower, values.max() + margin * self._power(0, 1)])))

    def _draw_goal(self) -> None:
        rng, points = self.rng, self.elements.points
        self.goal = next((goal for goal in GOALS if goal in self.wanted), GOALS[rng.integers(len(GOALS))])
        self.traits.add(self.goal)
        usual = self.span ** (2 if self.goal == "tracking" else 1) / np.abs(self.witness).sum() * self.intervals
        self.beta = usual * (1.0 if self.goal == "least cost" else self._power(-3, -1))
        wave = np.sin(points @ rng.uniform(-4, 4, len(self.counts)) + rng.uniform(0, 7))
        self.target = self.known[0, -1] + self.span * self._power(-1, 0) * wave
        self.worth = self.size**2 * self.end if self.goal == "tracking" else self.worth

    @cached_property
    def design(self) -> Design:
        """The problem as the reference states it."""
        lengths = np.tile([1 - GAMMA, GAMMA], self.steps) / self.steps if self.in_time else np.ones(1)
        weights = np.kron(self.shares / self.shares.sum(), lengths) * (self.goal == "tracking")
        nodes = np.eye(len(self.mass))
        differences = (nodes[:, None] - nodes)[~np.eye(len(nodes), dtype=bool)]
        places = {"least max": nodes, "least spread": differences}.get(self.goal)
        peaks = np.zeros((0, self.known.size)) if places is None else np.vstack([*self._rows(places, at_end=True)])
        sides = [(sign * rows, sign * bound) for _, rows, bounds in self.bands for sign, bound in zip((-1, 1), bounds)]
        return Design(
            self.states,
            np.outer(self.bounds, np.ones(len(self.witness))),
            np.full(len(self.witness), self.beta / self.intervals),
            np.kron(weights, self.mass.sum(axis=1)),
            np.kron(weights, self.mass @ self.target),
            weights.sum() * self.target @ self.mass @ self.target / 2,
            peaks,
            np.vstack([own for rows, _ in sides for own in rows]),
            np.hstack([np.broadcast_to(bound, rows.shape[:2]).ravel() for rows, bound in sides]),
        )

    def finding(self, solution: alfire.Solution) -> Finding:
        """Try to refute a verdict. An optimum is confirmed unless SLSQP finds a better one from the `witness`."""
        design = self.design
        assert design.judged(self.witness)[1] <= KEPT
        if solution.status != "converged":
            faults = {"a design keeps all limits": solution.status == "infeasible"}
            return Finding.of(faults | {solution.message: solution.cause == "internal_error"}, False)
        elsewhere = design.least_from(self.witness)
        u = np.transpose([device.schedule or [device.strength] for device in solution.devices]).ravel()
        u, self._guesses = u / (self.k * self.size), self.known
        (mine, excess), nearby = design.judged(u), design.least_from(u)
        stated = solution.objective / self.worth - self.offset / self.size * (self.goal == "least max")
        size = abs(mine) + self.span ** (2 if self.goal == "tracking" else 1) * (1 if len(design.peaks) else 0.01)
        faults = {
            f"a limit is broken by {excess / self.span:.2g} of the state's range": excess > ACCURATE * self.span,
            f"the objective is {mine:.9g}, not {stated:.9g}": abs(mine - stated) > ACCURATE * size,
            f"from there SLSQP reaches {nearby:.9g}, not {mine:.9g}": nearby < mine - BETTER * size,
        }
        return Finding.of(faults, elsewhere >= mine - BETTER * size)

    def _reading(self, y: Any) -> Any:
        return self.offset + self.size * y

    def _stated_law(self) -> tuple[Any, Any]:
        """Return the diffusion and the flux into the far wall, or None, as alfire takes them."""
        c, flux = fd.Constant, self.k * self.size
        if self.law == "radiation":
            factor, zero = c(flux * self.numbers[0] / self.size**4), c(self.zero)
            ambient = c((self.offset - self.zero) ** 4)
            return self.k, lambda s: factor * (ambient - (s - zero) ** 4)
        if self.law == "Tafel":
            exchange, anodic, cathodic = map(c, np.multiply(self.numbers, [flux, self.size, self.size]))
            rest = c(self.offset)
            return self.k, lambda s: exchange * (fd.exp((rest - s) / cathodic) - fd.exp((s - rest) / anodic))
        if self.law == "table of the flux":
            return self.k, alfire.TabulatedLaw(
                self._reading(self.numbers[0]), -flux * self.numbers[1], extrapolate=True
            )
        if self.law == "table of the diffusion":
            return alfire.TabulatedLaw(self._reading(self.numbers[0]), self.k * self.numbers[1]), None
        return self.k, None

    def _stated_storage(self) -> dict[str, Any]:
        if not self.in_time:
            return {}
        time = alfire.Time(self.end, steps=self.steps, intervals=self.intervals, initial=self.offset)
        unit = self.k * self.end
        stated = {"time": time, "capacity": unit * self.capacity}
        if self.capacities:
            stated["capacity"] = alfire.TabulatedLaw(self._reading(self.capacities[0]), unit * self.capacities[1])
        if self.latent:
            stated["latent"] = alfire.Latent(unit * self.size * self.latent[0], *map(self._reading, self.latent[1:]))
        return stated

    def problem(self, comm: MPI.Comm) -> alfire.Problem:
        mesh, unit = unit_mesh(self.counts, True, comm), self.k * self.size
        order = KDTree(self.elements.points).query(node_points(mesh, 1))[1]

        def nodal(values: Array) -> fd.Function:
            function = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
            function.dat.data_wo[:] = values[order]
            return function

        diffusion, flux = self._stated_law()
        walls: list[Any] = [alfire.Film(1, self.k * self.film, self.offset)]
        walls = [alfire.Dirichlet(1, self.offset)] if self.body.held.any() else walls
        lower, upper = (unit * bound for bound in self.bounds)
        statistic = {"least max": "max", "least spread": "spread"}.get(self.goal)
        keys: dict[str, Any] = {"weight": self.worth / self.size, "when": "end" if self.in_time else None}
        cases = [alfire.Case(None, {"source": nodal(unit * f)}, share) for f, share in zip(self.sources, self.shares)]
        return alfire.Problem(
            mesh,
            nodal(self._reading(self.target)) if self.goal == "tracking" else None,
            beta=self.beta * self.worth / (unit * self.end),
            source=cases[0].changes["source"],
            operator=alfire.Operator(diffusion=diffusion),
            bcs=walls + ([alfire.Neumann(2, flux)] if flux else []),
            devices=[alfire.Device(at=at, lower=lower, upper=upper) for at in self.spots],
            goals=[alfire.Goal(minimise=statistic, **keys)] if statistic else [],
            limits=[
                alfire.Limit(**own, **dict(zip(("lower", "upper"), self._reading(bounds).tolist())))
                for own, _, bounds in self.bands
            ],
            cases=cases * (len(cases) > 1),
            **self._stated_storage(),
        )
