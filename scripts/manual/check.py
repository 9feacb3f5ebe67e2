"""Run every alfire command that the manual shows, and open each report in Chromium at a laptop's and a phone's width.

The commands of one page run in one empty folder, in their order. Those that set up or test the checkout are left out,
and the one on 16 ranks runs on 2, with a small mesh. With --publish, the gallery's pictures and answers are renewed.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from html import unescape
from pathlib import Path

from scripts.report import ROOT, publish

FOLDER = ROOT / "results" / "manual"
WIDTHS = {"laptop": 1366, "phone": 390}
LONGEST = 900  # seconds for a command, with its kernels to compile
FLAGS = ["--headless", "--use-angle=swiftshader", "--enable-unsafe-swiftshader", "--no-first-run", "--disable-quic"]
FLAGS += ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
CUT = """const faces = () => document.getElementById("part").data[0].i.join(), before = faces();
Object.assign(document.getElementById("part-cut"), { value: 0.5 }).dispatchEvent(new Event("input"));
return faces() !== before;"""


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


def opened(reports: list[Path]) -> Iterator[str]:
    """What is wrong with them. Each leaves a picture of itself."""
    from selenium import webdriver

    browser, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (browser and driver):
        sys.exit("this needs chromium and chromedriver on the PATH: Debian's chromium and chromium-driver")
    options = webdriver.ChromeOptions()
    options.binary_location = browser
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for flag in FLAGS + ["--no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as window:
        for report in reports:
            for name, width in WIDTHS.items():
                size = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": name == "phone"}
                window.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
                window.get(report.as_uri())
                if window.find_elements("id", "part") and not window.execute_script(CUT):
                    yield f"{report}: cutting the part changes nothing"
                if window.execute_script("return document.documentElement.scrollWidth") > width:
                    yield f"{report}: is wider than a {name}"
                size["height"] = window.execute_script("return document.documentElement.scrollHeight")
                window.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
                window.save_screenshot(str(report.with_name(f"{name}.png")))
                yield from (
                    f"{report}: {entry['message']}" for entry in window.get_log("browser") if entry["level"] == "SEVERE"
                )


def renew_gallery() -> None:
    for page in (ROOT / "docs" / "gallery").glob("*.md"):
        for name, picture in re.findall(r"figures/(\w+)_(\w+)\.png", page.read_text()):
            results = FOLDER / f"docs-gallery-{page.stem}" / "results" / name
            shutil.copy(results / f"{picture}.png", ROOT / "docs" / "figures" / f"{name}_{picture}.png")
            header = (results / "report.html").read_text().partition("</header>")[0].partition("<header")[2]
            sentences = (unescape(text) for text in re.findall(r"<(?:h1|p)[^>]*>(.*?)</", header))
            publish(name, f"> {' '.join(sentences)}\n", results, page)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--publish", action="store_true")
    arguments = parser.parse_args()
    shutil.rmtree(FOLDER, ignore_errors=True)
    pages = [page for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))] if any(commands(page))]
    with ThreadPoolExecutor(2) as pool:
        faults = [fault for found in pool.map(run, pages) for fault in found]
    faults += opened(sorted(FOLDER.glob("*/results/*/report.html")))
    if arguments.publish and not faults:
        renew_gallery()
    print("\n".join(faults) or "every command ran, and every report opened")
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
