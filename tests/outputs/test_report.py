"""`report.html`. `make docs-check` opens the reports in a browser."""

import numpy as np
import pytest
from firedrake import BoxMesh, UnitIntervalMesh
from helpers import summary, write
from lxml import html

import alfire
from alfire.cli.main import main
from alfire.outputs import solid

NAME = '<script>alert("$a^")</script>'


def report(folder, solution):
    alfire.save(solution, folder, fields=False)
    return html.parse(folder / "report.html").getroot()


def rod(**more):
    limit = alfire.Limit(name=NAME, at=[0.5], lower=1)
    return alfire.Problem(UnitIntervalMesh(4), devices=alfire.Device(name=NAME, at=[0.5], **more), limits=limit)


@pytest.mark.everywhere
def test_it_opens_with_the_answer_and_keeps_names_as_text(folder):
    page = report(folder, alfire.solve(rod()))
    assert page.findtext(".//h1") == "The limits are kept by 4 in all, with this device."
    assert "That is proved" in page.get_element_by_id("trust").text and not page.findall(".//script")
    assert [cell.text for cell in page.findall(".//td")].count(NAME) == 2
    assert all(link.startswith("data:") for _, _, link, _ in page.iterlinks())


def test_no_answer_looks_like_one(folder):
    with pytest.raises(alfire.Infeasible) as caught:
        alfire.solve(rod(upper=1))
    page = report(folder, caught.value.solution)
    assert page.findtext(".//h1") == "No design keeps all the limits." and "no answer" in page.findtext(".//h2")
    assert page.find_class("bad") and "proved" not in page.text_content()


@pytest.mark.everywhere
@pytest.mark.parametrize("most", [10_000, 200])
def test_a_part_is_drawn_whole_at_a_bounded_size(monkeypatch, most):
    monkeypatch.setattr(solid, "MOST_VERTICES", most)
    part = solid.DisplayMesh.of(alfire.simulate(alfire.Problem(BoxMesh(16, 8, 8, 2, 1, 1), source=1.0)))
    corners = part.points[part.faces(np.ones(len(part.cells), bool))]
    area = np.linalg.norm(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]), axis=1).sum() / 2
    assert len(part.points) <= 2 * most and area == pytest.approx(10, rel=0.2 if part.coarsened else 1e-9)


@pytest.mark.parametrize("command", [["solve", "--accuracy", "0.1"], ["place", "--count", "1", "--radius", "0.1"]])
def test_it_has_a_designs_balance(folder, command):
    """The least heat that lifts the middle by 1 lies there, and half of it leaves at each end."""
    text = 'mesh = { shape = "interval", resolution = 20 }\nobjective.beta = 1\nlimit = [{ at = 0.5, lower = 1 }]'
    write(folder / "rod.toml", text)
    assert main([command[0], str(folder / "rod.toml"), *command[1:], "--output", str(folder / "out")]) == 0
    heat, *ends = (flow["inflow"] for flow in summary(folder / "out")["balance"])
    assert heat == pytest.approx(4, rel=0.2) and ends == pytest.approx([-heat / 2] * 2, rel=1e-3)
    assert "Puts in" in html.parse(folder / "out" / "report.html").getroot().text_content()


@pytest.mark.parametrize("cases", ["", 'case = [{ name = "a" }, { name = "b" }]'])
def test_it_has_the_state_bounds_as_a_limit(folder, cases):
    """A source of 8 lifts the middle to 1. The least cooling that holds it at `b` is 8 (1 - sqrt b)."""
    text = 'mesh = { shape = "interval", resolution = 40 }\nequation.source = 8\nobjective.beta = 1\nstate.upper = 0.25'
    write(folder / "rod.toml", f"{text}\n{cases}")
    assert main(["solve", str(folder / "rod.toml"), "--output", str(folder / "out")]) == 0
    found = summary(folder / "out")
    row = found["state_limit"]
    assert found["limits"] == [] and vars(alfire.load(folder / "out").state_limit) == row
    assert [row["max"], row["margin"], row["estimated_margin"]] == pytest.approx([0.25, 0, 0], abs=2e-3)
    assert row["price"] == pytest.approx(4 / 0.25**0.5, rel=0.06)
    assert "Real margin" in html.parse(folder / "out" / "report.html").getroot().text_content()
