"""Checks the folders in which Firedrake keeps its kernels. It must not import Firedrake, whose import writes there."""

import os
import sys
import tempfile
from pathlib import Path


def cache_folders() -> dict[Path, str]:
    """Return the cache folders that Firedrake will use, each with the environment variable that relocates it."""
    default = (Path(sys.prefix) if os.access(sys.prefix, os.W_OK) else Path.home()) / ".cache"
    root = Path(os.environ.get("FIREDRAKE_CACHE_DIR", default))
    folders = {}
    for variable, name in [("PYOP2_CACHE_DIR", "pyop2"), ("FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "tsfc")]:
        folder = Path(os.environ.get(variable, root / name))
        folders[folder] = "FIREDRAKE_CACHE_DIR" if folder.parent == root else variable
    if "XDG_CACHE_HOME" not in os.environ:
        return folders | {root / "pytools": "FIREDRAKE_CACHE_DIR"}
    return folders | {Path(os.environ["XDG_CACHE_HOME"] or Path.home() / ".cache") / "pytools": "XDG_CACHE_HOME"}


def cache_fault() -> str | None:
    """Create each cache folder and try to write there. Return an error message for the first failure, or None."""
    for folder, variable in cache_folders().items():
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
                file.write(b"0")  # an empty file would fit on a full disk
        except OSError as error:
            return (
                f"the kernel cache {folder} cannot be written: {error.strerror}; "
                f"set {variable} to a folder that you can write to"
            )
    return None
