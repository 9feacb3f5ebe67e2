"""Quantities on a mesh. Each kind has a file, and an entry in `FIELDS` or in `INTEGRALS` of `kinds.py`."""
