"""Give each processor type a separate cache for the kernels that are compiled with `-march=native`.

The virtual environment runs a copy of this file at each start of Python, so the file imports nothing from alfire.
"""

import os
import zlib


def processor() -> str:
    """Return a short hash of this processor's instruction set."""
    try:
        with open("/proc/cpuinfo") as file:
            features = next((line for line in file if line.startswith(("flags", "Features"))), "")
    except OSError:
        features = ""
    return f"{zlib.crc32(' '.join(sorted(features.split())).encode()):08x}"


def use_cache(root: str) -> None:
    """Set Firedrake's cache directory to `root`, and PyOP2's to a subdirectory for this processor type.

    A directory that the user has set is kept. A PyOP2 directory under Firedrake's is replaced, since it may have been
    inherited from a node with another processor.
    """
    root = os.environ.setdefault("FIREDRAKE_CACHE_DIR", root)
    if os.path.join(os.environ.get("PYOP2_CACHE_DIR", root), "").startswith(os.path.join(root, "")):
        os.environ["PYOP2_CACHE_DIR"] = os.path.join(root, f"pyop2-{processor()}")
