"""A program written against release f17728a, with each name that its docs/api.md added. Never change it.

python program_f17728a.py FOLDER
"""

import sys
from pathlib import Path

folder, here = Path(sys.argv.pop()), Path(__file__).parent

from firedrake import *  # noqa: E402, F403

import alfire  # noqa: E402
from alfire import Case, Device, Goal, Limit, Probe, Problem, Time  # noqa: E402

mesh = UnitSquareMesh(8, 8)
x, y = SpatialCoordinate(mesh)
devices = [
    Device(at=(0.3, 0.7), radius=0.08, lower=0, upper=3, cost=2, fixed_cost=1e-3, least=0.1),
    Device(at=(0.7, 0.1), snap=3, radius=0.1, lower=0, upper=3, group="pair"),
    Device(at=(0.8, 0.5), lower=0, upper=3, group="pair"),
    Device(boundary=1, enters="dirichlet", strength=0.2),
]
problem = Problem(
    mesh,
    beta=1e-2,
    bcs=alfire.Robin("all", 2.0),
    devices=devices,
    spacing=0.1,
    goals=[Goal(region=x > 0.5, minimise="spread", weight=0.5), Goal(at=[[0.5, 0.5], [0.2, 0.2]], target=[0.5, 0.3])],
    limits=[Limit(name="slope", of="gradient", upper=9), Limit(name="warm", take="mean", lower=0.3)],
    probes=[Probe(of="outflow", boundary=2), Probe(of="flux", along=[1, 0], take="mean")],
    state_bounds=(None, 2),
)
solution = alfire.solve(problem, estimate=True)
assert solution.cause == "optimal" and solution.conflict == [] and solution.state_min < solution.state_max
for limit in [*solution.limits, solution.state_limit]:
    assert limit.min <= limit.max and limit.margin > -1e-5 and limit.price >= 0 and limit.estimated_margin is not None
    assert limit.name and limit.case is None and limit.time is None
assert all(goal.value >= 0 and goal.min <= goal.mean <= goal.max for goal in solution.goals)
assert len(solution.probes) == 2 and solution.regions == [] and solution.estimate.state_error >= 0

rod = UnitIntervalMesh(4)
insulated = {"bcs": [], "capacity": 2}
heater = Device(name="heater", region="all", lower=0, upper=9, ramp=4)
schedule = alfire.solve(
    Problem(
        rod,
        devices=heater,
        time=Time(2, steps=4, intervals=2, initial=0),
        cases=[Case("cold", {"source": -1.0}, weight=2), Case(name="mild")],
        per_case=True,
        energy=20,
        sizing=0.1,
        beta=1,
        limits=[Limit(lower=3, when="end"), Limit(of="rate", upper=3, when=[0, 1], cases=["mild"])],
        **insulated,
    ),
    checkpoint=folder / "run",
)
assert (schedule.cases, schedule.end, schedule.times) == (["cold", "mild"], 2, [0, 1, 2])
assert schedule.step_times == [0, 0.5, 1, 1.5, 2] and abs(sum(schedule.devices[0].schedule) - 14) < 1e-5
assert abs(schedule.state_at(time=2, case="mild").dat.data_ro.min() - 3) < 1e-5
assert {course.kind for course in schedule.courses} == {"limit"} and set(schedule.prices) == {"energy"}
assert alfire.load(folder / "run").devices == schedule.devices

warm = Limit(lower=9, when="end")
quickest = alfire.solve(Problem(rod, devices=heater, time=Time(9, steps=4, shortest=True), limits=warm, **insulated))
assert abs(quickest.end - 2) < 0.01
period = alfire.solve(Problem(rod, 0.1 * sin(2 * pi * Time.t), capacity=1, time=Time(1, steps=4, initial="periodic")))
assert period.control_at(time=0.25).function_space().mesh() is rod

given = alfire.simulate(Problem(rod, devices=Device(region="all", strength=4 * Time.t), time=Time(1), **insulated))
assert abs(given.state_max - 1) < 1e-9 and {flow.kind for flow in given.balance} == {"device", "stored"}
assert abs(sum(flow.inflow for flow in given.balance)) < 1e-9 and given.cause == "simulated"

for scheme in ("streamline", "upwind"):
    operator = alfire.Operator(diffusion=0.02, convection=[1, 0], stabilise=scheme)
    assert alfire.simulate(Problem(mesh, operator=operator, bcs=alfire.Dirichlet(1, 1.0))).state_max < 1.001

(folder / "pixels.csv").write_text("2,2\n2,2\n")
(folder / "named.csv").write_text("east,north,T\n0,0,2\n1,0,2\n0,1,2\n1,1,2\n")
for data in [
    alfire.read_data(folder / "pixels.csv", mesh, extent=[[0, 1], [0, 1]], notify=print),
    alfire.read_data(folder / "named.csv", mesh, columns={"x": "east", "y": "north"}),
]:
    assert abs(assemble(data * dx) - 2) < 1e-12
