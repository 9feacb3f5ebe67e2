"""Problem files, expressions, meshes and measured data."""
