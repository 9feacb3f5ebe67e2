"""Linear solvers for the state equation and for the condensed optimality system.

The package works on matrices alone: the Jacobian `K` of the state equation, the diagonals `W` and `D`, and the Hessian
term `H`. `condensed.py` defines the system. Vectors are NumPy arrays of a rank's local entries, and setting up or
applying a solver is collective.
"""
