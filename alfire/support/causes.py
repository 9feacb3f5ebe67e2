"""Why a run ended as it did."""

from dataclasses import dataclass
from enum import StrEnum

OWN_FAULT = "That is a fault of alfire's; please report it"


class Cause(StrEnum):
    """Each belongs to one status."""

    OPTIMAL = "optimal"
    STATIONARY = "stationary"
    NO_USEFUL_GAP = "no_useful_gap"
    PLACED = "placed"
    SIMULATED = "simulated"
    CONFLICT = "conflict"
    TOO_FEW = "too_few"
    UNFINISHED = "unfinished"
    INTERRUPTED = "interrupted"
    STEP_LIMIT = "step_limit"
    NODE_LIMIT = "node_limit"
    VERTEX_LIMIT = "vertex_limit"
    NO_ROOM = "no_room"
    STALLED = "stalled"
    NO_STATE = "no_state"
    IMPOSSIBLE_STATE = "impossible_state"
    NO_ESTIMATE = "no_estimate"
    SINGULAR = "singular"
    NO_DESIGN = "no_design"
    INTERNAL_ERROR = "internal_error"

    @property
    def status(self) -> str:
        if self in (Cause.OPTIMAL, Cause.STATIONARY, Cause.NO_USEFUL_GAP, Cause.PLACED, Cause.SIMULATED):
            return "converged"
        return "infeasible" if self in (Cause.CONFLICT, Cause.TOO_FEW) else "not_converged"


@dataclass(frozen=True)
class Termination:
    """A cause, and the words from which a message is made."""

    cause: Cause
    reason: str
    remarks: tuple[str, ...] = ()
    advice: str = ""

    @property
    def text(self) -> str:
        """The message without its status."""
        return "; ".join([self.reason, *self.remarks]) + f". {self.advice}" * bool(self.advice)

    @property
    def message(self) -> str:
        status = self.cause.status
        return self.text if status == "converged" else f"{status.replace('_', ' ')}: {self.text}"
