"""The reasons for which a run terminates, and the messages that report them."""

from dataclasses import dataclass
from enum import StrEnum

OWN_FAULT = "That is a fault of alfire's; please report it"


class Cause(StrEnum):
    """The reason why a run terminated. Each cause implies one `status`.

    Attributes:
        OPTIMAL: the duality gap certifies the optimum.
        STATIONARY: a stationary point was found, which need not be the global optimum.
        NO_USEFUL_GAP: the run converged, but the gap is small only among controls of bounded effort.
        PLACED: the search for the devices' positions finished.
        SIMULATED: a given design was simulated.
        FITTED: parameters were fitted to the sensors.
        CONFLICT: no admissible control satisfies the limits.
        TOO_FEW: no permitted selection of devices satisfies the limits.
        UNFINISHED: the result was recorded while the run was still going on.
        INTERRUPTED: a signal stopped the run.
        STEP_LIMIT: the limit on outer steps was reached.
        NODE_LIMIT: the limit on branch-and-bound nodes was reached.
        VERTEX_LIMIT: the requested accuracy needs more vertices than are allowed.
        NO_ROOM: the memory does not suffice.
        STALLED: the iteration stopped making progress.
        NO_STATE: the state equation could not be solved.
        IMPOSSIBLE_STATE: the state is unphysical.
        UNSTABLE: the body would not settle in the steady state that keeps the limits.
        NO_ESTIMATE: the discretisation error could not be estimated.
        SINGULAR: a gradient is infinite at a re-entrant corner.
        NO_DESIGN: no feasible design was found, but infeasibility is not proved.
        INTERNAL_ERROR: the result failed the cross-check against the problem's statement.
    """

    OPTIMAL = "optimal"
    STATIONARY = "stationary"
    NO_USEFUL_GAP = "no_useful_gap"
    PLACED = "placed"
    SIMULATED = "simulated"
    FITTED = "fitted"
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
    UNSTABLE = "unstable"
    NO_ESTIMATE = "no_estimate"
    SINGULAR = "singular"
    NO_DESIGN = "no_design"
    INTERNAL_ERROR = "internal_error"

    @property
    def status(self) -> str:
        """The run's status: "converged", "infeasible" or "not_converged"."""
        if self in (Cause.OPTIMAL, Cause.STATIONARY, Cause.NO_USEFUL_GAP, Cause.PLACED, Cause.SIMULATED, Cause.FITTED):
            return "converged"
        return "infeasible" if self in (Cause.CONFLICT, Cause.TOO_FEW) else "not_converged"

    @property
    def is_resource_limit(self) -> bool:
        """Whether the run ran out of steps, nodes or memory, so that solving a similar problem would not help."""
        return self in (Cause.STEP_LIMIT, Cause.NODE_LIMIT, Cause.NO_ROOM)


@dataclass(frozen=True)
class Termination:
    """The cause of a run's termination, with the parts of its message.

    Attributes:
        cause: the machine-readable reason.
        reason: the main clause of the message.
        remarks: further clauses, appended after semicolons.
        advice: a closing sentence that tells the user what to do, or "".
    """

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
        """The full message, which begins with the status unless the run converged."""
        status = self.cause.status
        return self.text if status == "converged" else f"{status.replace('_', ' ')}: {self.text}"
