"""Keeps kernels that were compiled with `-march=native` apart by processor.

`.venv` runs a copy of this file at each start of Python, so it imports nothing of alfire's.
"""

import os
import zlib


def processor() -> str:
    """A name for this processor's set of instructions."""
    try:
        with open("/proc/cpuinfo") as file:
            features = next((line for line in file if line.startswith(("flags", "Features"))), "")
    except OSError:
        features = ""
    return f"{zlib.crc32(' '.join(sorted(features.split())).encode()):08x}"


def use_cache(root: str) -> None:
    """A choice of the user's stands. One that another node made for its own processor does not."""
    root = os.environ.setdefault("FIREDRAKE_CACHE_DIR", root)
    if os.environ.get("PYOP2_CACHE_DIR", root).startswith(root):
        os.environ["PYOP2_CACHE_DIR"] = os.path.join(root, f"pyop2-{processor()}")
