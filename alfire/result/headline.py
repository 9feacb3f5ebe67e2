"""The answer that a Solution gives, in a sentence. The terminal, the report and a notebook share it.

Nothing here is collective, so the caller passes in the `actuators` of a control field.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from alfire.result.actuators import Actuator
from alfire.result.reports import FittedParameter, SolvedLimit
from alfire.support.causes import Cause
from alfire.support.wording import counted, listed, number, with_unit

if TYPE_CHECKING:
    from alfire.result.solution import Solution


def broken_limits(solution: "Solution") -> list[SolvedLimit]:
    """Return the limits that are broken, on the mesh or by the estimate."""
    return [limit for limit in solution.all_limits if not limit.is_kept]


def headline(solution: "Solution", actuators: Sequence[Actuator] | None) -> str:
    """Return the answer in a sentence or two, such as "Ready in 435 s, with these five heaters."."""
    if solution.status == "infeasible":
        return "No design keeps all the limits."
    if solution.status != "converged":
        return "This run did not converge, so what follows is no answer."
    broken = [repr(limit.name) for limit in broken_limits(solution)]
    if solution.parameters:
        text = f"The readings are fitted best by {listed(list(map(_fitted, solution.parameters)))}."
        return text + f" The given design then breaks {listed(broken)}." * bool(broken)
    if solution.cause == Cause.SIMULATED:
        if not solution.all_limits:
            return "The given design was simulated."
        return f"The given design breaks {listed(broken)}." if broken else "The given design keeps its limits."
    outcome = solution.wording.outcome or f"the objective is {number(solution.objective, 6)}"
    design = _design(solution, actuators)
    text = f"{outcome[0].upper()}{outcome[1:]}{f', with {design}' * bool(design)}."
    return text + f" But on the real part, this design breaks {listed(broken)}." * bool(broken)


def _fitted(parameter: FittedParameter) -> str:
    """Return a fitted value as in "h = 22.973 ± 0.034 W/(m² K)"."""
    error = "" if parameter.error is None else f" ± {number(parameter.error, 2)}"
    return f"{parameter.name} = {with_unit(number(parameter.value) + error, parameter.unit)}"


def _design(solution: "Solution", actuators: Sequence[Actuator] | None) -> str:
    """Return what is to be built, such as "these five heaters", or "" if that is not known."""
    words = solution.units.words
    if not solution.devices:
        return "" if actuators is None else _these(len(actuators), "actuator")
    strengths = [strength for device in solution.devices for strength in device.schedule or [device.strength]]
    name = words.adding if min(strengths) >= 0 else words.removing if max(strengths) <= 0 else words.device
    if solution.wording.any_sets_state:  # the sign of a prescribed state does not say whether it adds or removes
        name = words.device
    count = sum(bool(device.strength) for device in solution.devices)
    return _these(count, name) + f" of the {len(solution.devices)}" * (0 < count < len(solution.devices))


def _these(count: int, noun: str) -> str:
    return f"no {noun}" if not count else f"this {noun}" if count == 1 else f"these {counted(count)} {noun}s"
