"""Read `objective.sensors`: the readings with their places, and in a problem that has those, their times and cases."""

from typing import Any

import numpy as np

from alfire.inputs.data.placing import TargetMesh
from alfire.inputs.data.records import problem_times
from alfire.inputs.data.sensor_logs import read_sensor_log
from alfire.inputs.data.tables import VALUE, read_table
from alfire.inputs.device_tables import table_source
from alfire.inputs.stage_tables import is_transient
from alfire.inputs.validation import data_table
from alfire.inputs.values import ValueReader
from alfire.statement.devices import Sensors
from alfire.support.errors import InputError
from alfire.support.parallel import on_root

ROLES = (VALUE, "weight")


def sensors(reader: ValueReader, source: Any) -> Sensors | None:
    """Read the sensors' positions, readings and weights (1 by default). Return None if there is no mesh."""
    if not isinstance(source, dict):
        raise InputError('must be a table such as { file = "readings.csv" }')
    data = data_table(source)
    if data.extent is not None:
        raise InputError("extent: a matrix of pixels is a `target`; sensors need a row each")
    if reader.mesh is None or reader.data_files is None:
        return None
    file, target, notices = table_source(reader, "objective", data), TargetMesh.of(reader.mesh), list[str]()
    arguments = file, target, ROLES, notices, ("case",) * bool(reader.document.case)
    in_time, times = is_transient(reader.document), None
    (table, log), notices = on_root(
        reader.mesh.comm, lambda: (read_sensor_log(*arguments) if in_time else (read_table(*arguments), None), notices)
    )
    if log is not None:
        times = problem_times(log, file, reader.data_files.start_of(log, reader.scope.number), notices)
    for notice in notices:
        reader.notify(f"{file.path}: {notice}")
    weights, cases = np.nan_to_num(table.values.get("weight", 1.0), nan=1.0), table.texts.get("case", [])
    return Sensors(table.points, table.values[VALUE], weights, times=times, cases=cases if any(cases) else None)
