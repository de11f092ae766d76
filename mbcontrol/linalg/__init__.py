"""Matrices and linear solvers, on PETSc. Nothing here knows a mesh."""
