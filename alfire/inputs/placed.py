"""The problem file of a layout: the user's own, with devices in place of its control."""

import os
from pathlib import Path
from typing import Any

import tomli_w

from alfire.inputs.problem_file import MAX_BYTES
from alfire.inputs.text import read_toml

FILE_KEYS = ("file", "facet_file")


def placed_text(source: Path, folder: Path, devices: list[dict[str, Any]], solver: dict[str, Any]) -> str:
    """For a file that lies in `folder`. `solver` holds the options that changed the problem."""

    def moved(value: Any, key: str = "") -> Any:
        if isinstance(value, dict):
            return {name: moved(item, name) for name, item in value.items()}
        if isinstance(value, list):
            return [moved(item) for item in value]
        path = key in FILE_KEYS and isinstance(value, str) and not os.path.isabs(value)
        return os.path.relpath((source.parent / value).resolve(), folder.resolve()) if path else value

    content = moved(read_toml(source, MAX_BYTES))
    control = content.pop("control", {})
    wall = {"boundary": control["boundary"]} if "boundary" in control else {}
    content.pop("exact", None)
    kept = {name: value for name, value in content.get("solver", {}).items() if name not in ("output", "resume")}
    content |= {
        "control": {name: control[name] for name in ("budget", "net", "energy", "per_case") if name in control},
        "solver": kept | solver,
    }
    content["device"] = [
        wall | {name: value for name, value in device.items() if value is not None} for device in devices
    ]
    return f"# {source.name}, with the devices that `alfire place` found.\n" + tomli_w.dumps(
        {k: v for k, v in content.items() if v}
    )
