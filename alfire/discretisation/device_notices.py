"""Notices for devices whose data differ between cases or times, but not with the effect that the user may expect."""

import numpy as np

from alfire.discretisation.stages.stages import Stages
from alfire.support.wording import listed

# A profile whose integral changes by more than this factor is probably meant to weaken its device. One that only moves
# changes by less, through the quadrature.
PROFILE_CHANGE = 1.25
GAIN_ADVICE = "`gain` weakens a device, and `control.failures` lets any one fail"


def device_notices(stages: Stages) -> list[str]:
    """Return a notice for profiles whose size is scaled away, and one for bounds that switch a device off for good."""
    devices, names, notices = stages.problem.devices, np.array(stages.problem.device_names, object), []
    if not devices:
        return []
    norms = np.array([[shape.profile_norm for shape in stage.data.loads.shapes] for stage in stages])
    is_scaled = np.array([device.enters != "dirichlet" for device in devices])
    if len(varying := names[is_scaled & (norms.max(axis=0) > PROFILE_CHANGE * norms.min(axis=0))]):
        notices.append(
            f"the profile of {listed(list(map(repr, varying)))} is scaled to a total of 1 in each case and at each "
            f"time, so its changes of size have no effect. {GAIN_ADVICE}"
        )
    if stages.problem.per_case or stages.grid.in_time:
        return notices
    is_off = np.array([[device.bounds == (0, 0) for device in case.problem.devices] for case in stages.cases])
    if len(held := names[is_off.any(axis=0) & ~is_off.all(axis=0)]):
        notices.append(
            f"the cases share their strengths, so the bounds of one case hold {listed(list(map(repr, held)))} at 0 in "
            f"all. {GAIN_ADVICE}"
        )
    return notices
