"""Dirichlet conditions, read into nodal values."""

from typing import Any

from dolfinx import fem


class Condition(fem.DirichletBC):
    """A condition that remembers the value from which it was interpolated."""

    def __init__(self, bc: Any, given: Any) -> None:
        super().__init__(bc._cpp_object)
        self._given = given
