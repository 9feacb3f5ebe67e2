"""A program written against release bd48da8, with each name that its docs/api.md added. Never change it.

python program_bd48da8.py FOLDER
"""

import sys
import warnings
from pathlib import Path

folder, here = Path(sys.argv.pop()), Path(__file__).parent

from firedrake import *  # noqa: E402, F403

import alfire  # noqa: E402

mesh = UnitSquareMesh(8, 8)
x, y = SpatialCoordinate(mesh)
walls = alfire.Robin("all", 2.0)
devices = [
    alfire.Device(name="disc", at=(0.3, 0.7), radius=0.08, lower=0, upper=3),
    alfire.Device(boundary=3, at=(0.3, 0), radius=0.1, lower=0),
    alfire.Device(region=x < 0.25, profile=1 + y, lower=0),
    alfire.Device(boundary=2, lower=0),
]
sensors = alfire.Sensors([[0.25, 0.5], [0.75, 0.45]], [0.4, 0.3], weights=[1, 0.5])
problem = alfire.Problem(
    mesh, 0.5, beta=1e-3, bcs=walls, devices=devices, sensors=sensors, budget=3, net=2.5, count=2, axisymmetric=False
)
solution = alfire.solve(problem, estimate=True, max_nodes=1000, checkpoint=folder / "run")
assert set(solution.prices) == {"budget", "net"} and abs(sum(d.strength for d in solution.devices) - 2.5) < 1e-5
disc = solution.devices[0]
assert (disc.name, disc.centre, disc.radius, disc.lower, disc.upper) == ("disc", (0.3, 0.7), 0.08, 0, 3)
for actuator in solution.actuators:
    for name in "centre size sign effort peak peak_at extent hollow name".split():  # noqa: SIM905
        assert getattr(actuator, name) is not None
estimate, (level,) = solution.estimate, solution.levels
assert estimate.uncertainty < estimate.objective and estimate.state_violation == 0 and solution.estimate_message
assert (level.vertices, level.objective, level.estimated_objective) == (81, solution.objective, estimate.objective)
assert level.uncertainty > 0 and level.linear_systems > 0 and "estimate" in solution.seconds
alfire.save(solution, folder / "run", plots=False, fields=False)
assert alfire.load(folder / "run").devices == solution.devices

field = alfire.Problem(mesh, 0.5, beta=1e-3, bcs=walls, control_bounds=(0, None))
refined = alfire.solve(field, accuracy=0.05, max_vertices=5000)
assert refined.mesh.comm.size == 1 and refined.estimate.uncertainty <= 0.05 * refined.estimate.objective
placed = alfire.place(field, 2, radius=0.1, lower=0, upper=5, spacing=0.05, tol=1e-6)
assert len(placed.devices) == 2 and placed.lower_bound <= placed.objective

for stabilise in (True, False):
    operator = alfire.Operator(diffusion=0.02, convection=[1, 0], stabilise=stabilise)
    flow = alfire.Problem(mesh, y, beta=1e-2, operator=operator, bcs=alfire.Dirichlet(1), control_bounds=(0, 3))
    assert alfire.solve(flow, linear_solver="multigrid").gap is not None

assert alfire.solve(alfire.Problem(mesh, x, beta=1e-3, bcs=[])).status == "converged"
assert alfire.solve(alfire.Problem(mesh, state_bounds=(1, None), state_region=x > 0.5, bcs=walls)).beta == 1
laws = [alfire.Neumann(2, lambda T: -5e-8 * (T**4 - 300**4)), alfire.Robin(3, lambda T: T / 100, 900)]
material = alfire.Operator(diffusion=lambda T: 1 + T / 1000)
assert alfire.solve(alfire.Problem(mesh, 400, beta=0.1, operator=material, bcs=laws, axisymmetric=True)).gap is None

own = Mesh(str(here / "part.msh"))
alfire.read_names(here / "part.msh", own)
assert alfire.Problem(own, 1, control_region="left").control_region == "left"
part = alfire.read_mesh(here / "part.msh", scale=2, facet_file=None, notify=warnings.warn)
assert abs(assemble(alfire.read_data(here / "measured.csv", part, "T", scale=2) * dx) - 6) < 1e-12
