"""Parse XML files without loading external entities or using the network."""

import gzip
from pathlib import Path
from typing import Any

from lxml import etree


def parse(path: Path) -> Any:
    """Return the root element of an XML file, which may be compressed with gzip."""
    data = path.read_bytes()
    parser = etree.XMLParser(resolve_entities="internal", no_network=True, huge_tree=True, remove_comments=True)
    return etree.fromstring((gzip.decompress(data) if path.suffix.lower() == ".gz" else data).lstrip(), parser)
