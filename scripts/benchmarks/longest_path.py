"""Count the operations of one factorisation, and those along its longest path, and print them as JSON.

mpiexec -n 16 python -m scripts.benchmarks.longest_path disk 245
"""

import json
import sys

import numpy as np

from alfire import examples
from alfire.discretisation.model import Model
from alfire.linalg.frontal import Factors
from alfire.statement.settings import Settings


def counted(factors: Factors, *, sharing: bool) -> float:
    """A merger begins when the last rank of its group is ready."""
    flops, own = factors.room.flops, factors.fronts.local_count
    done = float(flops[:own].sum())
    for level, merger in enumerate(factors.shared):
        shares = np.diff(merger.flops(merger.ends)) if sharing and merger.is_shared else merger.flops(merger.border)
        whole = merger.group.bcast(flops[own + 2 * level + 1] if level < len(factors.mergers) else 0.0)
        done = max(merger.group.allgather(done)) + whole - merger.flops(merger.border) + np.max(shares)
    return done


if __name__ == "__main__":
    stencil = Model(examples.build(sys.argv[1], int(sys.argv[2])), Settings(linear_solver="direct")).equation.stencil
    factors = Factors(stencil, 2)
    found = {name: counted(factors, sharing=name == "shared") for name in ("shared", "unshared")}
    found["work"] = stencil.comm.allreduce(factors.room.flops.sum())
    if stencil.comm.rank == 0:
        print(json.dumps(found))
