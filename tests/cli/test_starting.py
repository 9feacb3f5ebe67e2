"""The worked examples as `alfire new` copies them, the JSON Schema, and the README's problem."""

import json
import re
import tomllib

import jsonschema
import pytest
from helpers import ROOT, solve_text

from alfire.cli.main import main
from alfire.examples import worked

NAMES = [path.stem for path in sorted((ROOT / "examples").glob("*.toml"))]


def test_each_example_is_listed_and_comes_with_its_files(tmp_path, capsys):
    assert main(["new", "--list"]) == 0 and [line.split()[0] for line in capsys.readouterr().out.splitlines()] == NAMES
    for name in NAMES:
        assert main(["new", str(tmp_path / name)]) == 0
        assert all((tmp_path / file).exists() for file in worked.NAMED.findall((tmp_path / f"{name}.toml").read_text()))
    assert (tmp_path / "plate.msh").read_bytes() == (ROOT / "meshes" / "plate.msh").read_bytes()


def test_an_example_overwrites_nothing(tmp_path, capsys):
    (tmp_path / "rings.csv").write_text("mine")
    assert main(["new", str(tmp_path / "chuck")]) == 2 and "rings.csv was not written" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_the_schema_explains_each_key_and_takes_every_example(capsys):
    assert main(["schema"]) == 0
    schema = json.loads(capsys.readouterr().out)
    assert all(
        "description" in key for table in [schema, *schema["$defs"].values()] for key in table["properties"].values()
    )
    for path in [*(ROOT / "examples").rglob("*.toml"), ROOT / "alfire" / "inputs" / "template.toml"]:
        jsonschema.validate(tomllib.loads(path.read_text()), schema)
    jsonschema.validate({"limit": {"upper": 1}}, schema)
    for wrong in [{"mesh": {"shap": "box"}}, {"limit": [{"of": "gradeint"}]}, {"time": {"shortest": "yes"}}]:
        with pytest.raises(jsonschema.ValidationError):
            jsonschema.validate(wrong, schema)


def test_the_readmes_rod(folder):
    """Each end takes the slope 4."""
    solution = solve_text(folder, re.search(r"```toml\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1])
    assert sorted((*own.centre, own.effort) for own in solution.actuators) == [
        pytest.approx((x, 4), rel=1e-5) for x in (0.25, 0.75)
    ]
    assert (solution.objective, solution.limits[0].price) == pytest.approx((9, 9), rel=1e-5)
