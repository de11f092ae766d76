"""The first and second derivatives of a term along a path, as matrices that are kept."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from ..basics.checks import Array
from ..linalg.matrices import Matrix, Owner
from .paths import Fields, Path, Rows
from .terms import UNKNOWNS, Term


class Part(NamedTuple):
    """The "state", "adjoint" or "control" of a step, from 0. The given initial state has −1."""

    field: str
    step: int

    @classmethod
    def of(cls, variable: str, path: Path, row: int) -> "Part":
        """What that variable of a term stands for in the step that leads to the row."""
        if variable == "adjoint":
            return cls(variable, row - 1)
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


def placed(
    names: tuple[str, str], path: Path, row: Rows, matrix: Any, *, is_optional: bool = False
) -> Iterator[Block]:
    """The block of a step's matrix between two variables, or one block for a batch of steps."""
    if not isinstance(row, range):
        first, second = (Part.of(name, path, row) for name in names)
        yield Block(first, second, matrix, is_optional=is_optional)
        return
    # The initial state is no unknown.
    rows = row[max(1 + ("previous" in names) - row.start, 0) :]
    if not rows:
        return
    first, second = (Part.of(name, path, rows[0]) for name in names)
    shared = [name == "control" and len(path.controls) == 1 for name in names]
    with matrix.joined(len(rows), *shared) as whole:
        yield Block(first, second, whole, is_optional=is_optional)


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
        self._slots: dict[Rows, Slot] = {}

    def at(self, path: Path, row: Rows) -> Slot:
        key = self._key(path, row)
        slot = self._slots.get(self._place(path, row))
        if slot is None or slot.key != key:
            slot = self._fill(path, row)
            slot.key = key
        return slot

    def _key(self, path: Path, row: Rows) -> tuple[Any, Rows]:
        uses = self._term.uses
        is_steady = uses <= ({"control"} if len(path.controls) == 1 else set())
        version = path.serial, path.revision * bool(uses & path.multipliers.keys())
        return 0 if uses == self._term.given else version, 0 if is_steady else row

    def _place(self, path: Path, row: Rows) -> Rows:
        return self._key(path, row)[1] if self._keeps_steps else 0

    def _fill(self, path: Path, row: Rows) -> Slot:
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
        self._batches = functional.batches
        self._blocks = {
            (first, second): self.keep(Assemblies(block, keeps_steps=keeps_steps))
            for k, first in enumerate(UNKNOWNS)
            if (slope := functional.derivative(first))
            for second in UNKNOWNS[k:]
            if (block := slope.derivative(second))
        }

    def add(self, path: Path, rows: Iterable[int], direction: Fields, loads: Fields) -> None:
        """Add their product with the direction to the loads."""
        for row in self._batches(rows):
            moves = direction.at(row)
            for (first, second), assemblies in self._blocks.items():
                matrix = assemblies.at(path, row).matrix
                loads.add(first, row, matrix @ moves[second])
                if first != second:
                    loads.add(second, row, matrix.transposed(moves[first]))

    def blocks(self, path: Path, rows: Iterable[int]) -> Iterator[Block]:
        for row in self._batches(rows):
            for names, one in self._blocks.items():
                yield from placed(names, path, row, one.at(path, row).matrix, is_optional=True)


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

    def matrices(self, path: Path, row: Rows) -> dict[str, Any]:
        """By variable. For a batch of steps, each is a `BlockDiagonal`."""
        return {name: one.at(path, row).matrix for name, one in self._slopes.items()}

    def apply(self, path: Path, row: Rows, direction: Fields) -> Any:
        moves = direction.at(row)
        return sum(one.at(path, row).matrix @ moves[name] for name, one in self._slopes.items())

    def add_transposed(self, path: Path, row: Rows, weights: Array, loads: Fields) -> None:
        for name, assemblies in self._slopes.items():
            loads.add(name, row, assemblies.at(path, row).matrix.transposed(weights))

    @cached_property
    def curvature(self) -> Curvature:
        weighted = self._term.weighted(self._multiplier)
        return self.keep(Curvature(weighted, keeps_steps=self._keeps_steps))
