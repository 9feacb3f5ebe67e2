"""Readers of measured data: tables of points, pixel matrices, and the fields of VTK and XDMF files."""
