import random
import signal
import subprocess

import pytest
from helpers import ROOT, in_process, summary, write
from processes import clean_environment, cli, command, python

from alfire.cli.arguments import parse

BARE = ["--no-plots", "--no-fields"]


def test_help_does_not_import_firedrake():
    result = python("-X", "importtime", "-m", "alfire", "solve", "--help")
    assert result.returncode == 0 and "--resolution" in result.stdout and "firedrake" not in result.stderr


def test_petsc_options_are_told_from_alfires():
    arguments, petsc = parse(
        ["solve", "-snes_monitor", "a.toml", "--beta", "-1e-3", "-snes_max_it", "5", "-log_view", "--resume"]
    )
    assert (str(arguments.problem), arguments.beta, arguments.resume) == ("a.toml", -1e-3, True)
    assert petsc == ["-snes_monitor", "-snes_max_it", "5", "-log_view"]


@pytest.mark.everywhere
@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--example", "disk", "--beta", "-1"], "--beta: must be a finite number at least 0"),
        (["--example", "dsik"], "did you mean 'disk'"),
        (["--example", "disk", "--resolution", "3", "--output", "/dev/null/out"], "cannot be written"),
        (["nan.toml"], "objective.target: is NaN"),
    ],
)
def test_bad_input_gives_its_message_and_exit_2(folder, words, message):
    write(folder / "nan.toml", 'mesh.shape = "interval"\nobjective.target = "sqrt(x - 0.1)"')
    result = in_process("solve", *words, cwd=folder)
    assert result.returncode == 2 and message in result.stderr


@pytest.mark.parametrize(("typed", "meant"), [("--resolutoin", "--resolution"), ("--example=dsik", "disk")])
def test_of_several_ranks_one_gives_the_message(tmp_path, typed, meant):
    result = cli("solve", "--example", "disk", typed, ranks=2, cwd=tmp_path)
    assert result.returncode == 2 and result.stderr.count(f"did you mean '{meant}'") == 1
    assert "Traceback" not in result.stderr


def test_a_stale_petsc_dir_is_named(tmp_path):
    stale = clean_environment() | {"PETSC_DIR": str(tmp_path)}
    result = subprocess.run(
        command("-m", "alfire", "check", "--example", "disk"), env=stale, capture_output=True, text=True
    )
    assert result.returncode == 2 and "unset PETSC_DIR" in result.stderr and "Traceback" not in result.stderr


def test_a_reader_that_leaves_does_not_cost_the_results(tmp_path):
    words = command("-m", "alfire", "solve", "--example", "square", "--resolution", 8, *BARE, "--output", tmp_path)
    with subprocess.Popen(words, env=clean_environment(), stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait(120)) == (b"", 0)
    assert summary(tmp_path)["status"] == "converged"


def test_a_limit_gives_exit_4_and_infeasibility_exit_3(tmp_path):
    words = ["--example", "square", "--resolution", 8, "--schedule", "paper", "--max-steps", 3]
    result = cli("solve", *words, "--output", tmp_path, *BARE, ranks=2)
    assert (result.returncode, summary(tmp_path)["status"]) == (4, "not_converged")
    assert "\x1b" not in result.stdout and result.stdout.count("limit of 3 outer steps") == 1
    (tmp_path / "hot.toml").write_text(
        'mesh.shape = "interval"\nobjective.target = 0\ncontrol.lower = 1\nstate.upper = 0.1'
    )
    result = in_process("solve", tmp_path / "hot.toml", "--output", tmp_path, *BARE, "--no-estimate")
    assert (result.returncode, summary(tmp_path)["status"]) == (3, "infeasible")
    assert "by 0.025, at (0.5)" in result.stdout


@pytest.mark.long
def test_the_rank_count_does_not_change_the_answer(tmp_path):
    for ranks in (1, 3):
        words = [
            "--example",
            "disk",
            "--resolution",
            40,
            "--output",
            tmp_path / str(ranks),
            "-snes_monitor",
            "-log_view",
        ]
        result = python(ROOT / "scripts" / "run.py", *words, ranks=ranks)
        assert result.returncode == 0 and "SNES Function norm" in result.stdout and "alfire factorise" in result.stdout
    one, three = summary(tmp_path / "1"), summary(tmp_path / "3")
    assert one["objective"] == pytest.approx(5.121, rel=3e-3)
    assert three["objective"] == pytest.approx(one["objective"], rel=1e-9)
    assert [a["centre"] for a in three["actuators"]] == [pytest.approx(a["centre"]) for a in one["actuators"]]


