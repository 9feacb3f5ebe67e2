"""Cells that the edge of a condition on the coordinates cuts, such as that of `x^2 + y^2 < 1`.

`subdivision` splits them along the edge, and `quadrature` turns the pieces into weights for Firedrake's forms.
"""
