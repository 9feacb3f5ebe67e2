"""Data that are fields times functions of the time need no assembly and no solve in each step."""

import numpy as np
import pytest
from helpers import write

import alfire
from alfire.linalg import time_stepping
from alfire.mesh.integrals import Assembler

pytestmark = [pytest.mark.everywhere, pytest.mark.filterwarnings("ignore:WARNING")]
# The state is `(1 + x) t`, which the elements and the steps hold exactly.
RAMP = """mesh = {{ shape = "interval", resolution = 16 }}
equation = {{ capacity = 1, reaction = 2, source = "(1 + x) * (1 + 2 * t)" }}
time = {{ end = 1, steps = {} }}
boundary = [{{ on = "left", dirichlet = "t" }}, {{ on = "right", neumann = "t" }}]
probe = [{{ at = [0.5], when = "end" }}]
"""
# An insulated rod gains the integral of its source. The second field has the mean 0.
SWINGING = """mesh = { shape = "interval", resolution = 16 }
equation = { capacity = 1, source = "2 * t + (x - 0.5) * sin(20 * t)" }
time = { end = 1, steps = 160, initial = 3 }
boundary = [{ on = "all", neumann = 0 }]
probe = [{ at = [0.5], when = "end" }, { at = [0], when = "end" }]
"""


def simulated(folder, text):
    return alfire.simulate(alfire.read_problem(write(folder / "problem.toml", text)), estimate=False)


def count_calls(monkeypatch, owner, name):
    calls, method = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: calls.append(1) or method(*arguments))
    return calls


def test_more_steps_take_no_more_assemblies(folder, monkeypatch):
    assemblies, counts = count_calls(monkeypatch, Assembler, "tensor"), []
    for steps in (4, 40):
        assemblies.clear()
        solution = simulated(folder, RAMP.format(steps))
        counts.append(len(assemblies))
        flows = {flow.name: flow.inflow for flow in solution.balance}
        assert solution.probes[0].mean == pytest.approx(1.5, rel=1e-3)
        assert (flows["source"], flows["right"]) == pytest.approx((3, 0.5)) and abs(sum(flows.values())) < 1e-12
    assert counts[1] <= counts[0]


def test_a_load_of_a_few_fields_is_stepped_in_a_small_basis(folder, monkeypatch):
    sweeps = count_calls(monkeypatch, time_stepping.TimeStepper, "_sweep")
    plain, plain_sweeps = simulated(folder, SWINGING), len(sweeps)
    sweeps.clear()
    monkeypatch.setattr(time_stepping, "REPLICATE_BELOW", 0)  # so that this rod counts as large
    reduced = simulated(folder, SWINGING)
    assert len(sweeps) <= plain_sweeps - 2
    assert reduced.probes[0].mean == pytest.approx(4, rel=1e-10)
    assert np.isclose(reduced.probes[1].mean, plain.probes[1].mean, rtol=1e-10, atol=0)
