"""Cases and time in a problem file: bad input, the worked examples, and the results that are written."""

import csv
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from helpers import ROOT, peak, solve_text, summary, write

import alfire

everywhere = pytest.mark.everywhere
ROD = 'mesh = { shape = "interval", resolution = 4 }\nparameters = { k = 1 }\n'
TIME = "equation.capacity = 1\ntime = { end = 2, steps = 4 }\n"
HEATER = "device = [{ at = 0.5, lower = 0 }]\n"


@everywhere
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time.end = 1", "equation.capacity: is required in time"),
        ("equation.capacity = 1\ntime.steps = 3", "time.end: is required"),
        ("equation.capacity = -1\ntime.end = 1", "capacity: is negative"),
        ("equation.capacity = 1\ntime = { end = 1, steps = 20000 }", "time.steps: is above the limit of 10000"),
        ('equation.source = "t"', "unknown name 't': it is the time only with a .time. table"),
        (TIME + 'equation.source = { file = "short.csv" }', "equation.source: short.csv has data from t = 0 to 1.5"),
        (
            TIME + 'state = { upper = 1, region = "x < t" }',
            "state.region: .* does not take a condition that depends on t",
        ),
        (TIME + 'objective.beta = "t"', "objective.beta: must not depend on t"),
        (TIME + 'equation.diffusion = "1 - t"', "diffusion: is not positive near .*, at t = 1"),
        (TIME + "limit = [{ upper = 1, when = [0.6, 0.7] }]", r"limit\[1\]: when: holds no step"),
        (TIME + "limit = [{ upper = 1, when = [3, 4] }]", "when: begins after the end"),
        (TIME + 'limit = [{ upper = 1, when = "start" }]', 'when: must be "end" or a span'),
        (TIME + "objective.sizing = 1", "does not take `sizing` of a field"),
        (TIME + "device = [{ at = 0.5, least = 1 }]", "does not take `least`"),
        ('limit = [{ of = "rate", upper = 1 }]', "a rate needs a span of `time`"),
        ("device = [{ at = 0.5, ramp = 1 }]", "ramp needs a span of `time`"),
        ("case = [{ parameters.kk = 2 }]", r"case\[1\].parameters.kk: is no parameter of this file .did you mean 'k'"),
        ('case = [{ name = "a" }, { name = "a" }]', "two are named 'a'"),
        ('case = [{ name = "wet" }]\nlimit = [{ upper = 1, cases = ["wt"] }]', "no case is named 'wt'"),
        ('case = [{ parameters.k = 2 }]\nobjective.beta = "k"', r"case\[1\]: .*beta: must be the same in all cases"),
        ('case = [{}, { parameters.k = 2 }]\ndevice = [{ at = 0.5, strength = "k" }]', "`per_case` gives each its own"),
        ("control.per_case = true", "per_case: needs cases"),
        (
            TIME.replace("steps = 4", 'initial = "steady"') + 'boundary = [{ on = "all", neumann = 0 }]',
            "time.initial: an insulated body does not take",
        ),
    ],
)
def test_bad_input_is_named(folder, text, message):
    write(folder / "short.csv", "t,q\n0,1\n1.5,2")
    with pytest.raises(alfire.InputError, match=message):
        solve_text(folder, ROD + text)


def test_a_field_past_its_size_is_refused_at_once(folder):
    text = 'mesh = { shape = "rectangle", resolution = 40 }\nequation.capacity = 1\ntime = { end = 1, steps = 5000 }'
    with pytest.raises(alfire.InputError, match="a control field in 2D takes at most .* vertices times steps"):
        solve_text(folder, text)


@everywhere
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('limit = [{ name = "warm", lower = 1 }]', "the initial state already breaks 'warm' by 1"),
        ('limit = [{ lower = 1, when = "end" }]', "a Dirichlet value breaks 'limit 1' by 1, at .* at t = 2"),
        (
            'control.energy = 1\nlimit = [{ name = "hot", at = 0.5, lower = 9, when = "end" }]',
            r"'hot' and the energy of 1 cannot all be kept. It would be enough to ease 'hot' by .* .most at t = 2.",
        ),
    ],
)
def test_a_conflict_says_when(folder, text, message):
    with pytest.raises(alfire.Infeasible, match=message):
        solve_text(folder, ROD + TIME + HEATER + text)


