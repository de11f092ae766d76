"""Meshes and measured fields from files.

Rank 0 reads a file into plain arrays (`formats`) and checks them (`checks`, `groups`). Only then
does DOLFINx see them (`meshfile`), since it aborts or hangs on much that a file may hold.
"""

from .fields import read_field
from .meshfile import MeshFile, read_mesh

__all__ = ["MeshFile", "read_field", "read_mesh"]
