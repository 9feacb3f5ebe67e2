"""Readers of problem files, expressions, meshes and measured data."""
