"""Time the tutorial's plate with an empty kernel cache, with a warm one, and after an edit. See docs/performance.md."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median
from time import perf_counter

from scripts.report import ROOT, publish, table

REPEATS = 3
EDITS = {"target = 80": "target = 78.5", "steel = 15": "steel = 17", "robin = 25": "robin = 30"}
CACHES = ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR")


def seconds(text: str, folder: Path) -> float:
    """Of the whole command, with its kernels in `folder`."""
    (folder / "plate.toml").write_text(text)
    variables = os.environ | {name: str(folder / name) for name in CACHES} | {"FIREDRAKE_CACHE_DIR": str(folder)}
    began = perf_counter()
    command = [sys.executable, "-m", "alfire", "solve", "plate.toml"]
    subprocess.run(command, cwd=folder, env=variables, check=True, capture_output=True)
    return perf_counter() - began


def main() -> None:
    text = edited = (ROOT / "examples" / "plate.toml").read_text().replace("../meshes", str(ROOT / "meshes"))
    for old, new in EDITS.items():
        assert old in edited
        edited = edited.replace(old, new)
    rounds = []
    for _ in range(REPEATS):
        with tempfile.TemporaryDirectory() as folder:
            rounds.append([seconds(own, Path(folder)) for own in (text, text, edited)])
    cold, warm, after = map(median, zip(*rounds))
    runs = {"a warm cache": warm, "an empty cache": cold, "a new target, conductivity and film coefficient": after}
    rows = [[name, f"{time:.1f}", f"{time / warm:.2f}"] for name, time in runs.items()]
    text = table(["The plate, with", "Seconds", "Over a warm run"], rows)
    publish("kernels", text, ROOT / "results" / "startup", ROOT / "docs" / "performance.md")


if __name__ == "__main__":
    main()
