"""Open reports and the manual in Chromium, at a laptop's width, at a phone's and in print, and say what is wrong."""

import base64
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from threading import Thread
from typing import Any
from urllib.parse import unquote

WIDTHS = {"laptop": 1366, "phone": 390, "print": 718}  # the last is A4 within its margins
FLAGS = ["--headless", "--use-angle=swiftshader", "--enable-unsafe-swiftshader", "--no-first-run", "--disable-quic"]
FLAGS += ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
SEARCHED_WORD, SEARCH_SECONDS = "emissivity", 10
# Each script returns whether its fault is there. The driver gives it the width as `arguments[0]`.
PAGE_FAULTS = {
    "is too wide": "return document.documentElement.scrollWidth > arguments[0]",
    "has a verdict out of sight": """return [...document.querySelectorAll(".limits td:nth-child(2)")]
        .some((cell) => cell.getBoundingClientRect().right > arguments[0] || !/^(holds|broken)/.test(cell.innerText))
        """,
    "looks green with a broken limit": """return !!document.querySelector("header.good")
        && !!document.querySelector(".limits .bad, .sweep .bad")""",
    "has a value without a link": """return !!document.querySelector(".sweep tbody tr:not(:has(a))")""",
    "has a schedule without numbers": """return [...document.querySelectorAll(".schedule td:last-child")]
        .some((cell) => isNaN(+cell.textContent) || !cell.offsetWidth)""",
    "shrinks a picture until its letters are lost": """return arguments[0] < 600
        && [...document.images].some((image) => image.width && image.width < 0.4 * image.naturalWidth)""",
    "breaks a number": """return [...document.querySelectorAll("td")].some((cell) => cell.firstChild?.nodeType === 3 &&
        [...cell.textContent.matchAll(/\\d[\\d.]*(e[-+]\\d+)?/g)].some((match) => {
            const range = document.createRange();
            range.setStart(cell.firstChild, match.index);
            range.setEnd(cell.firstChild, match.index + match[0].length);
            return range.getClientRects().length > 1;
        }))""",
}
PART_FAULTS = {
    "names nothing on the part": """return PART.marks.length
        > document.getElementById("part").layout.scene.annotations.length""",
    "traps the wheel": """return !document.querySelector("#part canvas")
        .dispatchEvent(new WheelEvent("wheel", { deltaY: 100, bubbles: true, cancelable: true }))""",
    "cannot show one of its fields": """const choice = document.getElementById("part-field");
        return [...choice.options].reverse().some((option) => {
            Object.assign(choice, { selectedIndex: option.index }).dispatchEvent(new Event("input"));
            return !document.getElementById("part").data[0].intensity;
        })""",
    "is not changed by a cut": """const faces = () => document.getElementById("part").data[0].i.join(), whole = faces();
        const slider = document.getElementById("part-cut");
        const cut = (value) => Object.assign(slider, { value }).dispatchEvent(new Event("input"));
        cut(0.5);
        const isSame = faces() === whole;
        cut(1);
        return isSame""",
}


@contextmanager
def browser() -> Iterator[Any]:
    """Yield Selenium's driver of a Chromium without a window."""
    from selenium import webdriver

    binary, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (binary and driver):
        sys.exit("this needs chromium and chromedriver on the PATH: Debian's chromium and chromium-driver")
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for flag in FLAGS + ["--no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as window:
        yield window


def report_faults(window: Any, report: Path) -> Iterator[str]:
    """Yield what is wrong with a report. It leaves a picture at each width beside it, and a PDF file."""
    for name, width in WIDTHS.items():
        size = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": name == "phone"}
        window.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
        window.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "print" if name == "print" else "screen"})
        if name != "print":
            window.get(report.as_uri())
        faults = PAGE_FAULTS | (PART_FAULTS if name == "laptop" and window.find_elements("id", "part") else {})
        yield from (
            f"{report}, on a {name}: {fault}"
            for fault, script in faults.items()
            if window.execute_script(script, width)
        )
        size["height"] = window.execute_script("return document.documentElement.scrollHeight")
        window.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
        window.save_screenshot(str(report.with_name(f"{name}.png")))
    links = (link.get_dom_attribute("href") for link in window.find_elements("css selector", ".sweep a"))
    yield from (f"{report}: {link} is not there" for link in links if not (report.parent / unquote(link)).exists())
    report.with_suffix(".pdf").write_bytes(base64.b64decode(window.print_page()))
    yield from (f"{report}: {entry['message']}" for entry in window.get_log("browser") if entry["level"] == "SEVERE")


@contextmanager
def served(folder: Path) -> Iterator[str]:
    """Serve a folder to this machine alone, and yield its address. A browser lets no page from a file search."""
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder)) as server:
        Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def search_faults(window: Any, address: str) -> Iterator[str]:
    """Yield a fault if the search of the manual at an address finds nothing."""
    from selenium.common.exceptions import TimeoutException
    from selenium.webdriver import ActionChains
    from selenium.webdriver.support.ui import WebDriverWait

    window.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
    window.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "screen"})
    window.set_window_size(WIDTHS["laptop"], 900)
    window.get(address)
    window.find_element("css selector", ".md-search__button").click()
    ActionChains(window).pause(1).send_keys(SEARCHED_WORD).perform()
    found = """return [document, ...[...document.querySelectorAll("*")].map((each) => each.shadowRoot).filter(Boolean)]
        .some((root) => root.querySelector("a[href*='units.html'] mark"))"""
    try:
        WebDriverWait(window, SEARCH_SECONDS).until(lambda _: window.execute_script(found))
    except TimeoutException:
        yield f"the manual's search does not find {SEARCHED_WORD!r}"
