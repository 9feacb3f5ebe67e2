"""A model at new values of its parameters, against the problem file read again with those."""

import pytest
from helpers import write

import alfire
from alfire.discretisation.model import Model
from alfire.statement.settings import Settings
from alfire.studies.execution import execute
from alfire.studies.listener import Listener
from alfire.studies.run import Run

pytestmark = pytest.mark.everywhere
ROD = """
parameters = {{ k = {k}, q = {q}, wall = {wall}, twice = "2 * wall", length = 1, spot = 0.4, steep = 2 }}
mesh = {{ shape = "interval", extent = [[0, "length"]], resolution = 20 }}
boundary = [{{ on = 1, dirichlet = "-twice" }}, {{ on = 2, robin = 3, neumann = "q / 2" }}]
objective = {{ target = "x^steep * length", beta = {beta} }}
device = [{{ at = ["spot"], lower = 0, upper = 5 }}, {{ at = [0.8], lower = -5, upper = 5 }}]
[equation]
diffusion = "k"
source = "q * x * spot"
"""
FIRST = {"k": 1.0, "q": 1.0, "wall": 0.1, "beta": 1e-3}
STAGES = {"steady": "", "time": "capacity = 1\n[time]\nend = 0.5\nsteps = 4"}


def read(folder, stages="steady", **values):
    return alfire.read_problem(write(folder / "a.toml", ROD.format(**FIRST | values) + STAGES[stages]))


def objective(model):
    return execute(Run(model, Settings(), Listener()))[1].objective


@pytest.mark.parametrize("stages", STAGES)
@pytest.mark.parametrize("name", FIRST)
def test_a_new_value_assembles_only_what_depends_on_it(folder, name, stages):
    model, expected = Model(read(folder, stages)), alfire.solve(read(folder, stages, **{name: 0.3})).objective
    assert objective(model) != pytest.approx(expected, rel=1e-2)
    space, stencil, loads = model.space, model.first.equation.stencil, model.first.data.loads
    assert objective(model.at(**{name: 0.3})) == pytest.approx(expected, rel=2e-6)
    assert model.space is space
    assert (model.first.equation.stencil is stencil) == (model.first.data.loads is loads) == (name != "k")


@pytest.mark.parametrize("name", ["length", "spot", "steep", "unknown"])
def test_a_parameter_that_is_more_than_a_coefficient_is_refused(folder, name):
    with pytest.raises(alfire.InputError, match=f"{name}: .* must be read again"):
        Model(read(folder)).at(**{name: 0.3})
