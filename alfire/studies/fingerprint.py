"""A few numbers that tell whether a checkpoint belongs to a problem. They depend on no numbering of the mesh."""

from pathlib import Path
from zlib import crc32

import numpy as np

from alfire.discretisation.model import Model
from alfire.discretisation.quantities.stage_quantity import StageQuantity
from alfire.discretisation.stages.resolution import DataInTime
from alfire.discretisation.stages.stage import Stage
from alfire.mesh.integrals import integrate, integrate_each
from alfire.statement.quantities import Limit
from alfire.support import vectors
from alfire.support.errors import InputError
from alfire.support.parallel import Array, owned_by_root, total

# Two problems are the same if their moments agree to the first share. A fingerprint without the key TRUE_SHAPES was
# made with a rougher rule for patches, and on straight cells, so its devices and sensors get the second.
EXACTLY, ROUGHLY, TRUE_SHAPES = 1e-8, 1e-2, "true shapes"
# A fingerprint has this key if its data vary in time. An earlier release has not: it sampled them, on other steps.
DATA_IN_TIME = "data in time"
Fingerprint = dict[str, list[float]]


def fingerprint(model: Model) -> Fingerprint:
    """Return, for each part of a problem, pairs of a moment of its data and that moment's size."""
    found: Fingerprint = {}
    for case in model.stages.cases:
        case.enter()
        for name, moments in _of_case(case, model.beta).items():
            found.setdefault(name, []).extend(moments)
    return found | (_of_stages(model) if model.problem.has_stages else {})


def _of_stages(model: Model) -> Fingerprint:
    """Return what the stages add to the cases at the time 0."""
    grid, problem, data = model.grid, model.problem, model.data
    probe = data.weighted(model.space.generic_field(3.0), 1 + np.sin(np.arange(grid.count)) ** 2)
    parts = [data.observed * data.target, *data.state_bounds, *data.control_bounds, data.mass]
    numbers = [grid.count, grid.interval_count, grid.duration, problem.sizing, problem.energy or 0.0]
    numbers += [total(data.comm, probe @ np.abs(vectors.where(np.isfinite(part), part, 0.0))) for part in parts]
    numbers.append(total(data.comm, probe[data.free] @ np.abs(model.uncontrolled_state)))
    found = {"stages": [x for number in numbers for x in (float(number), abs(number))]}
    return found | ({DATA_IN_TIME: []} if grid.in_time and DataInTime(problem).varies else {})


def _of_case(case: Stage, beta: float) -> Fingerprint:
    """Return the fingerprint of one case at the time 0."""
    data, forms, comm = case.data, case.forms, case.comm
    probe = data.space.generic_field(3.0)
    forms.state.dat.data_wo[:] = data.space.generic_field(2.0)
    with forms.without_supg():  # the scheme is no part of the problem
        source, operator = integrate_each(forms.load), integrate(forms.operator)
    parts = {
        "mesh": [data.mass, np.ones_like(probe), *data.points.T],
        "target": [data.target * data.observed],
        "source": [source],
        "operator": [operator],
        "Dirichlet conditions": [data.fixed, data.fixed_state, data.imposed],
        "regions": [data.observed, data.coupling],
        "control bounds": [part for bound in data.control_bounds for part in (np.isinf(bound), bound)],
        "state bounds": [part for bound in data.state_bounds for part in (np.isinf(bound), bound)],
    }
    problem, loads = case.problem, data.loads
    bounds = np.reshape([device.bounds for device in problem.devices], (-1, 2)).T
    parts["devices"] = [
        (loads.without_supg + loads.imposing) @ (_marks(len(loads.shapes)) * np.arctan(part)) for part in (1, *bounds)
    ]
    parts["sensors"] = [0 * probe] * 2
    if (sensors := problem.sensors) is not None:
        basis = case.quantities["sensors"].places.basis(forms.space.function_space)
        parts["sensors"] = [basis @ (_marks(len(part)) * part) for part in sensors.arrays(problem.mesh)[1:]]
    found = {"beta": [beta, beta], "alpha": [case.problem.alpha] * 2, TRUE_SHAPES: []}
    for name in ("budget", "net", "count"):
        found[name] = [] if (value := getattr(problem, name)) is None else [float(value), abs(float(value))]
    with_terms = [
        quantity for quantity in case.quantities.values() if quantity.gives_terms and quantity.key != "sensors"
    ]
    found["goals and limits"] = [x for quantity in with_terms for x in _moments(quantity)]
    rules = [
        [d.cost - 1, d.fixed_cost, d.least, problem.spacing, crc32(str(d.group or "").encode())]
        for d in problem.devices
    ]
    found["devices' rules"] = [
        x for rule in np.reshape(rules, (-1, 5)).T for x in [float(_marks(len(rule)) @ np.abs(rule))] * 2
    ]
    for name, arrays in parts.items():
        finite = [np.where(np.isfinite(array), array, 0.0) for array in arrays]
        found[name] = [total(comm, probe @ moment) for array in finite for moment in (array, np.abs(array))]
    return found


def _marks(count: int) -> Array:
    """Weights that tell the entries of a list apart."""
    return 1 + np.sin(np.arange(count) ** 2.0) ** 2


def _moments(quantity: StageQuantity) -> list[float]:
    """Of its kind, and of its values, bounds, target and weights where the state is the probe."""
    stated, values = quantity.stated, quantity.functional.values()
    if (
        quantity.is_mean and stated.region is not None
    ):  # stored fingerprints divide by the size that the places stand for
        values = values * quantity.places.volume / (total(quantity.comm, quantity.places.sizes) or 1.0)
    kind = crc32(repr([getattr(stated, name, None) for name in ("of", "take", "minimise", "maximise")]).encode())
    data = (
        quantity.bounds
        if isinstance(stated, Limit)
        else [quantity.target, owned_by_root(quantity.comm, np.ravel(getattr(stated, "weight", 1)))]
    )
    parts = [values, *(np.where(np.isfinite(part), part, 0.0) for part in data)]
    return [kind, 0, *(total(quantity.comm, moment) for part in parts for moment in (part, np.abs(part)))]


def require_same(path: Path, mine: Fingerprint, theirs: Fingerprint) -> None:
    """Raise an InputError unless the checkpoint at `path`, whose fingerprint is `theirs`, is of the same problem."""
    steady: Fingerprint = {"stages": []}
    mine, theirs = steady | mine, steady | theirs
    roughly = () if TRUE_SHAPES in theirs else ("devices", "sensors")
    ignored = ["stages"] if DATA_IN_TIME in mine and DATA_IN_TIME not in theirs else []
    changed = [
        name
        for name in mine
        if name in theirs
        and name not in ignored
        and not _same(mine[name], theirs[name], ROUGHLY if name in roughly else EXACTLY)
    ]
    if changed:
        what = "mesh" if "mesh" in changed else ", ".join(changed)
        raise InputError(f"{path} belongs to a different problem: it differs in its {what}")


def _same(mine: list[float], theirs: list[float], share: float) -> bool:
    if len(mine) != len(theirs):
        return False
    return all(abs(a - b) <= share * size for a, b, size in zip(mine[::2], theirs[::2], mine[1::2]))
