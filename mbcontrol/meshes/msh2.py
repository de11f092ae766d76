"""MSH 2: each element carries its physical tag, and is repeated for each further group."""

import numpy as np

from ..errors import InputError
from .contents import Indices
from .limits import check_count
from .msh_records import Encoding, Records, check_complete, element_type
from .scanning import Numbers, TextNumbers, leading_records, take


def read_version_2(sections: dict[str, list[bytes]], encoding: Encoding, records: Records) -> None:
    for body in sections.get("Nodes", []):
        count, numbers = _counted(body, encoding, "nodes")
        records.add_nodes(*numbers.records(count, ("int", 1), ("real", 3)))
        check_complete("Nodes", count, count, numbers.left("int"))
    for body in sections.get("ParametricNodes", []):
        count, numbers = _counted(body, encoding, "nodes")
        for _ in range(count):
            tag, point, entity = numbers.records(1, ("int", 1), ("real", 3), ("int", 2))
            records.add_nodes(tag, point)
            take(numbers, "real", int(entity[0, 0]) % 3)  # only curves and surfaces have parameters
    for body in sections.get("Elements", []):
        count, numbers = _counted(body, encoding, "elements")
        values = numbers.records(numbers.left("int"), ("int", 1))[0].ravel()
        read_run = _text_run if encoding.byte_order is None else _binary_run
        found = 0
        while len(values) >= 3:
            kind, table, values = read_run(values)
            _add_elements(records, kind, table)
            found += len(table)
        check_complete("Elements", count, found, len(values))


def _counted(body: bytes, encoding: Encoding, items: str) -> tuple[int, Numbers]:
    """Even in a binary file, a section starts with its count as a line of text."""
    line, _, rest = body.lstrip().partition(b"\n")
    (count,) = take(TextNumbers(line), "size", 1)
    check_count(count, items)
    return count, encoding.numbers(rest)


def _text_run(values: Indices) -> tuple[int, Indices, Indices]:
    """The next elements of one type: that type, their tags and nodes, and the values after them."""
    _, kind, tag_count = values[:3].tolist()
    table = leading_records(values, 3 + _width(kind, tag_count), header=slice(1, 3))
    return kind, table[:, 3:], values[table.size :]


def _binary_run(values: Indices) -> tuple[int, Indices, Indices]:
    kind, count, tag_count = values[:3].tolist()
    width = 1 + _width(kind, tag_count)
    # Gmsh repeats the header for each element; other programs write it once for many.
    table = leading_records(values, 3 + max(count, 0) * width, header=slice(0, 3))
    return kind, table[:, 3:].reshape(-1, width)[:, 1:], values[table.size :]


def _width(kind: int, tag_count: int) -> int:
    if tag_count < 0:
        raise InputError("the file is damaged: an element has a negative number of tags")
    return tag_count + element_type(kind)[1]


def _add_elements(records: Records, kind: int, table: Indices) -> None:
    shape, node_count = element_type(kind)
    tags, nodes = table[:, :-node_count], table[:, -node_count:]
    # The tags are the group, the entity, the number of partitions, and those, the owner first.
    records.partitions |= set(np.unique(tags[:, 3]).tolist()) if tags.shape[1] > 3 else {None}
    if not tags.shape[1]:
        records.elements.append((shape, nodes, []))
        return
    for tag in np.unique(tags[:, 0]).tolist():
        records.elements.append((shape, nodes[tags[:, 0] == tag], [tag]))
