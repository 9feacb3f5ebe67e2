"""Whole problems in several systems of units, against exact solutions whose numbers are converted by hand."""

from dataclasses import dataclass

import numpy as np
import pytest
from helpers import ROOT, long, solve_text, write
from scipy.constants import Stefan_Boltzmann
from scipy.optimize import linprog

import alfire
from alfire.mesh.vertices import vertex_points
from alfire.support.parallel import bounding_box


@dataclass(frozen=True)
class System:
    """A [units] table. `length`, `time`, `degree` and `power` are its units in SI, and `freezing` is 0 °C in it."""

    table: str
    length: float = 1.0
    time: float = 1.0
    degree: float = 1.0
    freezing: float = 0.0
    power: float = 1.0

    @property
    def flux(self):
        return self.power / self.length**2

    def reading(self, celsius):
        return self.freezing + celsius / self.degree

    @property
    def head(self):
        return f'physics = "heat"\nunits = {{ {self.table} }}\n'


SYSTEMS = {
    "SI": System(""),
    "mm": System('length = "mm", state = "K"', length=1e-3, freezing=273.15),
    "US": System(
        'length = "ft", time = "h", state = "degF", strength = "Btu/h"', 0.3048, 3600, 5 / 9, 32, 1055.056 / 3600
    ),
}
# A wall between two films, in SI. Its inner face must be warm in summer and in winter, without a steep gradient.
THICKNESS, CONDUCTIVITY, OUTER_FILM, INNER_FILM = 0.2, 50.0, 100.0, 25.0
OUTDOORS, ROOM, WARM, STEEPEST = (30.0, -10.0), 20.0, 80.0, 50.0
PLACES, MOST = np.array([0.05, 0.15]), 9000.0
DEVICES = "name,x [cm],upper (kW/m²)\nouter,5,9\ninner,15,9\n"
WALL = """mesh = {{ shape = "interval", extent = [[0, {thickness}]], resolution = 8 }}
parameters.outdoors = {summer}
equation.diffusion = {conductivity}
boundary = [
    {{ on = "left", film = {outer}, ambient = "outdoors" }},
    {{ on = "right", film = {inner}, ambient = {room} }},
]
device = {{ file = "heaters.csv", lower = 0 }}
objective.beta = 1
case = [{{ name = "summer" }}, {{ name = "winter", parameters.outdoors = {winter} }}]
limit = [{{ at = {thickness}, lower = {warm} }}, {{ of = "gradient", at = {middle}, upper = {steepest} }}]
"""
WITH_BRACKETS = {
    "thickness": '"20[cm]"',
    "middle": '"0.11[m]"',
    "conductivity": '"50[W/(m*K)]"',
    "outer": '"100[W/(m^2*degC)]"',
    "inner": '"2.5[mW/(cm^2*K)]"',
    "summer": '"86[degF]"',
    "winter": '"-10[degC]"',
    "room": '"293.15[K]"',
    "warm": '"176[degF]"',
    "steepest": '"0.05[K/mm]"',
}


def plain_numbers(system):
    film = system.flux / system.degree
    celsius = {"summer": OUTDOORS[0], "winter": OUTDOORS[1], "room": ROOM, "warm": WARM}
    return {name: system.reading(value) for name, value in celsius.items()} | {
        "thickness": THICKNESS / system.length,
        "middle": 0.11 / system.length,
        "conductivity": CONDUCTIVITY / (film * system.length),
        "outer": OUTER_FILM / film,
        "inner": INNER_FILM / film,
        "steepest": STEEPEST * system.length / system.degree,
    }


def solve_wall(folder, system, numbers=None, **options):
    write(folder / "heaters.csv", DEVICES)
    return solve_text(folder, system.head + WALL.format(**numbers or plain_numbers(system)), **options)


def exact_powers():
    """The least powers in W/m², from the wall's thermal resistances. Both limits bind, and both heaters are on."""
    to_outdoors = 1 / OUTER_FILM + PLACES / CONDUCTIVITY
    whole = 1 / OUTER_FILM + THICKNESS / CONDUCTIVITY + 1 / INNER_FILM
    to_room, rows, bounds = to_outdoors / whole, [], []  # the share of each heater's power that reaches the room
    for outdoors in OUTDOORS:
        unheated, between = (outdoors - ROOM) / whole, to_room - [0, 1]  # fluxes towards the room
        rows += [-to_room, between, -between]
        bounds += [unheated - INNER_FILM * (WARM - ROOM), *(CONDUCTIVITY * STEEPEST + np.array([-1, 1]) * unheated)]
    powers = linprog([1, 1], rows, bounds, bounds=(0, MOST)).x
    assert powers.min() > 0 and powers.max() < MOST
    return powers


def assert_is_the_exact_design(solution, system):
    assert solution.status == "converged"
    assert [device.strength * system.flux for device in solution.devices] == pytest.approx(exact_powers(), rel=1e-5)
    assert [device.centre[0] * system.length for device in solution.devices] == pytest.approx(PLACES)


@pytest.mark.everywhere
@pytest.mark.parametrize("numbers", [None, WITH_BRACKETS], ids=["plain", "brackets"])
@pytest.mark.parametrize("name", SYSTEMS)
def test_each_system_of_units_gives_the_same_design(folder, name, numbers):
    assert_is_the_exact_design(solve_wall(folder, SYSTEMS[name], numbers), SYSTEMS[name])


