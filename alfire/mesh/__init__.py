"""Meshes and their geometry: tags, cells, point location, quadrature, refinement and coarsening."""
