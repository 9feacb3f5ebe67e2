import firedrake as fd, numpy as np
from firedrake.mesh import plex_from_cell_list
def disk(radius, n):
    ring = np.repeat(np.arange(1, n + 1), 6 * np.arange(1, n + 1))
    first = lambda k: 1 + 3 * k * (k - 1)
    j = np.arange(1, len(ring) + 1) - first(ring)
    angle = 2 * np.pi * j / (6 * ring)
    points = np.vstack([[0, 0], (radius * ring / n)[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])])
    def vertex(k, j): return np.where(k == 0, 0, first(k) + j % np.maximum(6 * k, 1))
    below = j - j // ring
    out = np.column_stack([vertex(ring, j), vertex(ring, j + 1), vertex(ring - 1, below)])
    inn = np.column_stack([vertex(ring, j + 1), vertex(ring - 1, below + 1), vertex(ring - 1, below)])[j % ring < ring - 1]
    return fd.Mesh(plex_from_cell_list(2, np.vstack([out, inn]), points, fd.COMM_WORLD))
