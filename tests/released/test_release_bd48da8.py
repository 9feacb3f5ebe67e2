"""The two promises, for what release bd48da8 added."""

import json
import shutil
from pathlib import Path

import pytest
from helpers import assert_holds_released, in_process, run_program, summary, write

import alfire
from alfire.outputs.results import summary as summary_of

HERE = Path(__file__).parent / "bd48da8"


def test_a_released_program_runs(tmp_path):
    run_program(HERE.parent / "program_bd48da8.py", tmp_path)


@pytest.mark.parametrize("name", ["devices", "flow", "refined"])
def test_a_released_result_opens_whole(name):
    assert_holds_released(json.loads(json.dumps(summary_of(alfire.load(HERE / name)))), summary(HERE / name))


@pytest.mark.everywhere
@pytest.mark.filterwarnings("ignore:the cell Peclet")
@pytest.mark.parametrize("name", ["devices", "flow", "refined"])
def test_a_released_checkpoint_resumes(folder, name):
    """That release upwinded the flow, so its fields are no longer the optimum."""
    write(folder / "checkpoint.h5", (HERE / name / "checkpoint.h5").read_bytes())
    problem, options = alfire.read_problem(HERE / f"{name}.toml"), {"accuracy": 0.05} if name == "refined" else {}
    solution = alfire.solve(problem, checkpoint=folder, resume=True, **options)
    expected = alfire.solve(problem).objective if name == "flow" else summary(HERE / name)["objective"]
    assert solution.objective == pytest.approx(expected, rel=2e-6)


def test_the_upwind_scheme_is_the_released_one(tmp_path):
    text = (HERE / "flow.toml").read_text().replace("[1, 0] }", '[1, 0], stabilise = "upwind" }')
    with pytest.warns(match="diffusion is added"):
        problem = alfire.read_problem(write(tmp_path / "flow.toml", text))
    assert alfire.solve(problem).objective == pytest.approx(summary(HERE / "flow")["objective"], rel=2e-6)


def test_a_released_command_line_of_place(tmp_path):
    shutil.copy(HERE / "flow.toml", tmp_path)
    words = ["--count", "1,2", "--radius", 0.1, "--lower", 0, "--upper", 1, "--spacing", 0.01, "--max-nodes", 10]
    result = in_process(
        "place", "flow.toml", *words, "--no-estimate", "--max-vertices", 100, "--output", "out", cwd=tmp_path
    )
    assert result.returncode == 0, result.stderr
    assert (tmp_path / "out" / "counts.csv").exists() and (tmp_path / "out" / "count_2" / "placed.toml").exists()
