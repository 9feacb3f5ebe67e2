"""Seeded random problems in awkward units, each stated twice: for alfire, and as an independent `Program`."""

from collections.abc import Collection
from dataclasses import replace
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from scipy.spatial import KDTree

import alfire
from scripts.reference.elements import Array, Elements
from scripts.reference.program import Program, radiating
from scripts.reference.quadratic import QuadraticElements
from scripts.reference.refute import Answer

CELLS: dict[int, list[tuple[int, ...]]] = {1: [(60,), (150,)], 2: [(12, 12), (18, 14)], 3: [(6, 5, 5)]}
# Beyond this condition number, double precision does not hold a state to six digits. Such a body is drawn again.
WORST_CONDITION = 1e12
# A margin of feasibility is set only where a control of less than this many times the typical effort attains it.
MOST_EFFORT = 1e3
# The seed's remainder picks the kind of equation. The others have a plain one.
KINDS, PERIOD = {8: "fast flow", 9: "insulated", 10: "radiating", 11: "revolved"}, 13
DEVICES, SENSORS, RIVAL_LAYOUTS = 6, 5, 3
ELEMENTS = {1: Elements, 2: QuadraticElements}


def unit_mesh(counts: tuple[int, ...], bricks: bool, comm: MPI.Comm) -> Any:
    kind = {2: {"quadrilateral": bricks}, 3: {"hexahedral": bricks}}.get(len(counts), {})
    return [fd.UnitIntervalMesh, fd.UnitSquareMesh, fd.UnitCubeMesh][len(counts) - 1](*counts, comm=comm, **kind)


@cache
def lattice(counts: tuple[int, ...], bricks: bool) -> tuple[Array, Array]:
    coordinates = unit_mesh(counts, bricks, MPI.COMM_SELF).coordinates
    points = np.round(coordinates.dat.data_ro.reshape(-1, len(counts)) * counts) / counts
    return points, coordinates.cell_node_map().values.copy()


def node_points(mesh: Any, degree: int) -> Array:
    """The coordinates of this rank's nodes."""
    space = fd.VectorFunctionSpace(mesh, "CG", degree)
    field = mesh.coordinates if degree == 1 else fd.Function(space).interpolate(fd.SpatialCoordinate(mesh))
    return field.dat.data_ro.reshape(-1, mesh.geometric_dimension)


