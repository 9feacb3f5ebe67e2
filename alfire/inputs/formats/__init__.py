"""Readers of mesh and field file formats. They run on one rank, and each is imported only when it is needed.

The *kind* of a cell is its shape, such as "triangle": a key of `KINDS` in `alfire.mesh.cell_kinds`, which gives its
dimension and its number of corners. A *block* is an array of cells of one kind, with a row of nodes for each.
"""
