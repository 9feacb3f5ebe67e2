"""Meshes from shapes and from files."""