class Case:
    """`traits` names what makes it hard. `witness` is the control that keeps the state bounds best, as far as known."""

    degree, cell_counts = 1, CELLS

    def __init__(self, seed: int, wanted: Collection[str] = (), unwanted: Collection[str] = ()) -> None:
        """It has the `wanted` traits and not the `unwanted`, of those that are drawn by chance."""
        self.seed, self.rng, self.wanted, self.unwanted = seed, np.random.default_rng(seed), wanted, unwanted
        while not self._draw_body():
            pass
        self._draw_costs()
        self._draw_totals()
        self._draw_state_bounds()

    def _has(self, trait: str, chance: float) -> bool:
        if (self.rng.random() < chance and trait not in self.unwanted) or trait in self.wanted:
            self.traits.add(trait)
        return trait in self.traits

    def _power(self, low: float, high: float) -> float:
        return 10 ** self.rng.uniform(low, high)

    def _wave(self) -> Array:
        along = self.elements.points / self.elements.points.max()
        return np.sin(along @ self.rng.uniform(-6, 6, along.shape[1]) + self.rng.uniform(0, 7))

    def _slab(self) -> Array:
        """The cells between two planes."""
        height = self.unit_points[self.cells].mean(axis=1)[:, self.rng.integers(len(self.counts))]
        start = self.rng.choice([0, 0.3, 0.55])
        return ((start < height) & (height < start + 0.45)).astype(float)

    def _kind(self) -> str | None:
        return None if (kind := KINDS.get(self.seed % PERIOD)) in self.unwanted else kind

    def _lattice(self) -> tuple[Array, Array]:
        return lattice(self.counts, self.bricks)

    def _coupling(self) -> Array | float:
        """The matrix of the contacts."""
        return 0.0

    def _unit_mesh(self, comm: MPI.Comm) -> tuple[Any, list[alfire.Contact]]:
        return unit_mesh(self.counts, self.bricks, comm), []

    def _numbers(self, mesh: Any, degree: int) -> Array:
        """The Program's number of each own node of some degree."""
        return KDTree(self.unit_points).query(node_points(mesh, degree))[1]

    def _draw_body(self) -> bool:
        rng = self.rng
        self.kind = kind = self._kind()
        self.traits: set[str] = {kind} if kind else set()
        d = 2 if kind == "revolved" else rng.choice([1, 2, 2, 2, 3])
        d = 2 if "other dimensions" in self.unwanted else d
        self.counts = self.cell_counts[d][rng.integers(len(self.cell_counts[d]))]
        self.bricks = d > 1 and self._has("quadrilaterals" if d == 2 else "hexahedra", 0.2 if d == 2 else 0.5)
        vertices, self.cells = self._lattice()
        self.unit_points = vertices if self.degree == 1 else QuadraticElements(vertices, self.cells).points
        length, conductivity, self.size = self._power(-3, 3), self._power(-2, 3), self._power(-2, 3)
        sides = length * np.append(np.ones(d - 1), self._power(-3, -1) if d > 1 and self._has("thin", 0.2) else 1)
        grading = rng.integers(2, 6) if self._has("graded", 0.4) else 1
        self.elements = elements = ELEMENTS[self.degree](
            sides * vertices**grading, self.cells, revolved=kind == "revolved"
        )
        self.offset = 300.0 * self._has("offset", 0.5)
        self.diffusion = np.full(len(self.cells), conductivity)
        if self._has("contrast", 0.3):
            self.diffusion *= self._power(1, 6) ** (rng.choice([-1, 1]) * self._slab())
        self.flow = rng.normal(size=d) * sides / length**2 * self.diffusion.min() * self._has("convection", 0.15)
        if kind == "fast flow":
            self.flow = rng.normal(size=d) * sides / length**2 * conductivity * self._power(1.5, 4)
        self.walls, self.cold = list(range(1, 2 * d + 1)), []
        volume, wall = np.prod(sides) * (np.pi * length if kind == "revolved" else 1), elements.wall_mass(self.walls)
        effort = conductivity * self.size * volume / length**2
        walled = kind in ("insulated", "radiating")
        biot = (
            self._power(-7, -2)
            if self._has("nearly insulated", 0.25 * (kind in (None, "revolved")))
            else self._power(-1, 2)
        )
        self.film = biot * effort / self.size / float(wall.sum())
        if "nearly insulated" not in self.traits and not walled and rng.random() < 0.6:
            self.cold, self.film = [[2], [1, 2], self.walls[1:3:2] + self.walls[3:4]][rng.integers(3)], 0.0
            self.cold = [tag for tag in self.cold if (tag, kind) != (1, "revolved")]
        if kind == "fast flow":  # the walls through which it enters say what it brings
            self.cold, self.film = [2 * axis + 1 + int(speed < 0) for axis, speed in enumerate(self.flow)], 0.0
        if walled:
            self.flow, self.traits = 0 * self.flow, self.traits - {"convection"}
            self.film *= kind == "radiating"
        if kind == "radiating":  # the film coefficient is then that at the temperature of the surroundings
            self.offset = self.size * self._power(1, 2) / min(biot, 1)
        self.source = effort / volume * 3 * self._wave() * (rng.random() < 0.5)
        if "graded" in self.traits and self._has("hot spot", 0.4):
            near = self.unit_points.max(axis=1) < 0.3
            self.source = near * effort * self._power(-2, 0) / float((elements.mass() @ near).sum())
        self.acts_on = [None, None, self._slab(), "walls"][rng.integers(4 if d > 1 else 3)]
        self.seen = self._slab() if self._has("observation region", 0.3) else None
        self.drifts, shares = elements.streamlines(self.diffusion, self.flow)
        if kind == "fast flow" and self._has("upwind", 0.25):
            self.drifts, shares = 0 * self.drifts, 0 * shares
        K, fixed = elements.transport(self.diffusion, self.flow, self.drifts), elements.wall_mass(self.cold).any(axis=1)
        coupling = self._coupling()
        self.conduction, K = K + coupling, K + self.film * wall
        if isinstance(self.acts_on, str):
            loads = np.diag(wall.sum(axis=1))
        else:
            loads = elements.control_loads(1.0 if self.acts_on is None else self.acts_on, self.drifts, shares)
        weights = loads.sum(axis=0).astype(float) * ~fixed
        self.spots: Array | None = None
        if self._has("devices", 0.3):
            loads, weights = self._draw_devices(), np.ones(DEVICES)
        elif kind not in ("insulated", "revolved") and self._has("place", 0.08):
            self.acts_on, self.spots = None, self._inner_points(2)
            loads, weights = elements.hats(self.spots, self.drifts), np.ones(2)
        self.program = program = Program(
            K=coupling + (elements.upwinded(K, self.diffusion, self.flow) if "upwind" in self.traits else K),
            load=elements.mass(1.0, self.drifts) @ self.source,
            fixed=fixed,
            B=loads * (weights > 0),
            weights=weights,
            observed=elements.mass(1.0 if self.seen is None else self.seen),
            target=self.size * (self._wave() + rng.uniform(-0.5, 1)),
            size=self.size,
            effort=effort,
            insulated=kind == "insulated",
            lumped=self.degree == 1,
        )
        if self._has("sensors", 0.15):
            self.sensors = self._inner_points(SENSORS)
            weights = rng.uniform(0, 1, SENSORS) * float(program.observed.sum()) / SENSORS
            program.sensors = elements.hats(self.sensors), self.size * rng.uniform(-1, 1, SENSORS), weights
        return np.abs(program.solve(np.diag(program.K).copy())).max() < WORST_CONDITION

    def _inner_points(self, count: int) -> Array:
        return self.rng.uniform(0.05, 0.95, (count, len(self.counts))) * self.elements.points.max(axis=0)

    def _draw_devices(self) -> Array:
        """Points, and last a slab with a profile, which may change its sign from cell to cell."""
        self.spots, self.acts_on, slab = self._inner_points(DEVICES - 1), None, self._slab()
        self.profile = slab * (self._wave()[self.cells].mean(axis=1) + (0.3 if self._has("signed profile", 0.3) else 2))
        spread = (
            self.elements.mass(self.profile, self.drifts).sum(axis=1) / self.elements.mass(np.abs(self.profile)).sum()
        )
        return np.column_stack([self.elements.hats(self.spots, self.drifts), spread])

    def layouts(self) -> list[Array]:
        return [self.elements.hats(self._inner_points(2), self.drifts) for _ in range(RIVAL_LAYOUTS)]

    def linearised(self, u: Array, solution: alfire.Solution | None = None) -> Program:
        """At the state of `u`, with the layout that a `solution` has found."""
        program = self.program
        if solution is not None and solution.devices and "place" in self.traits:
            program = replace(
                program, B=self.elements.hats(np.array([d.centre for d in solution.devices]), self.drifts)
            )
            program = replace(program, weights=np.ones(len(solution.devices)))
        if self.kind != "radiating":
            return program
        conducting = replace(program, K=self.conduction, insulated=True)
        return radiating(conducting, self.elements, self.film / (4 * self.offset**3), self.offset, u)

    def _draw_totals(self) -> None:
        """A budget that may or may not bind, and a net total that the control's bounds allow."""
        program, rng = self.program, self.rng
        if "devices" in self.traits and self._has("count", 0.4):
            program.count = int(rng.integers(1, 4))
        needed = -float(program.load.sum()) if program.insulated else 0.0
        if self._has("budget", 0.15):
            program.budget = abs(needed) + program.effort * self._power(-1, 1)
        if "place" not in self.traits and self._has("net", 0.12):
            most = np.multiply(program.control_bounds, np.sort(program.weights)[-(program.count or 0) :].sum() / 2)
            net = np.clip(rng.uniform(-1, 1) * min(program.effort, program.budget or np.inf), *most)
            program.net = needed if program.insulated and rng.random() < 0.8 else float(net)

    def _draw_costs(self) -> None:
        rng, program = self.rng, self.program
        price, typical = (
            float(program.observed.sum()) * self.size**2 / program.effort,
            program.effort / program.weights.sum(),
        )
        program.beta = 0.0 if self._has("no L1 cost", 0.1) else price * self._power(-5, -1)
        program.alpha = price / typical * self._power(-7, -2) * (rng.random() < 0.15)
        most = typical * self._power(0, 3)
        if self._has("infinite bound", 0.45):
            program.control_bounds = [(0, np.inf), (-np.inf, np.inf), (-np.inf, most)][rng.integers(3)]
        else:
            program.control_bounds = [(0, most), (-most, most), (-100 * most, most)][rng.integers(3)]

    def _draw_state_bounds(self) -> None:
        rng, program = self.rng, self.program
        self.bounded = self._slab() if rng.random() < 0.3 else None
        where = self.elements.mass(1.0 if self.bounded is None else self.bounded).sum(axis=1) > 0
        lower, upper = np.quantile(program.target[where], rng.uniform([0, 0.5], [0.4, 0.95]))
        sides = [(0, 0), (0, 1), (0, 1), (1, 0), (1, 1), (1, 1)][rng.integers(6)]
        bounds = np.where(np.outer(sides, where), [[lower], [upper]], [[-np.inf], [np.inf]])
        self.witness = 0 * program.weights
        program.state_bounds = bounds
        # A layout is searched for, and not proved to exist. So `place` gets bounds that are kept with every device off.
        safest = None if "place" in self.traits else self._safest()
        self.witness = self.witness if safest is None else safest
        if any(sides):
            y = self.linearised(self.witness).state(self.witness)
            worst = np.maximum(bounds[0] - y, y - bounds[1])[program.free].max()
            attained = safest is not None and program.weights @ np.abs(safest) < 0.9 * MOST_EFFORT * program.effort
            shift = max(worst + 0.1 * self.size, 0)
            if attained and worst > -0.1 * self.size and self._has("narrow margin", 0.7 * (self.kind != "radiating")):
                sign = -1 if self._has("infeasible", 0.5) else 1
                shift = worst + sign * self._power(-4.5, -1) * max(self.size, np.ptp(y))
            bounds += [[-shift], [shift]]
            bounds[:] = np.sort(bounds, axis=0)
        # A Dirichlet value never breaks a bound: that needs no solver.
        bounds[:, program.fixed] = [[-np.inf], [np.inf]]

    def _safest(self) -> Array | None:
        found = [u for choice in self.program.choices() if (u := choice.safest(MOST_EFFORT)) is not None]

        def worst(u: Array) -> float:
            y, (lower, upper) = self.program.state(u), self.program.state_bounds
            return np.maximum(lower - y, y - upper)[self.program.free].max()

        return min(found, key=worst, default=None)

    def solve(self, comm: MPI.Comm) -> alfire.Solution:
        if "place" not in self.traits:
            return alfire.solve(self.problem(comm))
        lower, upper = self.program.control_bounds
        return alfire.place(self.problem(comm), 2, radius=0, lower=lower, upper=upper)

    def answer(self, solution: alfire.Solution) -> Answer:
        fields = np.zeros((3, len(self.unit_points)))
        fields[:, self.order] = [f.dat.data_ro for f in (solution.control, solution.state, solution.multiplier)]
        u, y, multiplier = solution.mesh.comm.allreduce(fields)
        if self.spots is not None:
            u = np.array([device.strength for device in solution.devices] or 0 * self.program.weights)
        return Answer(solution, u, y - self.offset, multiplier * self.elements.mass().sum(axis=1), self.offset)

    def problem(self, comm: MPI.Comm = MPI.COMM_SELF) -> alfire.Problem:
        """It leaves `order`, the Program's number of each own node, and `by_cell`, which makes a Function."""
        (mesh, contacts), program, d = self._unit_mesh(comm), self.program, len(self.counts)
        points, nodes = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, d), mesh.coordinates.cell_node_map()
        vertices, self.order = (self._numbers(mesh, degree) for degree in (1, self.degree))
        cells = KDTree(self.unit_points[self.cells].mean(axis=1)).query(points[nodes.values].mean(axis=1))[1]
        mesh.coordinates.dat.data_wo[:] = self.elements.points[vertices].reshape(mesh.coordinates.dat.data_ro.shape)

        def nodal(values: Array) -> fd.Function:
            function = fd.Function(fd.FunctionSpace(mesh, "CG", self.degree))
            function.dat.data_wo[:] = values[self.order]
            return function

        def by_cell(values: Array) -> fd.Function:
            function = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
            function.dat.data_wo[function.cell_node_map().values[:, 0]] = values[cells]
            return function

        def region(inside: Array | str | None) -> Any:
            return alfire.Boundary() if isinstance(inside, str) else None if inside is None else by_cell(inside) > 0.5

        self.by_cell = by_cell
        walls: Any = alfire.Robin("all", self.film, self.film * self.offset)
        if self.kind == "radiating":
            emission, ambient = fd.Constant(self.film / (4 * self.offset**3)), fd.Constant(self.offset)
            walls = alfire.Neumann("all", lambda state: emission * (ambient**4 - state**4))
        floor, ceiling = (nodal(bound + self.offset) for bound in program.state_bounds)
        lower, upper = program.control_bounds
        acting: dict[str, Any] = {"control_bounds": (lower, upper), "control_region": region(self.acts_on)}
        if "devices" in self.traits and self.spots is not None:
            shapes = [*({"at": at} for at in self.spots), {"region": "all", "profile": by_cell(self.profile)}]
            acting = {"devices": [alfire.Device(**shape, lower=lower, upper=upper) for shape in shapes]}
        if program.sensors is not None:
            acting["sensors"] = alfire.Sensors(self.sensors, program.sensors[1] + self.offset, program.sensors[2])
        scheme = "upwind" if "upwind" in self.traits else True
        return alfire.Problem(
            mesh,
            nodal(program.target + self.offset),
            operator=alfire.Operator(
                diffusion=by_cell(self.diffusion), convection=fd.Constant(self.flow), stabilise=scheme
            ),
            source=nodal(self.source),
            bcs=alfire.Dirichlet(self.cold, self.offset) if self.cold else walls,
            axisymmetric=self.kind == "revolved",
            beta=program.beta,
            alpha=program.alpha,
            state_bounds=(floor, ceiling) if self.degree == 1 else (None, None),
            degree=self.degree,
            budget=program.budget,
            net=program.net,
            count=program.count,
            contacts=contacts,
            observation_region=region(self.seen),
            **acting,
        )
