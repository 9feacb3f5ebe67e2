"""Other processes. This does not import Firedrake."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def command(*words, ranks=1):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, words)]


def clean_environment():
    return {name: os.environ[name] for name in os.environ["ALFIRE_TEST_ENVIRONMENT"].split() if name in os.environ}


def python(*words, ranks=1, cwd=ROOT, timeout=300):
    return subprocess.run(
        command(*words, ranks=ranks),
        env=clean_environment(),
        cwd=cwd,
        timeout=timeout,
        capture_output=True,
        text=True,
        stdin=subprocess.DEVNULL,
    )


def cli(*words, **options):
    return python("-m", "alfire", *words, **options)