@everywhere
def test_the_results_are_written_and_load_whole(folder):
    text = """
case = [{ name = "a" }, { name = "b", parameters.k = 2 }]
control.per_case = true
limit = [{ name = "hot", at = 0.5, lower = "k", when = [1, 2] }]
"""
    solution = solve_text(folder, ROD + TIME + HEATER + text, checkpoint=folder / "out")
    alfire.save(solution, folder / "out")
    content, again = summary(folder / "out"), alfire.load(folder / "out")
    schedule = solution.devices[0].schedule
    assert (content["end"], content["times"], content["cases"]) == (2, [0, 0.5, 1, 1.5, 2], ["a", "b"])
    assert content["devices"][0]["schedule"] == list(schedule) and schedule[4:] == pytest.approx(
        2 * np.array(schedule[:4])
    )
    rows = list(csv.reader((folder / "out" / "schedule.csv").open()))
    assert rows[0] == ["case", "from", "to", "device 1"] and rows[-1] == ["b", "1.5", "2.0", repr(schedule[-1])]
    assert (again.devices, again.courses, again.limits) == (solution.devices, solution.courses, solution.limits)
    assert peak(again.state_at(1.25, "b").dat.data_ro) == pytest.approx(2)
    for name in ("solution.pvd", "solution_case_2.pvd"):
        frames = ElementTree.parse(folder / "out" / name).findall(".//DataSet")
        assert [float(frame.get("timestep")) for frame in frames] == solution.step_times
        assert all((folder / "out" / frame.get("file")).exists() for frame in frames)
    assert (folder / "out" / "schedule.png").exists()


@everywhere
def test_a_run_resumes_only_as_the_same_problem(folder):
    text = ROD + TIME + HEATER + 'limit = [{ at = 0.5, lower = 1, when = "end" }]'
    first = solve_text(folder, text, checkpoint=folder / "out")
    assert solve_text(folder, text, checkpoint=folder / "out", resume=True).objective == pytest.approx(first.objective)
    with pytest.raises(alfire.InputError, match="belongs to a different problem"):
        solve_text(folder, text.replace("end = 2", "end = 3"), checkpoint=folder / "out", resume=True)


def test_the_steps_are_found(folder):
    text = ROD + 'equation.capacity = 1\ntime = { end = 1, intervals = 3 }\nobjective.target = "sin(40 * t)"\n' + HEATER
    found, fine = solve_text(folder, text), solve_text(folder, text.replace("end = 1", "end = 1, steps = 150"))
    assert found.objective == pytest.approx(fine.objective, rel=5e-3) and (len(found.step_times) - 1) % 3 == 0


def designed(name):
    problem = alfire.read_problem(ROOT / "examples" / f"{name}.toml")
    solution = alfire.solve(problem, tol=1e-8)  # which is relative to states of some tens of degrees
    assert solution.cause == "optimal" and abs(solution.gap) <= 1e-6 * solution.objective
    assert min(limit.margin for limit in solution.limits) > -1e-6
    return problem, solution, np.array([device.schedule for device in solution.devices])


def at_constant(problem, strengths, **time):
    devices = [replace(own, strength=strength) for own, strength in zip(problem.devices, strengths)]
    return alfire.simulate(replace(problem, devices=devices, time=replace(problem.time, **time)))


def test_a_mould_warms_up_fastest():
    problem, solution, schedules = designed("mould")
    assert (schedules[:, :5] == pytest.approx(6000, rel=0.02)) and np.diff(
        schedules
    ).min() >= -50 * solution.end / 10 - 1e-3
    ready, _, steel = at_constant(problem, [6000] * 5, end=0.97 * solution.end).limits
    assert ready.margin > 0 > steel.margin  # full power is faster, and burns the steel


def test_wells_meet_a_seasons_demand():
    problem, solution, schedules = designed("season")
    middles = np.add(solution.times[1:], solution.times[:-1]) / 2
    demand = np.loadtxt(ROOT / "examples" / "demand.csv", delimiter=",", skiprows=1)
    assert schedules.sum(axis=0) == pytest.approx(np.interp(middles, *demand.T))
    assert solution.objective == pytest.approx(-14 * np.dot([1, 1.5, 3], schedules.sum(axis=1)))
    assert at_constant(problem, [schedules.sum() / 12, 0, 0]).limits[0].margin < 0  # the cheapest well alone


def test_heaters_are_sized_for_three_ambients():
    _, solution, schedules = designed("ambients")
    assert solution.objective == pytest.approx(
        schedules.max(axis=1).sum() + 0.5 * schedules.sum(axis=0) @ [1, 8, 3] / 12
    )
    assert solution.limits[0].case == "frost" and (schedules.argmax(axis=1) == 0).all()
