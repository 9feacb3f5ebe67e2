"""The two promises, for what release f17728a added."""

import json
from pathlib import Path

import pytest
from helpers import assert_holds_released, run_program, summary, write

import alfire
from alfire.outputs.results import summary as summary_of

HERE = Path(__file__).parent / "f17728a"
NAMES = ["quantities", "schedule", "field"]


def test_a_released_program_runs(tmp_path):
    run_program(HERE.parent / "program_f17728a.py", tmp_path)


@pytest.mark.parametrize("name", NAMES)
def test_a_released_result_opens_whole(name):
    assert_holds_released(json.loads(json.dumps(summary_of(alfire.load(HERE / name)))), summary(HERE / name))


@pytest.mark.everywhere
@pytest.mark.parametrize("name", NAMES)
def test_a_released_checkpoint_resumes(folder, name):
    """That release sampled data in time that are now integrated, so its optimum is met to the steps' error."""
    write(folder / "checkpoint.h5", (HERE / name / "checkpoint.h5").read_bytes())
    solution = alfire.solve(alfire.read_problem(HERE / f"{name}.toml"), checkpoint=folder, resume=True)
    assert solution.objective == pytest.approx(summary(HERE / name)["objective"], rel=5e-3 if solution.end else 2e-6)
