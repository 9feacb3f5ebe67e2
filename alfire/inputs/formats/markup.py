"""XML files. Parsing one opens no other file, and no address."""

import gzip
from pathlib import Path
from typing import Any

from lxml import etree


def parse(path: Path) -> Any:
    """The root element."""
    data = path.read_bytes()
    parser = etree.XMLParser(resolve_entities="internal", no_network=True, huge_tree=True, remove_comments=True)
    return etree.fromstring((gzip.decompress(data) if path.suffix.lower() == ".gz" else data).lstrip(), parser)
