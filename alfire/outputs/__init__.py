"""Writes a Solution to disk: checkpoints, VTK files, tables, plots and the HTML report."""
