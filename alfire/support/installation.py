"""Whether Firedrake is there. pip cannot bring it, so alfire may be installed without it."""

from importlib.util import find_spec

NO_FIREDRAKE = "Firedrake is not installed here; run `make env` in alfire's checkout, or activate a Firedrake first"


def has_firedrake() -> bool:
    return find_spec("firedrake") is not None
