"""`alfire doctor`, and alfire without Firedrake."""

import os
import subprocess

from processes import clean_environment, cli, command, python

NO_FIREDRAKE = "import sys; sys.modules['firedrake'] = sys.modules['mpi4py'] = sys.modules['ufl'] = None\n"


def test_a_sound_installation_passes():
    result = cli("doctor")
    assert result.returncode == 0 and [line.split()[0] for line in result.stdout.splitlines()] == ["ok"] * 9


def test_each_fault_is_found_and_has_a_remedy(tmp_path):
    """The launcher starts its ranks apart, as that of another MPI does."""
    (tmp_path / "mpiexec").write_text('#!/bin/sh\nshift 2\n"$@"\n"$@"\n')
    (tmp_path / "mpiexec").chmod(0o755)
    (tmp_path / "daqp.py").write_text("raise ImportError('daqp is damaged')")
    faults = {"PYOP2_CACHE_DIR": str(tmp_path / "daqp.py" / "cache"), "PYTHONPATH": str(tmp_path)}
    faults |= {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}", "PYOP2_CFLAGS": "--no-such-option"}
    result = subprocess.run(
        command("-m", "alfire", "doctor"), env=clean_environment() | faults, capture_output=True, text=True, timeout=300
    )
    found = [line.split()[1] for line in result.stdout.splitlines() if line.startswith("FAULT")]
    assert result.returncode == 1 and found == ["packages", "cache", "compiler", "MPI"], result.stdout
    assert result.stdout.count("to mend it") == 4 and "another MPI" in result.stdout


def test_without_firedrake_one_line_says_so():
    result = python("-c", NO_FIREDRAKE + "from alfire.cli.main import main; sys.exit(main(['solve', 'a.toml']))")
    assert result.returncode == 2 and result.stderr.count("\n") == 1 and "`make env`" in result.stderr
    assert "`make env`" in python("-c", NO_FIREDRAKE + "import alfire; alfire.solve").stderr.splitlines()[-1]
