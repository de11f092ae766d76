"""Nastran bulk data in small, large or free fields. Property numbers become groups.

meshio is not used: it ignores coordinate systems and unknown elements, takes a shell's angle for a
node, and never returns from some truncated files.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..errors import InputError
from .cell_arrays import MOST_VALUES, add_groups
from .contents import NODE_COUNTS, Contents
from .files import text_lines
from .numbering import rows_of

_INCLUDE = re.compile(r"""\s*include\s+['"]?([^'"]*[^'"\s])""", re.IGNORECASE)
# Each element's shape, and the most nodes that it can have.
_ELEMENTS = {
    **dict.fromkeys(("CROD", "CBAR", "CBEAM", "CTUBE"), ("interval", 2)),
    **dict.fromkeys(("CTRIA3", "CTRIAR"), ("triangle", 3)),
    **dict.fromkeys(("CQUAD4", "CQUADR", "CSHEAR"), ("quadrilateral", 4)),
    **dict.fromkeys(("CPYRAM", "CPYRA"), ("pyramid", 13)),
    "CTRIA6": ("triangle", 6),
    "CQUAD8": ("quadrilateral", 8),
    **dict.fromkeys(("CQUAD", "CQUAD9"), ("quadrilateral", 9)),
    "CTETRA": ("tetrahedron", 10),
    "CPENTA": ("prism", 15),
    "CHEXA": ("hexahedron", 20),
}
# The entries that give a property number to all elements of a kind that leave theirs blank.
_DEFAULTS = {"BAROR": "CBAR", "BEAMOR": "CBEAM"}
# Nastran has no default for their property number.
_SOLIDS = ("tetrahedron", "pyramid", "prism", "hexahedron")
_CONNECTORS = re.compile(r"C(BUSH|ELAS|DAMP|MASS|ONM|GAP|VISC|WELD|FAST|HBDY)|RB[AE]|MPC$")
_NO_ELEMENTS = re.compile(r"C(ORD|ONV|ONTACT|LOAD|SET|REEP|AERO)")


def read_nastran(path: Path) -> Contents:
    contents = Contents(np.empty((0, 3)))
    numbers, points = [], []
    tables: dict[tuple[str, int], list[list[int]]] = {}
    defaults: dict[str, int] = {}
    blank: list[tuple[str, int, list[int]]] = []
    for name, *fields in _cards(_bulk(path, contents.warnings)):
        fields += [""] * 22
        if name in ("GRID", "GRDSET") and int(fields[1] or 0):
            raise InputError(
                f"{name} uses the coordinate system {fields[1]}, which is not read. Export the "
                "nodes in the basic system"
            )
        if name == "GRID":
            numbers.append(int(fields[0]))
            points.append([_real(word) for word in fields[2:5]])
        elif name in _ELEMENTS:
            shape, most = _ELEMENTS[name]
            nodes, corners = (
                [int(word or 0) for word in fields[2 : 2 + most]],
                NODE_COUNTS[shape][0],
            )
            if not all(nodes[:corners]):
                raise InputError(f"the {name} element {fields[0]} lacks some of its nodes")
            nodes = [node for node in nodes if node]
            row = [int(fields[1] or 0), *nodes]
            tables.setdefault((shape, len(nodes)), []).append(row)
            if not fields[1] and shape not in _SOLIDS:
                blank.append((name, int(fields[0] or 0), row))
        elif name in _DEFAULTS:
            defaults[_DEFAULTS[name]] = int(fields[1] or 0)
        elif _CONNECTORS.match(name):
            contents.warnings.append(f"the entries {name} are not used: they are no cells")
        elif name.startswith(("C", "=", "BEGIN", "EGRID")) and not _NO_ELEMENTS.match(name):
            raise InputError(
                f"the Nastran entry {name} is not read. Export one flat mesh of CTRIA3, CTRIA6, "
                "CQUAD4, CTETRA or CHEXA elements"
            )
    contents.points = np.reshape(points, (-1, 3))
    _imply_properties(blank, defaults, {row[0] for rows in tables.values() for row in rows})
    arrays = []
    for (shape, _), rows in tables.items():
        table = np.array(rows, dtype=np.int64)
        contents.blocks.append(contents.vtk_block(shape, rows_of(table[:, 1:], numbers, "node")))
        arrays.append(("property", contents.blocks[-1], table[:, 0]))
    add_groups(contents, arrays)
    return contents


def _imply_properties(
    blank: list[tuple[str, int, list[int]]], defaults: dict[str, int], stated: set[int]
) -> None:
    """Fill in the rows of the elements without a property, each given with its name and number."""
    implied = [defaults.get(name) or own for name, own, _ in blank]
    stated = stated.union(defaults.values())
    # Some converters leave all numbers blank, and a group for each element would cost all groups.
    is_too_many = len(stated.union(implied)) > MOST_VALUES
    for (_, _, row), number in zip(blank, implied, strict=True):
        row[0] = 0 if is_too_many and number not in stated else number


def _bulk(path: Path, warnings: list[str]) -> list[str]:
    lines = [line.partition("$")[0].rstrip().upper() for line in text_lines(path, _INCLUDE)]
    begin = next((n for n, line in enumerate(lines) if line.split() == ["BEGIN", "BULK"]), None)
    end = next((n for n, line in enumerate(lines) if line.lstrip().startswith("ENDDATA")), None)
    if end is None and begin is not None:
        raise InputError("the file is truncated: its bulk data has no ENDDATA")
    if end is None:
        warnings.append("the file has no ENDDATA, so it may be truncated")
    lines = lines[0 if begin is None else begin + 1 : end]
    return [line for line in lines if line and not line.startswith(("#", "//"))]


def _cards(lines: list[str]) -> Iterator[list[str]]:
    """Each entry's name and fields, with its continuation lines."""
    card: list[str] = []
    marker = ""
    for line in lines:
        head, fields, next_marker = _fields(line)
        if head and head[0] not in "+*":
            if card:
                yield card
            card = [head.rstrip("* ")]
        elif not card or (marker[1:] and head[1:] and marker[1:] != head[1:]):
            raise InputError(f"the continuation {head} does not follow its entry. Sort the file")
        card += fields
        marker = next_marker
    if card:
        yield card


def _fields(line: str) -> tuple[str, list[str], str]:
    """A line's first field, its data, and the mark by which its continuation is known."""
    if "," in line:
        head, *words = (word.strip() for word in line.split(","))
        count = 4 if "*" in head else 8
        marker = words.pop() if len(words) == count + 1 or words[-1] in ("+", "*") else ""
        return head, words + [""] * (count - len(words)), marker
    line = line.expandtabs(8)
    width = 16 if "*" in line[:8] else 8
    words = [line[start : start + width].strip() for start in range(8, 72, width)]
    return line[:8].strip(), words, line[72:80].strip()


def _real(word: str) -> float:
    """Nastran may write 1.5-3 or 1.5D-3 for 1.5E-3."""
    return float(re.sub(r"(?<=[\d.])(?=[+-])", "E", word.replace("D", "E")) or 0)
