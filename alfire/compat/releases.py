"""Says whether Firedrake is installed, whether alfire was tested with its release, and which patches apply.

This module does not import Firedrake, so it works where that import would fail.
"""

import os
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from importlib.util import find_spec
from typing import Literal, get_args

from packaging.specifiers import SpecifierSet

from alfire.support.errors import InputError, suggestion

SUPPORTED = ">=2026.10.0,<2026.11"  # as in setup.cfg; a test compares the two
NO_FIREDRAKE = "Firedrake is not installed here; run `make env` in alfire's checkout, or activate a Firedrake first"
SKIP_VARIABLE = "ALFIRE_SKIP_PATCHES"
Patch = Literal["cache_agreement", "constant_order", "held_communicator", "mesh_numbering"]


def has_firedrake() -> bool:
    """Return whether Firedrake is installed. pip cannot install it as a dependency, so it may be missing."""
    return find_spec("firedrake") is not None


@cache
def untested_release() -> str | None:
    """Return a warning that names the installed and the supported releases of Firedrake, or None if it is supported."""
    try:
        release = version("firedrake")
    except PackageNotFoundError:  # a source folder on the PYTHONPATH
        release = "of an unknown release"
    else:
        if SpecifierSet(SUPPORTED).contains(release, prereleases=True):
            return None
    return f"Firedrake {release} is untested: alfire supports firedrake{SUPPORTED}, and goes on without its patches"


def applies(patch: Patch) -> bool:
    """Return whether a patch is in force: the release of Firedrake is a tested one, and the user has not skipped it.

    Raises:
        InputError: `ALFIRE_SKIP_PATCHES` names something that is neither a patch nor "all".
    """
    skipped, known = set(os.environ.get(SKIP_VARIABLE, "").replace(",", " ").split()), ["all", *get_args(Patch)]
    for name in sorted(skipped.difference(known)):
        raise InputError(f"{SKIP_VARIABLE}: {name!r} is not one of {', '.join(known)}{suggestion(name, known)}")
    return untested_release() is None and not skipped & {patch, "all"}
