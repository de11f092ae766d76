"""The keywords of an Abaqus input file, and its element types."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from ..errors import InputError
from .files import as_text, as_utf8, companion, load

# The keywords whose data lines shape the mesh or its groups.
_WITH_DATA = ("NODE", "ELEMENT", "NSET", "ELSET", "SURFACE", "INSTANCE", "SYSTEM")
# Abaqus takes the start of an option's name for the whole. Overlooking these would change the data.
_IN_FULL = {
    name[:length]: name
    for name in ("INPUT", "GENERATE", "INSTANCE", "SYSTEM")
    for length in range(3, len(name))
}
_FIELD = re.compile(r'(?:"[^"]*"|[^,"])+')
_LINES = {2: "interval", 3: "interval"}
_FACES = dict.fromkeys((3, 6), "triangle") | dict.fromkeys((4, 8, 9), "quadrilateral")
_SOLIDS = {4: "tetrahedron", 10: "tetrahedron", 5: "pyramid", 6: "prism", 15: "prism"}
_SOLIDS |= dict.fromkeys((8, 20, 27), "hexahedron")
# Each family's prefix is followed by the number of nodes.
_FAMILIES = {
    r"(?:C|DCC?|AC|EMC|Q)3D(\d+)": _SOLIDS,
    r"(?:CP[SE]|CPEG|(?:DCC?|AC|EMC)2D|(?:C|DC|AC)AX|(?:M|SFM|R)3D|D?S|STRI)(\d)": _FACES,
    r"(?:T[23]D|DCC?1D|R2D|RB[23]D)(\d)": _LINES,
}


@dataclass
class Keyword:
    """A keyword with its data. Its name and those of its options are in capitals without blanks."""

    name: str
    options: dict[str, str]
    lines: list[str] = field(default_factory=list)

    def option(self, name: str) -> str:
        if not self.options.get(name):
            raise InputError(f"a keyword *{self.name} lacks its {name}")
        return self.options[name]

    def rows(self) -> Iterator[list[str]]:
        for line in self.lines:
            yield [word.strip().replace('"', "") for word in line.rstrip(", \t").split(",")]


def keywords(path: Path) -> list[Keyword]:
    found: list[Keyword] = []
    for line in _lines((path,)):
        if line.startswith("*"):
            found.append(Keyword(*_parsed(line)))
        elif found:
            found[-1].lines.append(line)
    for keyword in found:
        _join_continued_options(keyword)
        if keyword.name in _WITH_DATA and "INPUT" in keyword.options:
            raise InputError(
                f"*{keyword.name} with INPUT is not read. Put an *INCLUDE below it instead"
            )
    return found


def _lines(chain: tuple[Path, ...]) -> Iterator[str]:
    """Those of the last file, with what it includes. `chain` leads to it from the job's file."""
    stripped = map(str.strip, re.split(r"\r\n?|\n", as_text(as_utf8(load(chain[-1])))))
    lines = (line for line in stripped if line and not line.startswith("**"))
    for line in lines:
        if not (line.startswith("*") and _parsed(line)[0].startswith("INCLUDE")):
            yield line
            continue
        while "INPUT" not in _parsed(line)[1] and line.endswith(","):
            line += next(lines, " ")
        name = Keyword("INCLUDE", _parsed(line)[1]).option("INPUT")
        yield from _lines((*chain, _included(name.replace("\\", "/"), chain)))


def _included(name: str, chain: tuple[Path, ...]) -> Path:
    """Abaqus looks in the job's folder. Some preprocessors mean that of the including file."""
    job, being_read = chain[0], {file.resolve() for file in chain}
    owners = [each for each in (job, chain[-1]) if (each.parent / name).is_file()]
    for file in (companion(owner, name) for owner in owners or [job]):
        if file.resolve() not in being_read:
            return file
    raise InputError(f"{file.name} includes itself")


def _parsed(line: str) -> tuple[str, dict[str, str]]:
    pairs = [word.partition("=") for word in _FIELD.findall(line)]
    options = {"".join(key.upper().split()): value.strip().strip('"') for key, _, value in pairs}
    name = next(iter(options), "")
    options.pop(name, None)
    return name.removeprefix("*"), {_IN_FULL.get(key, key): each for key, each in options.items()}


def _join_continued_options(keyword: Keyword) -> None:
    while keyword.lines and re.match(r"(?i)[a-z ]+=|generate\s*$", keyword.lines[0]):
        keyword.options |= _parsed("*," + keyword.lines.pop(0))[1]


def element_type(name: str) -> tuple[str, int]:
    """The shape and the number of nodes."""
    if beam := re.match(r"B[23]([123])", name):
        return "interval", 3 if beam[1] == "2" else 2
    for pattern, shapes in _FAMILIES.items():
        if (found := re.match(pattern, name)) and int(found[1]) in shapes:
            return shapes[int(found[1])], int(found[1])
    raise InputError(
        f"Abaqus elements of type {name} are not read. Remove them, or give them a solid, plane, "
        "shell, truss or beam type"
    )
