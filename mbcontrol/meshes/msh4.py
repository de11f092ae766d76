"""MSH 4.0 and 4.1: elements belong to entities of the model, and these carry the physical tags."""

from typing import NamedTuple

from ..errors import InputError
from .limits import check_count
from .msh_records import Encoding, Records, check_complete, element_type
from .scanning import Numbers, take


class Entity(NamedTuple):
    physical_tags: list[int]
    partitions: list[int]


type Key = tuple[int, int]  # an entity's dimension and tag


def read_version_4(sections: dict[str, list[bytes]], encoding: Encoding, records: Records) -> None:
    old = encoding.version < 4.1
    entities: dict[Key, Entity] = {}
    for body in sections.get("Entities", []):
        entities |= _entities(encoding.numbers(body), old, partitioned=False)
    for body in sections.get("PartitionedEntities", []):
        entities |= _entities(encoding.numbers(body), old, partitioned=True)
    records.model_dimension = max([records.model_dimension, *(key[0] for key in entities)])
    records.zero_is_a_group = True
    for body in sections.get("Nodes", []):
        _read_nodes(encoding.numbers(body), old, records)
    saved: set[Key] = set()
    for body in sections.get("Elements", []):
        saved |= _read_elements(encoding.numbers(body), old, entities, records)
    _note_partitions(entities, saved, records)


def _note_partitions(entities: dict[Key, Entity], saved: set[Key], records: Records) -> None:
    """Each file of a split mesh lists all entities, but has the elements of its own only."""
    bodies = {key: each for key, each in entities.items() if key[0] == records.model_dimension}
    saves_all = any(key in saved and not each.physical_tags for key, each in bodies.items())
    for key, each in bodies.items():
        if key in saved:
            records.partitions.update(each.partitions)
        if saves_all or each.physical_tags:
            records.all_partitions.update(each.partitions)


def _entities(numbers: Numbers, old: bool, *, partitioned: bool) -> dict[Key, Entity]:
    def listed() -> list[int]:
        return take(numbers, "int", take(numbers, "size", 1)[0])

    if partitioned:
        _, ghost_count = take(numbers, "size", 2)
        take(numbers, "int", 2 * ghost_count)
    entities = {}
    for dimension, count in enumerate(take(numbers, "size", 4)):
        for _ in range(count):
            (tag,) = take(numbers, "int", 1)
            parent_dimension, partitions = dimension, []
            if partitioned:
                parent_dimension, _ = take(numbers, "int", 2)
                partitions = listed()
            take(numbers, "real", 6 if dimension or old else 3)  # position or bounding box
            tags = listed()
            # A cut between partitions inherits the tags of what it cuts, but is no part of that.
            entities[dimension, tag] = Entity(
                tags if parent_dimension == dimension else [], partitions
            )
            if dimension:
                listed()  # bounding entities
    return entities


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


def _read_elements(
    numbers: Numbers, old: bool, entities: dict[Key, Entity], records: Records
) -> set[Key]:
    """Returns the entities that have elements."""
    block_count, announced, *_ = take(numbers, "size", 2 if old else 4)
    check_count(announced, "elements")
    found, saved = 0, set()
    for _ in range(block_count):
        dimension, tag, kind, count = _block_header(numbers, old)
        shape, node_count = element_type(kind)
        (table,) = numbers.records(count, ("int" if old else "size", 1 + node_count))
        entity = entities.get((dimension, tag))
        records.elements.append((shape, table[:, 1:], entity.physical_tags if entity else []))
        found += count
        saved.add((dimension, tag))
    check_complete("Elements", announced, found, numbers.left("int"))
    return saved
