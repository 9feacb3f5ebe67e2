"""`alfire place`."""

import csv

import numpy as np
import pytest
from firedrake import *  # noqa: F403
from helpers import ROOT, cli, summary, write

import alfire
from alfire import Device


@pytest.mark.parametrize(
    ("hidden", "wall"),
    [
        pytest.param([[0.27], [0.71]], None, marks=pytest.mark.everywhere),
        pytest.param([[0.22, 0.31], [0.7, 0.43], [0.41, 0.77]], None, marks=pytest.mark.everywhere),
        ([[0.31, 0.0], [0.73, 0.0]], 3),
        pytest.param([[0.3, 0.42, 0.55], [0.72, 0.6, 0.37]], None, marks=pytest.mark.long),
        pytest.param([[0.3, 0.0, 0.55], [0.72, 0.0, 0.37]], 3, marks=pytest.mark.long),
    ],
)
def test_hidden_balls_are_found_again(hidden, wall):
    d = len(hidden[0])
    cells = [40, 24, 10][d - 1]
    mesh = [UnitIntervalMesh, UnitSquareMesh, UnitCubeMesh][d - 1](*[cells] * d)
    devices = [Device(at=at, radius=0.08, boundary=wall, lower=1 + n, upper=1 + n) for n, at in enumerate(hidden)]
    bcs = alfire.Dirichlet([1, 2])
    state = alfire.solve(alfire.Problem(mesh, 0.0, bcs=bcs, devices=devices)).state
    problem = alfire.Problem(
        mesh, state, bcs=bcs, beta=1e-7, control_region=wall and alfire.Boundary(wall), control_bounds=(0, None)
    )
    solution = alfire.place(problem, len(hidden), radius=0.08, upper=5)
    assert np.abs(np.array(sorted(device.centre for device in solution.devices)) - sorted(hidden)).max() < 0.25 / cells
    assert solution.lower_bound <= solution.objective * (1 + 1e-6) and "that any layout can reach" in solution.message


def test_a_disc_that_fits_nowhere():
    with pytest.raises(alfire.InputError, match="radius: a ball of radius 0.6 fits nowhere"):
        alfire.place(alfire.Problem(UnitSquareMesh(6, 6), 1.0, beta=1e-3), 2, radius=0.6)


@pytest.mark.long
def test_four_heaters_on_the_plate(tmp_path):
    """A prototype's best of five starts was 22.985."""
    words = ["--count", "4", "--radius", 0.004, "--upper", "3e4", "--no-estimate", "--output", tmp_path / "four"]
    result = cli("place", ROOT / "examples" / "plate.toml", *words)
    found = summary(tmp_path / "four")
    assert result.returncode == 0 and "% above the best that any layout can reach" in result.stdout.splitlines()[-2]
    assert 19.43 < found["lower_bound"] < 19.44 and found["objective"] <= 23.0
    again = alfire.solve(alfire.read_problem(tmp_path / "four" / "placed.toml"))
    assert again.objective == pytest.approx(found["objective"], rel=1e-6)


@pytest.mark.long
def test_several_counts_keep_their_spacing(tmp_path):
    text = 'mesh.shape = "interval"\nobjective = { target = 1, beta = 1e-3 }\ncontrol = { lower = 0, upper = 100 }'
    result = cli(
        "place",
        write(tmp_path / "a.toml", text),
        "--count",
        "1,3",
        "--spacing",
        0.3,
        "--no-fields",
        "--output",
        tmp_path,
    )
    assert result.returncode == 0 and (tmp_path / "counts.png").exists()
    with (tmp_path / "counts.csv").open() as file:
        one, three = (float(row["objective"]) for row in csv.DictReader(file))
    assert three < one and np.diff([d["centre"][0] for d in summary(tmp_path / "count_3")["devices"]]).min() >= 0.3
