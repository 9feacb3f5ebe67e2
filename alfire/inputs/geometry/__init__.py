"""Meshes of drawings: STEP and BREP files, and bodies.

`meshing` sends a `request` to `mesher`, which runs Gmsh in a process of its own. Only `mesher`, `solids` and `cells`
import Gmsh, and they import no Firedrake.
"""
