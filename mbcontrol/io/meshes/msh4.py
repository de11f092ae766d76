"""MSH 4.0 and 4.1: elements belong to entities of the model, and these carry the physical tags."""

from ...errors import InputError
from .limits import check_count
from .msh_records import Encoding, Records, check_complete, element_type
from .scanning import Numbers, take

type PhysicalTags = dict[tuple[int, int], list[int]]


def read_version_4(sections: dict[str, list[bytes]], encoding: Encoding) -> Records:
    old = encoding.version < 4.1
    physical: PhysicalTags = {}
    for body in sections.get("Entities", []):
        physical |= _entities(encoding.numbers(body), old, partitioned=False)
    for body in sections.get("PartitionedEntities", []):
        physical |= _entities(encoding.numbers(body), old, partitioned=True)
    records = Records(model_dimension=max((dimension for dimension, _ in physical), default=0))
    for body in sections.get("Nodes", []):
        _read_nodes(encoding.numbers(body), old, records)
    for body in sections.get("Elements", []):
        _read_elements(encoding.numbers(body), old, physical, records)
    return records


def _entities(numbers: Numbers, old: bool, *, partitioned: bool) -> PhysicalTags:
    def listed() -> list[int]:
        return take(numbers, "int", take(numbers, "size", 1)[0])

    if partitioned:
        _, ghost_count = take(numbers, "size", 2)
        take(numbers, "int", 2 * ghost_count)
    physical = {}
    for dimension, count in enumerate(take(numbers, "size", 4)):
        for _ in range(count):
            (tag,) = take(numbers, "int", 1)
            parent_dimension = dimension
            if partitioned:
                parent_dimension, _ = take(numbers, "int", 2)
                listed()  # partitions
            take(numbers, "real", 6 if dimension or old else 3)  # position or bounding box
            tags = listed()
            # A cut between partitions inherits the tags of what it cuts, but is no part of that.
            physical[dimension, tag] = tags if parent_dimension == dimension else []
            if dimension:
                listed()  # bounding entities
    return physical


def _block_header(numbers: Numbers, old: bool) -> tuple[int, int, int, int]:
    """The entity's dimension and tag, the kind of its entries, and their count."""
    first, second, kind = take(numbers, "int", 3)
    dimension, tag = (second, first) if old else (first, second)
    if dimension not in range(4):
        raise InputError(f"the file is damaged: an entity has dimension {dimension}")
    return dimension, tag, kind, take(numbers, "size", 1)[0]


def _read_nodes(numbers: Numbers, old: bool, records: Records) -> None:
    block_count, announced, *_ = take(numbers, "size", 2 if old else 4)
    check_count(announced, "nodes")
    found = 0
    for _ in range(block_count):
        dimension, _, parametric, count = _block_header(numbers, old)
        coordinates = ("real", 3 + dimension if parametric else 3)
        if old:
            records.add_nodes(*numbers.records(count, ("int", 1), coordinates))
        else:
            (tags,) = numbers.records(count, ("size", 1))
            records.add_nodes(tags, *numbers.records(count, coordinates))
        found += count
    check_complete("Nodes", announced, found, numbers.left("int"))


def _read_elements(numbers: Numbers, old: bool, physical: PhysicalTags, records: Records) -> None:
    block_count, announced, *_ = take(numbers, "size", 2 if old else 4)
    check_count(announced, "elements")
    found = 0
    for _ in range(block_count):
        dimension, tag, kind, count = _block_header(numbers, old)
        shape, node_count = element_type(kind)
        (table,) = numbers.records(count, ("int" if old else "size", 1 + node_count))
        records.elements.append((shape, table[:, 1:], physical.get((dimension, tag), [])))
        found += count
    check_complete("Elements", announced, found, numbers.left("int"))
