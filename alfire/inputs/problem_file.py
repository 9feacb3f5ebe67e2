"""Read a TOML problem file into a Problem and solver options. Its errors are reported together, if they can be."""

import warnings
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

from alfire.compat.patches import prepare_firedrake
from alfire.inputs.mesh_table import SharedMesh
from alfire.inputs.problem_reader import (
    Reader,
)
from alfire.inputs.solver_table import solver_options
from alfire.inputs.text import read_toml
from alfire.statement.problem import Problem
from alfire.support.aliases import Notify
from alfire.support.annotation import untaped
from alfire.support.errors import InputError, suggestion
from alfire.support.parallel import on_root
from alfire.support.wording import listed

MAX_BYTES = 1_000_000


@untaped
def read_problem(
    path: str | PathLike[str], *, comm: MPI.Comm = MPI.COMM_WORLD, parameters: Mapping[str, float | str] | None = None
) -> Problem:
    """Read a TOML problem file. Collective on `comm`.

    The solver options in its `[solver]` table are checked but not returned, since they are for the command line. That
    table's `resolution`, `beta` and `alpha` do apply. Notices go to `warnings.warn`.

    Args:
        path: the problem file. File names in it are relative to its folder.
        comm: the communicator over which the mesh is distributed.
        parameters: numbers or expressions that replace those of the file's `[parameters]`, by name.

    Returns:
        The Problem that the file describes.

    Raises:
        InputError: if the file, or one that it names, cannot be read or is not valid. Its `mistakes` lists all errors
            that were found.
    """
    return read_file(Path(path), comm, None, warnings.warn, overlap=True, parameters=parameters)[0]


def read_file(
    path: Path,
    comm: MPI.Comm,
    resolution: int | None,
    notify: Notify,
    *,
    overlap: bool = False,
    needs_aim: bool = False,
    degree: int | None = None,
    simulates: bool = False,
    parameters: Mapping[str, float | str] | None = None,
    shared_mesh: SharedMesh | None = None,
) -> tuple[Problem, dict[str, Any]]:
    """Return the Problem and the solver options of a problem file. Collective.

    Args:
        path: the problem file.
        comm: the communicator over which the mesh is distributed.
        resolution: overrides the resolution of a built-in shape, unless it is None.
        notify: called with each notice.
        overlap: distribute a built-in shape with a layer of ghost cells, so that it suits any form that the caller may
            put into the Problem.
        needs_aim: reject a file that has no target, sensors, state bound, net control, goal or limit.
        degree: overrides the degree of the elements, unless it is None.
        simulates: whether the problem will only be simulated, so that a drawing can have the degree 2.
        parameters: as for `read_problem`.
        shared_mesh: keeps the mesh between readings whose `parameters` give the same one.
    """
    prepare_firedrake()
    content = on_root(comm, lambda: read_toml(path, MAX_BYTES))
    set_parameters(content, parameters or {})
    reader = Reader(content, path.parent, comm, resolution, notify, overlap, degree, simulates, shared_mesh)
    for name in parameters or () if reader.document.case else ():
        if all(name in case.parameters for case in reader.document.case):
            reader.notify(f"parameters.{name}: every case has a value of its own, which stays")
    if needs_aim:
        reader.require_goal_or_limit()
    options, problem = solver_options(reader), reader.problem()
    reader.mistakes.raise_any()
    assert problem is not None
    return problem, options


def set_parameters(content: dict[str, Any], values: Mapping[str, float | str]) -> None:
    """Replace some parameters of a parsed file. Raise an InputError for a name that it does not define."""
    defined = content["parameters"] if isinstance(content.get("parameters"), dict) else {}
    for name in (name for name in values if name not in defined):
        hint = suggestion(name, defined) or (f"; it has {listed(list(defined))}" if defined else "; it has none")
        raise InputError(f"parameters.{name}: the file has no such parameter{hint}")
    defined.update(values)