@pytest.mark.long
def test_new_check_sweep_and_plot(tmp_path):
    assert [cli("new", "a.toml", cwd=tmp_path).returncode for _ in range(2)] == [0, 2]
    result = cli("check", "a.toml", cwd=tmp_path)
    assert result.returncode == 0 and "4 'top'" in result.stdout and "order 2.00" in result.stdout
    assert (
        cli(
            "sweep", "a.toml", "--resolution", 16, "--beta", "1e-4,1e-2", "--output", "s", cwd=tmp_path, ranks=2
        ).returncode
        == 0
    )
    cheap, dear = (summary(tmp_path / "s" / name) for name in ("beta_0.0001", "beta_0.01"))
    assert cheap["support_fraction"] > dear["support_fraction"] and cheap["tracking_error"] < dear["tracking_error"]
    assert {"sweep.csv", "controls.png", "tradeoff.png"} <= {path.name for path in (tmp_path / "s").iterdir()}
    picture = tmp_path / "s" / "beta_0.01" / "solution.png"
    picture.unlink()
    assert cli("plot", picture.parent).returncode == 0 and picture.exists()


# The command, with a checkpoint before each inner step. It sends itself a signal at the nth call of a function.
SIGNALLED = """
import itertools, os, pkgutil, sys
import alfire.studies.checkpointer
from alfire.cli.main import main

owner, name, nth, number, *words = sys.argv[1:]
owner, calls = pkgutil.resolve_name(owner), itertools.count(1)
original = getattr(owner, name)

def signalling(*arguments, **keywords):
    if next(calls) == int(nth):
        os.kill(os.getpid(), int(number))
    return original(*arguments, **keywords)

setattr(owner, name, signalling)
alfire.studies.checkpointer.FIRST_WAIT, alfire.studies.checkpointer.CHECKPOINT_INTERVAL_FACTOR = (0, 0), 0
sys.exit(main(words))
"""


def test_a_signal_after_the_last_step_lets_the_results_be_written(tmp_path):
    words = ["solve", "--example", "square", "--resolution", 8, *BARE, "--output", tmp_path]
    result = python("-c", SIGNALLED, "alfire.cli.commands", "write_results", 1, int(signal.SIGTERM), *words)
    assert result.returncode == 0 and summary(tmp_path)["status"] == "converged"


@pytest.mark.long
def test_killed_runs_resume_on_other_rank_counts(tmp_path):
    words = ["solve", "--example", "square", "--resolution", 20, "--schedule", "paper", "--resume", *BARE]
    words += ["--output", tmp_path]
    rng = random.Random(1)
    # The kill comes when a checkpoint is written but not yet in its place.
    for owner, name, number, status in [
        ("os", "fsync", signal.SIGKILL, -9),
        ("alfire.studies.run:Run", "between_inner_steps", signal.SIGTERM, 4),
    ]:
        assert python("-c", SIGNALLED, owner, name, rng.randint(6, 12), int(number), *words).returncode == status
        assert (tmp_path / "checkpoint.h5").exists()
    assert "interrupted by SIGTERM" in summary(tmp_path)["message"]
    result = cli(*words, ranks=2)
    assert result.returncode == 0 and "\n   1  successful" not in result.stdout
    assert cli("solve", "--example", "square", "--resolution", 20, *BARE, "--output", tmp_path / "fast").returncode == 0
    resumed, fast = summary(tmp_path), summary(tmp_path / "fast")
    assert abs(resumed["objective"] - fast["objective"]) <= abs(resumed["gap"]) + abs(fast["gap"])


@pytest.mark.long
def test_the_quick_paper_reproduction(tmp_path):
    result = python(
        "-m",
        "scripts.validation.paper",
        "example1",
        "example2",
        "example3",
        "--quick",
        "--output",
        tmp_path,
        timeout=900,
    )
    assert result.returncode == 0, result.stderr
    assert len(list(tmp_path.glob("example*.png"))) == 4
    assert 7 <= summary(tmp_path / "interval-paper")["steps"]["rejected"] <= 9


@pytest.mark.long
def test_a_built_wheel_runs_outside_the_checkout(tmp_path):
    subprocess.run(
        [
            "cp",
            "-r",
            *(ROOT / name for name in ("alfire", "examples", "meshes", "setup.cfg", "pyproject.toml", "README.md")),
            tmp_path,
        ],
        check=True,
    )
    assert (
        python(
            "-m", "pip", "install", "--no-deps", "--no-build-isolation", "--target", tmp_path / "site", tmp_path
        ).returncode
        == 0
    )
    site = tmp_path / "site"
    assert python("-m", "alfire", "new", "plate", cwd=site).returncode == 0
    result = python(
        "-c",
        "import alfire.cli.main as m; print(m.__file__); exit(m.main(['solve', 'plate.toml']))",
        cwd=site,
    )
    assert result.returncode == 0 and result.stdout.startswith(str(site))
