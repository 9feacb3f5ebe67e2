"""Sparse optimal control of elliptic equations under pointwise state bounds."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names are imported on first use, so that `alfire --help` does not wait for Firedrake.
_HOMES = {
    "Problem": "problem",
    "Operator": "equation",
    "Dirichlet": "equation",
    "Neumann": "equation",
    "Robin": "equation",
    "Boundary": "equation",
    "Solution": "solution",
    "PaperParameters": "settings",
    "solve": "api",
    "sweep": "api",
    "load": "outputs.checkpoint",
    "save": "outputs.results",
    "read_mesh": "inputs.mesh_files",
    "read_data": "inputs.data",
    "read_problem": "inputs.problem_file",
    "AlfireError": "errors",
    "InputError": "errors",
    "NotConverged": "errors",
    "Infeasible": "errors",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'alfire' has no attribute {name!r}")
    return getattr(import_module(f"alfire.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
