"""Text files as editors and spreadsheets save them."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from alfire.support.errors import InputError

MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def decode(data: bytes) -> str:
    """UTF-8, UTF-16 or UTF-32, with or without a byte-order mark; failing those, Windows-1252."""
    encoding = next((name for mark, name in MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:200]:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path, limit: int) -> str:
    require_file(path)
    if path.stat().st_size > limit:
        raise InputError(f"{path} is larger than the limit of {limit:,} bytes")
    return decode(path.read_bytes())


def read_toml(path: Path, limit: int) -> dict[str, Any]:
    """Text that was pasted from a page may have Markdown's fences, and spaces that only look like spaces."""
    text = re.sub(r"(?m)^```\w*$", "", read_text(path, limit))
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            return tomllib.loads(re.sub("[\xa0\u2000-\u200a\u202f\u3000]", " ", re.sub("[\u200b\ufeff]", "", text)))
    except RecursionError:
        raise InputError(f"{path} is not valid TOML: it is nested too deeply") from None
    except ValueError as error:
        line = re.search(r"at line (\d+)", str(error))
        odd = line and re.search("[\u2018\u2019\u201c-\u201e\u2013\u2212]", text.split("\n")[int(line[1]) - 1])
        hint = f"; that line has the typographic sign {odd[0]}, where a plain one is needed" if odd else ""
        raise InputError(f"{path} is not valid TOML: {error}{hint}") from None


def require_file(path: Path) -> None:
    if not path.is_file():
        raise InputError(f"{path} is not a file" if path.exists() else f"{path} does not exist")
