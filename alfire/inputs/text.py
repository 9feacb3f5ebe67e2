"""Read text and TOML files in the encodings in which editors and spreadsheets save them."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from alfire.support.errors import InputError

SNIFF_BYTES = 200  # the zero bytes among this many at the start reveal UTF-16 without a byte-order mark
ZERO_SHARE = 0.1  # half of the bytes of Latin text in UTF-16 are zero; fewer than this share are strays in other text
BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def decode(data: bytes) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, or failing that Windows-1252, and normalise the line ends.

    A byte-order mark is optional, except for UTF-32.
    """
    encoding = next((name for mark, name in BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:SNIFF_BYTES].count(0) > ZERO_SHARE * len(data[:SNIFF_BYTES]):
        encoding = "utf-16-le" if data[1:SNIFF_BYTES:2].count(0) > data[:SNIFF_BYTES:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path, limit: int) -> str:
    """Return the decoded text of a file, which may have at most `limit` bytes."""
    require_file(path)
    if path.stat().st_size > limit:
        raise InputError(f"{path} is larger than the limit of {limit:,} bytes")
    return decode(path.read_bytes())


def read_toml(path: Path, limit: int) -> dict[str, Any]:
    """Parse a TOML file of at most `limit` bytes.

    Markdown code fences and Unicode spaces are tolerated, since text that is pasted from a web page may have them.
    """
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
        typographic = line and re.search("[\u2018\u2019\u201c-\u201e\u2013\u2212]", text.split("\n")[int(line[1]) - 1])
        hint = (
            f"; that line has the typographic sign {typographic[0]}, where a plain one is needed" if typographic else ""
        )
        raise InputError(f"{path} is not valid TOML: {error}{hint}") from None


def require_file(path: Path) -> None:
    if not path.is_file():
        raise InputError(f"{path} is not a file" if path.exists() else f"{path} does not exist")
