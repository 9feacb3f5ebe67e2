"""The two promises: a released program keeps working, and released files open."""

import json
import shutil
from pathlib import Path

import pytest
from helpers import in_process, run_program, summary, write

import alfire

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "converged" / "summary.json").read_text())


def test_a_released_program_runs(tmp_path):
    run_program(HERE / "program_406918b.py", tmp_path)


def test_a_released_result_opens_whole():
    solution = alfire.load(HERE / "converged")
    for key in RELEASED.keys() - {
        "format",
        "vertices",
        "cells",
        "ranks",
        "seconds",
        "peak_memory_mb",
        "versions",
        "actuators",
    }:
        assert getattr(solution, key) == pytest.approx(RELEASED[key]), key
    assert [a.effort for a in solution.actuators] == pytest.approx([a["effort"] for a in RELEASED["actuators"]])


@pytest.mark.everywhere
@pytest.mark.parametrize("name", ["converged", "interrupted"])
def test_a_released_checkpoint_resumes(folder, name):
    """That release chose other units for this problem, and did not store them."""
    write(folder / "checkpoint.h5", (HERE / name / "checkpoint.h5").read_bytes())
    solution = alfire.solve(alfire.read_problem(HERE / "problem_406918b.toml"), checkpoint=folder, resume=True)
    assert RELEASED["lower_bound"] * (1 - 1e-6) <= solution.objective <= RELEASED["objective"] * (1 + 1e-6)
    assert (solution.linear_systems == RELEASED["linear_systems"]) == (name == "converged")


def test_a_released_command_line_gives_every_released_key(tmp_path):
    shutil.copytree(HERE / "interrupted", tmp_path / "out")
    words = ["--beta", "1e-3", "--alpha", 0, "--schedule", "fast", "--start", "interior", "--linear-solver", "auto"]
    words += ["--tol", "1e-6", "--max-steps", 9, "--output", tmp_path / "out", "--resume", "--no-plots", "--no-fields"]
    result = in_process("solve", HERE / "problem_406918b.toml", *words)
    assert result.returncode == 0, result.stderr
    today = summary(tmp_path / "out")
    for key, value in RELEASED.items():
        assert type(today[key]) is type(value), key
        assert not isinstance(value, dict) or value.keys() <= today[key].keys()
    assert RELEASED["actuators"][0].keys() <= today["actuators"][0].keys()
