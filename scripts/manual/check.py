"""Run every alfire command that the manual shows, and look at each report and at the manual's search in Chromium.

The commands of one page run in one empty folder, in their order. Those that set up or test the checkout are left out,
and the one on 16 ranks runs on 2, with a small mesh. With --publish, the gallery's pictures and answers are renewed.
"""

import argparse
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from lxml import html

from scripts.manual.browser import browser, report_faults, search_faults, served
from scripts.report import ROOT, publish

FOLDER = ROOT / "results" / "manual"
LONGEST = 900  # seconds for a command, with its kernels to compile


def commands(page: Path) -> Iterator[str]:
    for kind, block in re.findall(r"```(bash|console)\n(.*?)```", page.read_text(), re.DOTALL):
        lines = (line.removeprefix("$ ") for line in block.splitlines() if kind == "bash" or line.startswith("$ "))
        for line in (line for line in lines if line.startswith(("alfire ", "mpiexec "))):
            yield line.replace("-n 16", "-n 2") + " --resolution 30" * ("-n 16" in line)


def run(page: Path) -> list[str]:
    """What failed."""
    folder = FOLDER / "-".join(page.relative_to(ROOT).with_suffix("").parts)
    folder.mkdir(parents=True)
    for name in ("examples", "meshes", "scripts"):
        (folder / name).symlink_to(ROOT / name)
    for line in commands(page):
        print(f"{page.name}: {line}", flush=True)
        done = subprocess.run(
            line, shell=True, cwd=folder, capture_output=True, text=True, timeout=LONGEST, stdin=subprocess.DEVNULL
        )
        if done.returncode:
            return [f"{page}: `{line}` ended with {done.returncode}\n{(done.stdout + done.stderr)[-1500:]}"]
    return []


def renew_gallery() -> None:
    for page in (ROOT / "docs" / "gallery").glob("*.md"):
        for name, picture in re.findall(r"figures/(\w+)_(\w+)\.png", page.read_text()):
            results = FOLDER / f"docs-gallery-{page.stem}" / "results" / name
            shutil.copy(results / f"{picture}.png", ROOT / "docs" / "figures" / f"{name}_{picture}.png")
            report = html.parse(results / "report.html")
            sentences = (each.text_content() for each in report.xpath("//h1 | //*[@class='warning' or @id='trust']"))
            publish(name, f"> {' '.join(sentences)}\n", results, page)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--publish", action="store_true")
    arguments = parser.parse_args()
    shutil.rmtree(FOLDER, ignore_errors=True)
    pages = [page for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))] if any(commands(page))]
    with ThreadPoolExecutor(2) as pool:
        faults = [fault for found in pool.map(run, pages) for fault in found]
    with browser() as window, served(ROOT / "build" / "site") as address:
        for report in sorted([*FOLDER.glob("*/results/*/report.html"), *FOLDER.glob("*/results/*/sweep.html")]):
            faults += report_faults(window, report)
        faults += search_faults(window, address)
    if arguments.publish and not faults:
        renew_gallery()
    print("\n".join(faults) or "every command ran, and every report opened")
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
