"""Any functional of state and control, such as a compliance."""

from collections.abc import Iterator, Sequence
from functools import cached_property

from ..fem.derivatives import Block, Curvature
from ..fem.paths import Fields, Path
from ..fem.terms import UNKNOWNS, Term
from ..linalg.matrices import Owner


class Functional(Owner):
    """The sum of a term over some steps of a path. Collective."""

    def __init__(self, term: Term, rows: Sequence[int], *, keeps_steps: bool) -> None:
        super().__init__()
        self._term, self._rows, self._keeps_steps = term, rows, keeps_steps
        self._batches = term.batches(rows)

    def value(self, path: Path) -> float:
        return sum(self._term.scalar(path.values(row)) for row in self._batches)

    def add_loads(self, path: Path, loads: Fields) -> None:
        for row in self._batches:
            for name in UNKNOWNS:
                if slope := self._term.derivative(name):
                    loads.add(name, row, slope.vector(path.values(row)))

    def add_hessian_loads(self, path: Path, direction: Fields, loads: Fields) -> None:
        self._curvature.add(path, self._rows, direction, loads)

    def blocks(self, path: Path) -> Iterator[Block]:
        return (one._replace(is_optional=False) for one in self._curvature.blocks(path, self._rows))

    @cached_property
    def _curvature(self) -> Curvature:
        return self.keep(Curvature(self._term, keeps_steps=self._keeps_steps))
