"""The worked examples. In the repository `files` and `meshes` are links to its folders of those names."""

import re
from importlib.resources import files
from pathlib import PurePosixPath

NAMED = re.compile(r'(?<=\bfile = ")[^"]+')


def questions() -> dict[str, str]:
    """By each example's name, the first line of its file."""
    paths = sorted((path for path in (files(__package__) / "files").iterdir() if path.name.endswith(".toml")), key=str)
    return {path.name.removesuffix(".toml"): path.read_text("utf-8").splitlines()[0].lstrip("# ") for path in paths}


def files_of(name: str) -> dict[str, bytes]:
    """The problem file and all that it reads, by the names under which they lie in one folder."""
    home = files(__package__)
    text = (home / "files" / f"{name}.toml").read_text("utf-8")
    paths = map(PurePosixPath, NAMED.findall(text))
    data = {path.name: (home / (path.parent.name or "files") / path.name).read_bytes() for path in paths}
    text = NAMED.sub(lambda found: PurePosixPath(found[0]).name, text).replace(f"examples/{name}.toml", f"{name}.toml")
    return {f"{name}.toml": text.encode(), **data}
