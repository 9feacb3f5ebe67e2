"""The answer in the report, the terminal and a notebook: its sentence, its tables and its units."""

import pytest
from helpers import summary, write
from lxml import html

import alfire
from alfire.cli.main import main
from alfire.studies.listener import Listener

# A wall of 1 m that conducts 1 W/(m K), with both faces at 0 °C. A sheet of q W/m² in its middle lifts that by q / 4.
WALL = """
physics = "heat"
mesh = { shape = "interval", resolution = 4 }
parameters.warm = 1
device = [{ name = "sheet", at = 0.5, lower = 0, upper = UPPER }, { name = "spare", at = 0.25, lower = 0, upper = 0 }]
limit = [{ name = "core", at = 0.5, lower = "warm" }]
"""


def run(folder, text, command="solve", *words):
    """Return the exit status and the report."""
    write(folder / "wall.toml", text)
    status = main([command, str(folder / "wall.toml"), "--output", str(folder / "out"), "--no-estimate", *words])
    return status, html.parse(folder / "out" / "report.html").getroot()


def rows(page, key):
    return [[cell.text for cell in row] for row in page.xpath(f"//table[@class='{key}']//tr")]


def test_the_answer_leads_everywhere_with_its_units(folder, capsys):
    status, page = run(folder, WALL.replace("UPPER", '"1[kW/m^2]"'))
    answer = "The limits are kept by 4 W/m² in all, with this heater of the 2."
    terminal = [line for line in capsys.readouterr().out.splitlines() if not line.startswith("compiling")]
    assert status == 0 and page.findtext(".//h1") == terminal[0] == summary(folder / "out")["answer"] == answer
    assert "Asked: Use the least power, and keep 'core'." in page.find(".//header").text_content()
    assert page.find(".//header").get("class") == "good" and "each square metre" in page.text_content()
    assert rows(page, "design") == [["Device", "Power", "Place (m)"], ["sheet", "4 W/m²", "(0.5)"]]
    assert rows(page, "limits")[1][:5] == ["core", "holds", "≥ 1 °C", "1 °C", "0 K"]
    assert not any("newton" in line for line in terminal)
    loaded = alfire.load(folder / "out")
    assert repr(loaded).startswith(answer) and "<td>4 W/m²</td>" in loaded._repr_html_()


def test_each_case_has_its_strengths_and_the_greatest_is_installed(folder):
    cases = 'control.per_case = true\ncase = [{ name = "mild" }, { name = "cold", parameters.warm = 3 }]'
    _, page = run(folder, WALL.replace("UPPER", "100") + cases)
    assert rows(page, "schedule") == [["Case", "sheet (W/m²)"], ["mild", "4"], ["cold", "12"]]
    assert [row[1] for row in rows(page, "design")] == ["Power to install", "12 W/m²"]


def test_a_schedule_is_a_table_of_its_intervals(folder):
    """With hardly any capacity, the wall follows its limit at once."""
    text = WALL.replace("UPPER", "100").replace('"warm" }', '"where(t <= 30, 1, 2)" }')
    text += 'equation.capacity = 1e-9\ntime = { end = "1[min]", steps = 2, intervals = 2, initial = 1 }'
    _, page = run(folder, text)
    assert rows(page, "schedule") == [["From (s)", "To (s)", "sheet (W/m²)"], ["0", "30", "4"], ["30", "60", "8"]]


def test_a_design_that_breaks_a_limit_is_red_and_its_notices_are_kept(folder):
    write(folder / "k.csv", "x,k\n0,1\n0.5,NaN\n1,1\n")
    text = WALL.replace("lower = 0, upper = UPPER", "strength = 2") + 'equation.diffusion = { file = "k.csv" }'
    status, page = run(folder, text, "simulate")
    assert status == 0 and page.findtext(".//h1") == "The given design breaks 'core'."
    assert page.find(".//header").get("class") == "bad"
    assert rows(page, "limits")[1][:5] == ["core", "broken", "≥ 1 °C", "0.5 °C", "-0.5 K"]
    *notices, warning = summary(folder / "out")["notices"]
    assert warning.removeprefix("WARNING: this") in page.find(".//header").text_content()
    assert "k.csv" in notices[0] and [item.text for item in page.get_element_by_id("notices")] == notices


def test_a_conflict_names_the_bounds_of_the_devices_in_it(folder, capsys):
    status, page = run(folder, WALL.replace("UPPER", "2"))
    text = page.find(".//header").text_content()
    assert status == 3 and "'core' by 0.5 K" in text and "'sheet'" in text and "2 W/m²" in text
    assert "is no answer" in capsys.readouterr().out


def test_a_ring_is_not_listed_as_a_point(folder):
    text = """
    physics = "heat"
    mesh = { shape = "rectangle", resolution = 4, axisymmetric = true }
    device = [{ name = "coil", at = [0.5, 0.5], lower = 0 }]
    limit = [{ at = [0.25, 0.5], lower = 1 }]
    """
    assert rows(run(folder, text)[1], "design")[1][-1] == "a ring through (0.5, 0.5)"


def test_a_prescribed_temperature_is_no_power(folder):
    """The middle has the mean of the two faces' temperatures."""
    text = """physics = "heat"
    mesh = { shape = "interval", resolution = 4 }
    device = [{ name = "face", boundary = "left", enters = "dirichlet", lower = 0 }]
    limit = [{ at = 0.5, lower = 1 }]
    """
    _, page = run(folder, text)
    assert page.findtext(".//h1") == "The limits are kept, with this device."
    assert rows(page, "design") == [["Device", "Temperature", "Place (m)"], ["face", "2 °C", "(0)"]]


def test_the_least_peak_is_a_temperature(folder):
    text = WALL.replace("UPPER", "100") + 'goal = [{ minimise = "max" }]'
    main(
        [
            "solve",
            str(write(folder / "wall.toml", text)),
            "--output",
            str(folder / "out"),
            "--no-estimate",
            "--no-plots",
        ]
    )
    units = summary(folder / "out")["units"]
    assert (units["objective"], units["balance"]) == ("°C", "W/m²")


def test_each_solve_of_a_sweep_has_its_own_notices(folder):
    class Talker(Listener):
        def began(self, start):
            self.notice(f"beta {start.beta:g}")

    problem = alfire.read_problem(write(folder / "wall.toml", WALL.replace("UPPER", "100")))
    solutions = alfire.sweep(problem, [1, 2], callback=Talker(), estimate=False)
    assert [solution.notices for solution in solutions] == [["beta 1"], ["beta 2"]]


@pytest.mark.parametrize("accuracy, holds", [(None, False), (0.2, True)])
def test_the_verdict_and_the_warning_of_the_estimate_agree(folder, accuracy, holds):
    """The state 4 x (1 - x) is 0.9375 at the limit's point, where the mesh has 0.875."""
    text = 'mesh = { shape = "interval", resolution = 4 }\nequation.source = 8\nlimit = [{ at = 0.375, upper = 0.9 }]'
    solution = alfire.simulate(alfire.read_problem(write(folder / "wall.toml", text)), estimate=True, accuracy=accuracy)
    assert solution.limits[0].estimated_margin == pytest.approx(-0.0375)
    assert solution.limits[0].holds == holds == ("WARNING" not in solution.estimate_message)
