"""Readers of mesh and field file formats. They run on one rank, and each is imported only when it is needed."""
