"""The nodes and elements of an MSH file, as the file numbers them."""

from dataclasses import dataclass, field

from ..errors import InputError
from .contents import Floats, Indices
from .scanning import BinaryNumbers, Numbers, TextNumbers

# For each shape, Gmsh's element types and their node counts.
_NODE_COUNTS = {
    "point": {15: 1},
    "interval": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    "quadrilateral": {3: 4, 16: 8, 10: 9, 39: 12, 36: 16, 37: 25, 38: 36},
    "tetrahedron": {4: 4, 11: 10, 137: 16, 29: 20, 30: 35, 31: 56},
    "hexahedron": {5: 8, 17: 20, 12: 27, 99: 32, 92: 64, 93: 125, 94: 216},
    "prism": {6: 6, 18: 15, 13: 18},
    "pyramid": {7: 5, 19: 13, 14: 14},
}


@dataclass(frozen=True)
class Encoding:
    """What $MeshFormat says. A text file has no byte order."""

    version: float
    byte_order: str | None
    size_bytes: int

    def numbers(self, body: bytes) -> Numbers:
        if self.byte_order is None:
            return TextNumbers(body)
        return BinaryNumbers(body, self.byte_order, self.size_bytes)


@dataclass
class Records:
    """What the sections hold.

    Attributes:
        elements: Each entry is a shape, a table of node tags, and their physical tags.
        partitions: Those that own elements. None stands for elements without one.
        all_partitions: Those that should, where the file tells it.
    """

    node_tags: list[Indices] = field(default_factory=list)
    coordinates: list[Floats] = field(default_factory=list)
    elements: list[tuple[str, Indices, list[int]]] = field(default_factory=list)
    model_dimension: int = 0
    zero_is_a_group: bool = False
    partitions: set[int | None] = field(default_factory=set)
    all_partitions: set[int] = field(default_factory=set)

    def is_one_partition(self) -> bool:
        """Whether the file is one of those into which Gmsh splits a partitioned mesh."""
        if self.all_partitions:
            return not self.all_partitions <= self.partitions
        return len(self.partitions) == 1 and None not in self.partitions

    def add_nodes(self, tags: Indices, coordinates: Floats) -> None:
        self.node_tags.append(tags.ravel())
        self.coordinates.append(coordinates[:, :3])


def element_type(number: int) -> tuple[str, int]:
    """The shape and the node count of a Gmsh element type."""
    for shape, counts in _NODE_COUNTS.items():
        if number in counts:
            return shape, counts[number]
    raise InputError(f"Gmsh's element type {number} is not supported. Save a mesh of order 1 or 2")


def check_complete(section: str, announced: int, found: int, unread: int) -> None:
    if announced != found or unread:
        held = "more" if announced == found else f"{found:,}"
        raise InputError(
            f"the file is truncated or damaged: ${section} announces {announced:,} entries but "
            f"holds {held}"
        )
