"""The finite element discretisation, which turns a `Problem` into nondimensional matrices and nodal data."""
