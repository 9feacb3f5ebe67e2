"""A results folder holds one run, and nothing in it is lost."""

import csv
import errno
import fcntl
import os

import pytest
from firedrake import *  # noqa: F403
from helpers import WORLD, summary, write
from processes import cli, python

import alfire
from alfire import examples
from alfire.cli.main import main
from alfire.outputs import checkpoint, results
from alfire.support import memory
from alfire.support.parallel import on_root
from alfire.support.places import place_text

everywhere = pytest.mark.everywhere
FIELD = """
mesh = { shape = "interval", resolution = 20 }
objective = { target = 0.05, beta = 1e-5 }
control = { lower = 0, upper = 20 }
solver = { no_plots = true, no_estimate = true }
"""


def run(folder, command, text, *words):
    return main([command, str(write(folder / "a.toml", text)), "--output", str(folder / "out"), *words])


def contents(folder):
    return on_root(
        WORLD, lambda: {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}
    )


@everywhere
def test_a_second_run_at_once_is_refused(folder):
    refusals = []

    def second(step):
        if WORLD.rank == 0:
            with (folder / ".lock").open("a") as lock, pytest.raises(BlockingIOError):
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        refusals.append(step)

    alfire.solve(examples.build("square", 4), checkpoint=folder, callback=second)
    assert refusals and set(before := contents(folder)) == {"checkpoint.h5"}
    with (folder / ".lock").open("a") as lock:
        on_root(WORLD, lambda: fcntl.flock(lock, fcntl.LOCK_EX))
        with pytest.raises(alfire.InputError, match="another run is writing to"):
            alfire.solve(examples.build("square", 5), checkpoint=folder)
    assert contents(folder)["checkpoint.h5"] == before["checkpoint.h5"]


@everywhere
def test_no_file_of_an_earlier_run_stays(folder, capsys):
    out, own = folder / "out", {"summary.json", "history.csv", "actuators.csv", "notes.txt"}
    assert run(folder, "sweep", FIELD, "--beta", "1e-5,1e-3") == 0
    write(out / "notes.txt", "the user's own")
    assert run(folder, "place", FIELD, "--count", "2", "--no-fields") == 0
    assert set(contents(out)) == own | {"checkpoint.h5", "placed.toml"}
    assert alfire.load(out).lower_bound == summary(out)["lower_bound"]
    assert main(["solve", str(out / "placed.toml"), "--output", str(out), "--no-fields", "--no-checkpoint"]) == 0
    assert set(contents(out)) == own | {"placed.toml"}
    capsys.readouterr()
    assert (
        run(folder, "place", FIELD + "state.lower = 'where(0.4 < x < 0.6, 9, 0)'", "--count", "2", "--no-fields") == 3
    )
    assert set(contents(out)) == own and summary(out)["actuators"] == [] and "no layout" in summary(out)["message"]
    assert summary(out)["gap"] is None and not {"gap", "price"} & set(capsys.readouterr().out.split())


@everywhere
@pytest.mark.parametrize("when", ["before the checkpoint", "after it"])
def test_a_full_disk_is_one_line_and_loses_nothing(folder, monkeypatch, capsys, when):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    assert run(folder, "solve", FIELD) == 0
    before = contents(folder / "out")
    monkeypatch.setattr(*((results, "write_csv") if when == "after it" else (os, "posix_fallocate")), full)
    assert run(folder, "solve", FIELD, "--beta", "1e-3") == 2
    after, error = contents(folder / "out"), capsys.readouterr().err
    assert (after.pop("unfinished.run/checkpoint.h5", None) is not None) == (when == "after it") and after == before
    assert WORLD.rank or (error.count("\n") == 1 and "the disk is full" in error)


@pytest.mark.parametrize(("name", "resolution"), [("interval", 20_000), ("square", 60), ("cube", 12)])
def test_the_room_that_is_tried_holds_a_checkpoint(tmp_path, monkeypatch, name, resolution):
    tried = []
    monkeypatch.setattr(checkpoint.folders, "require_space", lambda comm, folder, size: tried.append(size))
    alfire.solve(examples.build(name, resolution), checkpoint=tmp_path)
    assert 1 < tried[-1] / (tmp_path / "checkpoint.h5").stat().st_size < 2.5


@everywhere
def test_too_little_memory_is_found_before_it_is_taken(folder, monkeypatch, capsys):
    monkeypatch.setattr(memory, "free_memory", lambda: 1e9)
    assert run(folder, "solve", FIELD.replace('"interval", resolution = 20', '"rectangle", resolution = 5000')) == 2
    assert WORLD.rank or "a mesh of 25,010,001 vertices needs about" in capsys.readouterr().err
    devices = [alfire.Device(at=[0.5])] * 6000
    with pytest.raises(alfire.InputError, match="a problem with 6000 devices needs about .* GB of memory"):
        alfire.solve(alfire.Problem(UnitIntervalMesh(8), 1.0, devices=devices))


def test_a_memory_error_is_one_line(folder, monkeypatch, capsys):
    monkeypatch.setattr(results, "summary", lambda _: bytearray(2**60))
    monkeypatch.setenv("PMIX_RANK", "0")  # as in a child of an MPI program
    assert run(folder, "solve", FIELD) == 2
    assert capsys.readouterr().err.startswith("alfire: error: there is too little memory")


def test_a_spreadsheet_takes_names_as_text(tmp_path):
    names = ["=1+1", "@x", "+1", "-2+3", 'a,b"c', "101"]
    devices = [alfire.Device(name=name, at=[0.5], lower=9 - n, upper=9 - n) for n, name in enumerate(names)]
    alfire.save(alfire.solve(alfire.Problem(UnitIntervalMesh(4), 1.0, devices=devices)), tmp_path, plots=False)
    with (tmp_path / "actuators.csv").open() as file:
        assert [row["name"] for row in csv.DictReader(file)] == ["'=1+1", "'@x", "'+1", "'-2+3", 'a,b"c', "101"]
    assert [device["name"] for device in summary(tmp_path)["devices"]] == names


def test_places_have_the_digits_that_tell_them_apart():
    assert place_text([501948.3, 7201533.0], 3000) == "(501948, 7201533)"
    assert place_text([1 / 3, -1e-17], 1) == "(0.3333, 0)"


# The first rank has compiled the kernel before, and the second has not.
MIXED_CACHES = """
import os, sys
os.environ["PYOP2_CACHE_DIR"] = sys.argv.pop() + os.environ.get("OMPI_COMM_WORLD_RANK", os.environ.get("PMI_RANK"))
from mpi4py import MPI
from alfire.linalg.native import library
if MPI.COMM_WORLD.rank == 0:
    library(MPI.COMM_SELF, "linalg/chain.c")
assert library(MPI.COMM_WORLD, "linalg/chain.c").factorise and MPI.COMM_WORLD.allreduce(1) == 2
"""


def test_ranks_whose_caches_differ_do_not_wait_for_each_other(tmp_path):
    assert python("-c", MIXED_CACHES, tmp_path / "cache", ranks=2, timeout=120).returncode == 0


def test_each_value_of_a_sweep_keeps_its_checkpoint(tmp_path):
    words = ["--example", "square", "--resolution", 8, "--beta", "1e-4,1e-3", "--no-plots", "--no-estimate"]
    assert cli("sweep", *words, "--output", tmp_path, "-log_view").returncode == 0
    assert [alfire.load(folder).beta for folder in sorted(tmp_path.glob("beta_*"))] == [1e-4, 1e-3]
