"""One combination of features on a tiny mesh, stated twice: for alfire, and for the independent model."""

from dataclasses import replace

import firedrake as fd
import numpy as np
from mpi4py import MPI
from scipy.spatial import KDTree

import alfire
from scripts.reference import contact
from scripts.reference.program import Program, radiating
from scripts.reference.refute import Answer
from scripts.stress.contacts import numbers_beside_plane, with_contact
from scripts.stress.problems import ELEMENTS, lattice, node_points, unit_mesh
from scripts.stress.quantities import field_wish, objective, optimum

COUNTS = {
    "intervals": (8,),
    "triangles": (4, 4),
    "quadrilaterals": (4, 4),
    "tetrahedra": (4, 2, 2),
    "hexahedra": (4, 2, 2),
}
AMBIENT, SOURCE, BETA, WALL = 300.0, -0.2, 1e-2, 2
QUANTITIES = {
    "gradient limit": {"of": "gradient", "upper": 1e3},
    "peak goal": {"minimise": "max", "weight": 0.1},
    "mean limit": {"take": "mean", "upper": 1e3},
}
# Plain numbers are in a problem's own units, so the model is the same with them and without.
UNITS = alfire.Units("heat", length="ft", time="h", state="degF", strength="Btu/h")
SLABS = 4  # across x, each a device
PLANE = 0.25  # the value of x at which a contact lies
SENSORS = np.array([[0.31, 0.62, 0.43], [0.83, 0.21, 0.58]]), np.array([0.9, 1.6]), np.array([0.2, 0.1])


def best(program, requirements):
    """Clarabel's objective, state and control, over every choice of devices."""
    found = filter(None, (optimum(choice, requirements) for choice in program.choices()))
    return min(((objective(program, requirements, *own), *own) for own in found), key=lambda own: own[0])


