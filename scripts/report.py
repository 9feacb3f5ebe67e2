"""What the reproduction, validation and benchmark scripts share: running alfire, and rewriting a page's tables."""

import json
import re
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]


def launch(ranks: int) -> list[str]:
    return [*(["mpiexec", "-n", str(ranks)] if ranks > 1 else []), sys.executable]


def solve(folder: Path, *options: object, ranks: int = 1, timeout: float | None = None) -> dict[str, Any]:
    """The summary of `alfire solve OPTIONS`. A converged run in `folder` is not repeated."""
    path = folder / "summary.json"
    if not path.exists() or json.loads(path.read_text())["status"] != "converged":
        words = ["-m", "alfire", "solve", "--no-plots", "--no-fields", "--no-estimate", "--output", folder, *options]
        subprocess.run([*launch(ranks), *map(str, words)], check=True, timeout=timeout, stdin=subprocess.DEVNULL)
    return json.loads(path.read_text())


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """Markdown, with four digits of each float."""
    lines = [
        header,
        ["---"] * len(header),
        *([f"{x:.4g}" if isinstance(x, float) else str(x) for x in row] for row in rows),
    ]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def publish(name: str, text: str, folder: Path, page: Path | None) -> None:
    """Print a table and save it in `folder`. In `page`, it replaces what stands between the marks with its name."""
    print(f"\n{text}")
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{name}.md").write_text(text)
    if page is not None:
        marks = re.compile(f"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
        page.write_text(marks.sub(lambda match: match[1] + text + match[2], page.read_text()))