def test_units_survive_a_checkpoint_and_a_restart(folder):
    system, out = SYSTEMS["US"], folder / "out"
    with pytest.raises(alfire.NotConverged):
        solve_wall(folder, system, checkpoint=out, max_steps=1, tol=1e-15)
    stopped, resumed = alfire.load(out), solve_wall(folder, system, checkpoint=out, resume=True)
    for solution in (stopped, resumed, alfire.load(out)):
        assert solution.units.convert(100, "degC") == pytest.approx(212)
        assert solution.units.convert(1, "W") == pytest.approx(1 / system.power)
        assert solution.units.totals_remark.endswith("for each square foot of cross-section")
    assert_is_the_exact_design(alfire.load(out), system)


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_wall_radiates_at_its_absolute_temperature(folder, name):
    """The left face is held at the temperature that puts the radiating face at 300 °C."""
    system, face = SYSTEMS[name], 300.0
    flux = 0.8 * Stefan_Boltzmann * ((face + 273.15) ** 4 - (ROOM + 273.15) ** 4)
    hot, numbers = system.reading(face + flux * THICKNESS / CONDUCTIVITY), plain_numbers(system)
    text = f"""mesh = {{ shape = "interval", extent = [[0, {numbers["thickness"]}]], resolution = 8 }}
    equation.diffusion = {numbers["conductivity"]}
    boundary = [
        {{ on = "left", dirichlet = {hot} }},
        {{ on = "right", emissivity = 0.8, ambient = {numbers["room"]} }},
    ]"""
    solution = alfire.simulate(alfire.read_problem(write(folder / "problem.toml", system.head + text)))
    assert solution.state_min == pytest.approx(system.reading(face), rel=1e-8)


@pytest.mark.parametrize("name", ["mm", *long("US")])
def test_a_step_file_is_converted_to_the_unit_of_length(folder, name):
    """The file is in millimetres, and holds a platen of 120 by 80 by 30."""
    system, drawing = SYSTEMS[name], ROOT / "tests" / "assemblies" / "drawings" / "platen.step"
    text = f'mesh = {{ file = "{drawing}", size = "4[cm]", degree = 1 }}'
    mesh = alfire.read_problem(write(folder / "problem.toml", system.head + text)).mesh
    sides = np.ptp(bounding_box(mesh.comm, vertex_points(mesh)), axis=1)
    assert sides * system.length == pytest.approx([0.12, 0.08, 0.03])


GPM = 231 * 0.0254**3 * 1440  # a US gallon a minute, in m³/day
AQUIFER = """physics = "groundwater"
units = {{ length = "m", state = "ft", time = "day", strength = "gpm" }}
mesh = {{ shape = "interval", resolution = 2 }}
parameters.river = {river}
equation = {{ diffusion = "500[m^2/day]", capacity = {storativity} }}
time.end = 1
boundary = {{ on = "left", dirichlet = "river" }}
{more}"""


def aquifer(folder, river, storativity='"0.1[1]"', more=""):
    """Its heads are in feet and its places in metres, so a length alone does not say which unit it is to have."""
    write(folder / "river.csv", "t,level [m]\n0,3.048\n1,3.048\n")
    text = AQUIFER.format(river=river, storativity=storativity, more=more)
    return alfire.read_problem(write(folder / "problem.toml", text))


@pytest.mark.parametrize("river", ["10", '"3.048[m]"', '{ file = "river.csv", unit = "m" }'])
def test_a_parameter_gets_the_unit_of_its_use(folder, river):
    problem = aquifer(folder, river)
    assert float(problem.conditions[0].value) == pytest.approx(10) and not problem.notices
    assert float(problem.capacity) == pytest.approx(0.1 * 0.3048 / GPM)


@pytest.mark.parametrize(
    "river, in_a_case, words",
    [
        ('{ file = "river.csv" }', "1", 'state unit = "m" beside its `file`'),
        ("10", '"3[m]"', "each a unit"),
        ('"10[ft]"', "12", "each a unit"),
    ],
)
def test_a_parameter_that_may_be_in_either_unit_is_refused(folder, river, in_a_case, words):
    with pytest.raises(alfire.InputError, match=words):
        aquifer(folder, river, more=f"case = [{{ parameters.river = {in_a_case} }}]")


def test_a_plain_coefficient_in_an_odd_unit_gets_a_notice(folder):
    with pytest.warns(UserWarning, match=rf"equation.capacity: has no unit, .* is {GPM / 0.3048:.4g}; .* \[1\]"):
        aquifer(folder, "10", storativity=0.1)


BAR = """physics = "heat"
units.length = "mm"
mesh = { shape = "interval", resolution = 2 }
parameters.c = "1[J/(mm^3*K)]"
equation = { diffusion = 15, reaction = "c / 1[s]" }
boundary = [{ on = "left", film = 10, ambient = 20 }, { on = "right", SURROUNDINGS }]
"""


def test_plain_coefficients_in_millimetres_share_one_notice(folder):
    text = BAR.replace("SURROUNDINGS", 'film = "1[W/(mm^2*K)]", ambient = "0[K]"')
    with pytest.warns(UserWarning):
        (notice,) = alfire.read_problem(write(folder / "problem.toml", text)).notices
    assert "equation.diffusion in W/(mm K) and boundary[1].film in W/(mm² K);" in notice


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "keys, words",
    [
        ("emissivity = 80, ambient = 20", "emissivity: must lie between"),
        ("film = 1, ambient = -300", "ambient: is -300 °C"),
    ],
)
def test_impossible_surroundings_are_refused_by_their_entry(folder, keys, words):
    with pytest.raises(alfire.InputError, match=rf"boundary\[2\].{words}"):
        alfire.read_problem(write(folder / "problem.toml", BAR.replace("SURROUNDINGS", keys)))
