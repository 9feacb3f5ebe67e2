"""Sparse optimal control of elliptic equations under pointwise state bounds."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING

from alfire.compat import caches, releases
from alfire.support import errors
from alfire.support.version import VERSION

__version__ = VERSION
__all__ = [
    "AlfireError",
    "Body",
    "Boundary",
    "Case",
    "Contact",
    "Device",
    "Dirichlet",
    "Film",
    "Goal",
    "Infeasible",
    "InputError",
    "Latent",
    "Limit",
    "Neumann",
    "NotConverged",
    "Operator",
    "PaperParameters",
    "Probe",
    "Problem",
    "Robin",
    "Sensors",
    "Solution",
    "TabulatedLaw",
    "Time",
    "Units",
    "fit",
    "load",
    "mesh_geometry",
    "name_faces",
    "place",
    "read_data",
    "read_log",
    "read_mesh",
    "read_names",
    "read_problem",
    "save",
    "simulate",
    "solve",
    "split_mesh",
    "sweep",
    "sweep_parameter",
]

# Type checkers and editors read the first branch. At run time, each name is imported on first use, so that
# `alfire --help` does not wait for Firedrake.
if TYPE_CHECKING:
    from alfire.inputs.data.fields import read_data
    from alfire.inputs.data.records import read_log
    from alfire.inputs.geometry.bodies import Body
    from alfire.inputs.geometry.meshing import mesh_geometry
    from alfire.inputs.meshes.editing import name_faces, split_mesh
    from alfire.inputs.meshes.files import read_mesh, read_names
    from alfire.inputs.problem_file import read_problem
    from alfire.outputs.checkpoint import load
    from alfire.outputs.results import save
    from alfire.result.errors import Infeasible, NotConverged
    from alfire.result.solution import Solution
    from alfire.statement.contacts import Contact
    from alfire.statement.devices import Device, Sensors
    from alfire.statement.equation import Boundary, Dirichlet, Film, Neumann, Operator, Robin
    from alfire.statement.laws import Latent, TabulatedLaw
    from alfire.statement.problem import Problem
    from alfire.statement.quantities import Goal, Limit, Probe
    from alfire.statement.settings import PaperParameters
    from alfire.statement.stages import Case, Time
    from alfire.statement.units import Units
    from alfire.studies.fitting.fit import fit
    from alfire.studies.placement.place import place
    from alfire.studies.simulate import simulate
    from alfire.studies.solve import solve
    from alfire.studies.sweep import sweep, sweep_parameter
    from alfire.support.errors import AlfireError, InputError
else:
    _NAMES_BY_MODULE = {
        "inputs.data.fields": ["read_data"],
        "inputs.data.records": ["read_log"],
        "inputs.geometry.bodies": ["Body"],
        "inputs.geometry.meshing": ["mesh_geometry"],
        "inputs.meshes.editing": ["name_faces", "split_mesh"],
        "statement.contacts": ["Contact"],
        "inputs.meshes.files": ["read_mesh", "read_names"],
        "inputs.problem_file": ["read_problem"],
        "statement.devices": ["Device", "Sensors"],
        "studies.placement.place": ["place"],
        "statement.equation": ["Boundary", "Dirichlet", "Film", "Neumann", "Operator", "Robin"],
        "statement.laws": ["Latent", "TabulatedLaw"],
        "statement.problem": ["Problem"],
        "statement.quantities": ["Goal", "Limit", "Probe"],
        "statement.settings": ["PaperParameters"],
        "statement.stages": ["Case", "Time"],
        "statement.units": ["Units"],
        "outputs.checkpoint": ["load"],
        "outputs.results": ["save"],
        "result.errors": ["Infeasible", "NotConverged"],
        "result.solution": ["Solution"],
        "studies.fitting.fit": ["fit"],
        "studies.simulate": ["simulate"],
        "studies.solve": ["solve"],
        "studies.sweep": ["sweep", "sweep_parameter"],
        "support.errors": ["AlfireError", "InputError"],
    }

    def __getattr__(name: str) -> object:
        """Import a public name on first use.

        Raises:
            ModuleNotFoundError: if the name needs Firedrake, which is not installed.
            InputError: if Firedrake is about to be imported, but its kernel caches cannot be written.
            AttributeError: if the name is not public.
        """
        for module, names in _NAMES_BY_MODULE.items():
            if name in names and module.partition(".")[0] != "support":
                if not releases.has_firedrake():
                    raise ModuleNotFoundError(releases.NO_FIREDRAKE, name="firedrake")
                if "firedrake" not in sys.modules and (fault := caches.cache_fault()):
                    raise errors.InputError(fault)
            if name in names:
                return getattr(import_module(f"alfire.{module}"), name)
        raise AttributeError(f"module 'alfire' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
