"""Cell error indicators for a problem with cases or in time, from its solves on a mesh and on that mesh halved."""

import firedrake as fd
import numpy as np

from alfire.mesh.elements import by_cell
from alfire.mesh.integrals import Assembler
from alfire.mesh.refined import Refined
from alfire.studies.run import Run
from alfire.support.parallel import Array

WINDOWS = 8  # the fields are averaged over this many spans of each case, since moving one to another mesh is slow
# The state's error alone gets this weight beside the objective's, since the limits must hold where no adjoint is too.
STATE_WEIGHT = 0.25


def cell_indicators(coarse: Run, fine: Run, halved: Refined) -> Array:
    """Return each owned coarse cell's share of the error. Collective.

    As in the steady estimate, the objective's error is the product of the energy norms of the changes in the state and
    in the adjoint. `halved` is the fine run's mesh.
    """
    forms, root, comm = fine.model.first.forms, halved.root, coarse.comm
    cells, change = fd.FunctionSpace(forms.space.mesh, "DG", 0), fd.Function(forms.space.function_space)
    energy = Assembler(forms.energy(change, fd.TestFunction(cells)))
    counts = comm.allgather(coarse.model.space.mesh.cell_set.size)
    energies = []
    for name in ("state", "adjoint"):
        by_window = []
        for coarse_mean, fine_mean in zip(_window_means(coarse, name), _window_means(fine, name)):
            change.dat.data_wo[:] = (
                fine_mean - halved.interpolate_from_root(coarse.model.space.function(coarse_mean)).dat.data_ro
            )
            values = change.dat.data_ro
            by_fine_cell = np.abs(by_cell(energy.tensor()) + forms.contacts.energies(values, values))
            by_window.append(comm.allreduce(np.bincount(root.parents[halved.roots], by_fine_cell, sum(counts))))
        energies.append(np.array(by_window))
    parts = np.sqrt(energies[0] * energies[1]).sum(axis=0), energies[0].sum(axis=0)
    indicators = sum(weight * part / (part.sum() or 1.0) for weight, part in zip((1.0, STATE_WEIGHT), parts))
    return np.split(indicators, np.cumsum(counts))[comm.rank]


def _window_means(run: Run, name: str) -> list[Array]:
    """Return the means of a run's field over each case's WINDOWS equal spans of time, or each steady case's field."""
    grid, count = run.model.grid, WINDOWS if run.model.grid.in_time else 1
    windows = grid.case * count + np.minimum(grid.time / grid.duration * count, count - 1).astype(int)
    rows = run.model.stages.split(run.fields()[name])
    means = np.zeros((len(grid.case_names) * count, run.model.space.local_size))
    for stage, window in enumerate(windows):
        means[window] += grid.weight[stage] * rows[stage]
    return list(means)