class Twins:
    def __init__(self, features):
        self.has = set(features).__contains__
        self.counts, self.bricks = COUNTS[features[0]], features[0] in ("quadrilaterals", "hexahedra")
        self.d, self.flows = len(self.counts), self.has("streamline") or self.has("upwind")
        self.degree = 2 if self.has("degree 2") else 1
        self.flow = self.flows * np.array([-1, 0.4, 0.2])[: self.d]
        # A flow is too fast for the cells. With degree 2 it stays so on the finer meshes of an accuracy.
        self.diffusion = {1: 0.04, 2: 0.005}[self.degree] if self.flows else 1.0
        # A poor contact is a plain Robin term, and a tie has Nitsche's terms.
        self.conductance = 2 * self.diffusion if self.d != 3 else np.inf
        self.film = 0.0 if self.has("insulated") else 0.5
        self.emission = self.film / (4 * AMBIENT**3)
        # In the state's own unit. A control that is the state's value is counted from 0, so then it is 0.
        self.ambient = 0.0 if self.has("value") else AMBIENT
        self.bounds, self.upper, self.totals = (-1.0, 40.0), np.inf, {}
        self.count = 2 if self.has("count") else None
        self.keys = next((dict(keys, name="w0") for name, keys in QUANTITIES.items() if self.has(name)), None)

    def bind(self):
        """Set the totals and the state bound from the model's own optimum without them, so that they bind."""
        program = self.program(self.elements(), None)
        u = min(
            (choice.optimum() for choice in program.choices()), key=lambda u: program.objective(program.state(u), u)
        )
        total, effort = program.weights @ u, program.weights @ np.abs(u)
        if self.has("budget"):
            self.totals = {"budget": (total + effort) / 2 + 1e-3 if program.insulated else 0.8 * effort}
        if self.has("net"):
            self.totals = {"net": float(-program.load.sum()) if program.insulated else 0.4 * total}
        # A point's state has no limit under refinement, and two points may not keep the field's bound at its net.
        is_loose = self.has("place") and (self.has("accuracy") or self.has("net"))
        if not (is_loose or (self.flows and self.degree == 2)):  # degree 2 refuses a bound in so fast a flow
            self.upper = 0.93 * program.state(u)[self._bounded(self.elements())].max()
        if self.keys and "upper" in self.keys and not is_loose:
            self._bind_limit()
        return self

    def _bind_limit(self):
        """Between what the optimum has, and what one has that pays dearly for the quantity."""
        program, (limit, *bound) = self.program(self.elements(), None), self.requirements(self.elements())
        goal = replace(limit, keys={"minimise": self.keys.get("take", "max"), "weight": 10.0})
        free, least = (np.max(limit.at(*best(program, requirements)[1:])) for requirements in (bound, [goal, *bound]))
        self.keys["upper"] = float(0.8 * free + 0.2 * least + 1e-3)

    def requirements(self, elements):
        """The quantity's wish. With degree 2 the state's bound is one too, since it holds over whole cells."""
        stated = [] if self.keys is None else [(self.keys, self.keys.get("of", "state"), 1.0)]
        if self.degree == 2 and np.isfinite(self.upper):
            inside = self._bounded(elements)[elements.cells].all(axis=1)
            stated.append(({"name": "state_bounds", "upper": self.ambient + self.upper}, "state", inside))
        return [
            replace(field_wish(elements, keys, kind, place, np.zeros(0)), offset=self.ambient * (kind == "state"))
            for keys, kind, place in stated
        ]

    def elements(self, finer=1):
        points, cells = lattice(tuple(finer * count for count in self.counts), self.bricks)
        points, cells = contact.split(points, cells, PLANE) if self.has("contact") else (points, cells)
        return ELEMENTS[self.degree](points, cells, revolved=self.has("revolved"))

    def elements_of(self, solution):
        comm, space = solution.mesh.comm, fd.FunctionSpace(solution.mesh, "CG", 1)
        points = np.concatenate(comm.allgather(solution.mesh.coordinates.dat.data_ro.reshape(-1, self.d)))
        cells = np.concatenate(comm.allgather(space.dof_dset.lgmap.indices[space.cell_node_map().values]))
        return ELEMENTS[self.degree](np.round(points, 13), cells, revolved=self.has("revolved"))

    def _bounded(self, elements):
        return elements.points[:, 0] >= (0.5 if self.has("regions") else 0)

    def gains(self):
        return 1.0

    def program(self, elements, u, *, beta=BETA, centres=None, scheme=None):
        """A radiating body is linearised at the state of `u`, or of no control."""
        x, middles = elements.points[:, 0], elements.points[elements.cells, 0].mean(axis=1)
        diffusion, walls = np.full(len(middles), self.diffusion), list(range(1, 2 * self.d + 1))
        upwind = self.has("upwind") and scheme is None
        drifts, shares = (part * (not upwind) for part in elements.streamlines(diffusion, self.flow))
        K = elements.transport(diffusion, self.flow, drifts)
        K += 0 if self.has("radiating") else self.film * elements.wall_mass(walls)
        K = elements.upwinded(K, diffusion, self.flow) if upwind else K
        K += contact.matrix(elements, PLANE, self.conductance, diffusion, self.flow) if self.has("contact") else 0
        load, on_wall = elements.mass(SOURCE, drifts).sum(axis=1), elements.wall_mass([WALL]).sum(axis=1)
        imposed = (on_wall > 0) & self.has("value")
        K[imposed], load[imposed] = np.diag(on_wall)[imposed], 0
        if centres is not None:
            B = elements.hats(centres, drifts * self.has("field"))
        elif self.has("devices") or self.has("count"):
            slabs = [elements.mass(np.floor(middles * SLABS) == n, drifts).sum(axis=1) for n in range(SLABS)]
            B = np.column_stack([column / column.sum() for column in [*slabs, on_wall]])
        elif self.has("field"):
            B = elements.control_loads(middles > 0.25 * self.has("regions"), drifts, shares)
        else:
            B = np.diag(on_wall)
        program = Program(
            *(K, load, np.zeros(len(x), bool), B * self.gains(), B.sum(axis=0).astype(float)),
            observed=elements.mass(middles < (0.75 if self.has("regions") else 1)),
            target=1 + x - elements.points[:, -1] / 2,
            **{"size": 1.0, "effort": 1.0, "beta": beta, "control_bounds": self.bounds, "count": self.count},
            state_bounds=np.where(self._bounded(elements), [[-np.inf], [self.upper]], [[-np.inf], [np.inf]]),
            insulated=self.has("radiating") or (self.has("insulated") and not self.has("value")),
            sensors=(elements.hats(SENSORS[0][:, : self.d]), *SENSORS[1:]) if self.has("sensors") else None,
            lumped=self.degree == 1,
            **self.totals,
        )
        if self.has("radiating"):
            u = 0 * program.weights if u is None else u
            return radiating(program, elements, self.emission, AMBIENT, u, imposed)
        return program

    def problem(self):
        """Its data are Functions and Constants, so that the combinations share their kernels."""
        mesh = unit_mesh(self.counts, self.bricks, MPI.COMM_WORLD)
        mesh, contacts = with_contact(mesh, PLANE, self.conductance) if self.has("contact") else (mesh, [])
        points = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, self.d)
        target = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
        target.dat.data_wo_with_halos[:] = self.ambient + 1 + points[:, 0] - points[:, -1] / 2
        middles = points[mesh.coordinates.cell_node_map().values, 0].mean(axis=1)

        def cells(low, high):
            inside = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
            inside.dat.data_wo[inside.cell_node_map().values[:, 0]] = (low < middles) & (middles < high)
            return inside > 0.5

        ambient, limited, (lower, upper) = self.ambient, self.has("regions"), self.bounds
        walls = alfire.Robin("all", self.film, self.film * ambient)
        if self.has("radiating"):
            emission, shift = fd.Constant(self.emission), fd.Constant(AMBIENT - ambient)
            walls = alfire.Neumann("all", lambda state: emission * (AMBIENT**4 - (state + shift) ** 4))
        acting = {"control_bounds": self.bounds, "control_region": cells(0.25 * limited, 1)}
        if self.has("flux") or self.has("value"):
            acting["control_region"] = alfire.Boundary(WALL, "neumann" if self.has("flux") else "dirichlet")
        if self.has("devices") or self.has("count"):
            shapes = [*({"region": cells(n / SLABS, (n + 1) / SLABS)} for n in range(SLABS)), {"boundary": WALL}]
            acting = {"devices": [alfire.Device(**shape, lower=lower, upper=upper) for shape in shapes]}
        if self.has("sensors"):
            acting["sensors"] = alfire.Sensors(SENSORS[0][:, : self.d], SENSORS[1] + ambient, SENSORS[2])
        if self.keys is not None:
            acting |= (
                {"limits": alfire.Limit(**self.keys)} if "upper" in self.keys else {"goals": alfire.Goal(**self.keys)}
            )
        # Equal cases, and a period under data and a control that do not vary, have the steady optimum.
        if self.has("cases"):
            acting["cases"] = [alfire.Case(weight=1), alfire.Case(weight=3)]
        if self.has("time"):
            acting |= {"capacity": 2.0, "time": alfire.Time(1.0, steps=2, intervals=1, initial="periodic")}
        scheme = "upwind" if self.has("upwind") else "streamline"
        return alfire.Problem(
            mesh,
            target,
            operator=alfire.Operator(diffusion=self.diffusion, convection=fd.Constant(self.flow), stabilise=scheme),
            **{"source": SOURCE, "bcs": walls, "beta": BETA, "count": self.count} | self.totals | acting,
            state_bounds=(None, ambient + self.upper),
            state_region=cells(0.5 * limited, 1),
            observation_region=cells(0, 0.75 if limited else 1),
            axisymmetric=self.has("revolved"),
            degree=self.degree,
            contacts=contacts,
            units=UNITS if self.has("units") else alfire.Units(),
        )

    def answer(self, solution, elements):
        fields = [f.dat.data_ro for f in (solution.control, solution.state, solution.multiplier)]
        if self.has("contact"):
            order = numbers_beside_plane(solution.mesh, self.degree, elements.points, elements.cells, PLANE)
        else:
            order = KDTree(elements.points).query(node_points(solution.mesh, self.degree))[1]
        at_nodes = np.zeros((3, len(elements.points)))
        at_nodes[:, order] = fields
        u, y, multiplier = solution.mesh.comm.allreduce(at_nodes)
        u = (
            np.array([(device.schedule or [device.strength])[0] for device in solution.devices])
            if solution.devices
            else u
        )
        return Answer(solution, u, y - self.ambient, multiplier * elements.mass().sum(axis=1), self.ambient)
