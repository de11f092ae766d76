"""The first and second derivatives of a term along a path, as matrices that are kept."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from ..basics.checks import Array
from ..linalg.matrices import Matrix, Owner
from .paths import Fields, Path
from .terms import UNKNOWNS, Term


class Part(NamedTuple):
    """The "state", "adjoint" or "control" of a step, from 0. The given initial state has −1."""

    field: str
    step: int

    @classmethod
    def of(cls, variable: str, path: Path, row: int) -> "Part":
        """What that variable of a term stands for in the step that leads to the row."""
        if variable == "control":
            return cls(variable, min(row, len(path.controls)) - 1)
        return cls("state", row - 1 - (variable == "previous"))


class Block(NamedTuple):
    """A multiple of a matrix, at its place among the unknowns of all steps.

    Where one rank owns the whole state and control, the matrix may go on into the following steps.

    Attributes:
        is_optional: Whether it is curvature that a convex approximation of the Hessian leaves out.
    """

    row: Part
    column: Part
    matrix: Matrix
    factor: float = 1.0
    is_optional: bool = False


@dataclass
class Slot:
    matrix: Matrix
    key: Any = None  # what it was assembled for


class Assemblies(Owner):
    """The matrices of a bilinear term, each assembled only if what it depends on has changed.

    Args:
        keeps_steps: Whether there is room for a matrix for each step.
    """

    def __init__(self, term: Term, *, keeps_steps: bool) -> None:
        super().__init__()
        self._term, self._keeps_steps = term, keeps_steps
        self._slots: dict[int, Slot] = {}

    def at(self, path: Path, row: int) -> Slot:
        key = self._key(path, row)
        slot = self._slots.get(self._place(path, row))
        if slot is None or slot.key != key:
            slot = self._fill(path, row)
            slot.key = key
        return slot

    def _key(self, path: Path, row: int) -> tuple[Any, int]:
        uses = self._term.uses
        is_steady = uses <= ({"control"} if len(path.controls) == 1 else set())
        version = path.serial, path.revision * bool(uses & path.multipliers.keys())
        return 0 if uses == self._term.given else version, 0 if is_steady else row

    def _place(self, path: Path, row: int) -> int:
        return self._key(path, row)[1] * self._keeps_steps

    def _fill(self, path: Path, row: int) -> Slot:
        place, values = self._place(path, row), path.values(row)
        if place in self._slots:
            self._term.matrix(values, self._slots[place].matrix)
        else:
            self._slots[place] = Slot(self.keep(self._term.matrix(values)))
        return self._slots[place]


class Curvature(Owner):
    """The second derivatives of a functional. Collective."""

    def __init__(self, functional: Term, *, keeps_steps: bool) -> None:
        super().__init__()
        self._blocks = {
            (first, second): self.keep(Assemblies(block, keeps_steps=keeps_steps))
            for k, first in enumerate(UNKNOWNS)
            if (slope := functional.derivative(first))
            for second in UNKNOWNS[k:]
            if (block := slope.derivative(second))
        }

    def add(self, path: Path, rows: Iterable[int], direction: Fields, loads: Fields) -> None:
        """Add their product with the direction to the loads."""
        for row in rows:
            moves, sums = direction.at(row), loads.at(row)
            for (first, second), assemblies in self._blocks.items():
                matrix = assemblies.at(path, row).matrix
                sums[first] += matrix @ moves[second]
                if first != second:
                    sums[second] += matrix.transposed(moves[first])

    def blocks(self, path: Path, rows: Iterable[int]) -> Iterator[Block]:
        for row in rows:
            for names, assemblies in self._blocks.items():
                first, second = (Part.of(name, path, row) for name in names)
                yield Block(first, second, assemblies.at(path, row).matrix, is_optional=True)


class Derivatives(Owner):
    """Those of a term with a test function. Collective.

    Args:
        variables: Those with respect to which `apply` and its transpose differentiate.
        multiplier: The variable that weighs the term in `curvature`.
    """

    def __init__(
        self, term: Term, variables: Iterable[str], multiplier: str, *, keeps_steps: bool
    ) -> None:
        super().__init__()
        self._term, self._multiplier, self._keeps_steps = term, multiplier, keeps_steps
        self._slopes = {
            name: self.keep(Assemblies(slope, keeps_steps=keeps_steps))
            for name in variables
            if (slope := term.derivative(name))
        }

    def matrices(self, path: Path, row: int) -> list[tuple[Part, Matrix]]:
        slopes = self._slopes.items()
        return [(Part.of(name, path, row), one.at(path, row).matrix) for name, one in slopes]

    def apply(self, path: Path, row: int, direction: Fields) -> Any:
        moves = direction.at(row)
        return sum(one.at(path, row).matrix @ moves[name] for name, one in self._slopes.items())

    def add_transposed(self, path: Path, row: int, weights: Array, loads: Fields) -> None:
        sums = loads.at(row)
        for name, assemblies in self._slopes.items():
            sums[name] += assemblies.at(path, row).matrix.transposed(weights)

    @cached_property
    def curvature(self) -> Curvature:
        weighted = self._term.weighted(self._multiplier)
        return self.keep(Curvature(weighted, keeps_steps=self._keeps_steps))
