"""Conversion of mesh files into Firedrake meshes: checks, repairs and refinement."""
