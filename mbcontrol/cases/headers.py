"""Which row of a CSV file names its columns, among titles, comments and units."""

import re
from collections.abc import Sequence

from .decimals import meanings
from .rows import Row

UNIT = re.compile(r"\s*(\[[^\[\]]*\]|\([^()]*\))$")

_TIME_UNIT = re.compile(
    r"(?:in )?(?:(?:[mµμunpk]|milli|micro|mikro|nano)?(?:s|se[ck]s?|se[ck][ou]nd(?:s|es?|en)?)"
    r"|mins?|minute[ns]?|h|hrs?|hours?|std|stunden?|d|days?|tage?|wk|weeks?|a|yrs?|years?|-)\.?",
    re.IGNORECASE,
)
_DATE_OR_CLOCK = re.compile(r"\d+:\d\d|\d+([./-])\d+\1\d+")
_MOST_ABOVE = 200  # rows among which the wanted names are looked for


def matches(cells: Sequence[str], name: str, *, any_case: bool = True) -> list[int]:
    """As written if possible, or else without a unit in brackets, or else in any case."""
    bare = [UNIT.sub("", cell) if len(cell) < 200 else cell for cell in cells]
    spellings = [(cells, name), (bare, name)]
    if any_case:
        spellings += [([each.casefold() for each in row], name.casefold()) for row in (cells, bare)]
    for row, word in spellings:
        if found := [k for k, cell in enumerate(row) if cell == word]:
            return found
    return []


def header_by_names(rows: Sequence[Row], wanted: Sequence[str]) -> Row | None:
    """The row with the most of these names. A comment counts only for want of a plain header."""
    names = wanted[:20]

    def score(row: Row) -> int:
        return sum(bool(matches(row.cells, name)) for name in names)

    def merit(row: Row) -> tuple[int, bool, bool]:
        return score(row), not _is_dated(row), bool(_times(row))

    plain = [row for row in rows if not row.is_comment][:_MOST_ABOVE]
    best = max(filter(score, plain), key=merit, default=None)
    is_text = best and all(cell in wanted or not meanings(cell) for cell in best.cells)
    if best and is_text and _covers(best, rows) and not _is_dated(best):
        return best
    found = [row for row in rows[:_MOST_ABOVE] if row is best or (row.is_comment and score(row))]
    # Of equals, the header is the last one above the numbers, or else the first.
    numbers = next((row.line for row in plain if any(map(meanings, row.cells))), 0)
    found.sort(key=lambda row: -row.line if row.line < numbers else row.line)
    return max(found, key=lambda row: (_covers(row, rows), merit(row)), default=best)


def header_by_place(rows: Sequence[Row]) -> tuple[Row, Row] | None:
    """The header among the text above the first row of numbers, and the last row of that text."""
    texts = _texts(rows)
    if not texts:
        return None
    plain = [k for k, row in enumerate(texts) if not row.is_comment]
    width = max((len(row.cells) for row in _below(texts[-1], rows)), default=0)

    def merit(row: Row) -> tuple[bool, ...]:
        cells = len(row.cells)
        has_time = bool(_times(row)) and not _is_dated(row)
        return cells >= width, has_time, cells == width, not row.is_comment

    # Plain text is a title if more follows, unless that gives the unit of its time.
    last = max(reversed(texts[plain[-1] if plain else 0 :]), key=merit)
    for k, row in reversed(list(enumerate(texts))):
        if len(row.cells) >= width and _has_units(row, texts[k + 1 :]):
            between = (each for each in _below(row, rows) if each.line < texts[-1].line)
            if all(each in texts for each in between):
                return row, texts[-1]
    return last, last


def rival_of(header: Row, rows: Sequence[Row]) -> Row | None:
    """The title above a header without a time, if it would take another column for the time."""
    above = [row for row in rows if row.line < header.line and not row.is_comment][-1:]
    for row in above:
        is_not_first = max(_times(row), default=0) > 0
        if len(row.cells) == len(header.cells) and is_not_first and not _times(header):
            return row
    return None


def _texts(rows: Sequence[Row]) -> list[Row]:
    texts = []
    for row in rows:
        is_number = [bool(meanings(cell)) for cell in row.cells if cell]
        if len(is_number) > 1 and is_number[0] and not row.is_comment:
            break
        if not any(is_number):
            texts.append(row)
    return texts[-_MOST_ABOVE:]


def _times(row: Row) -> list[int]:
    return matches(row.cells, "time") + matches(row.cells, "t", any_case=False)


def _is_dated(row: Row) -> bool:
    """A title such as `Time,12:00` is, and a header hardly ever."""
    return any(map(_DATE_OR_CLOCK.match, row.cells))


def _has_units(header: Row, lower: Sequence[Row]) -> bool:
    """Whether a unit of time stands below its time, before another row names a time."""
    for row in lower:
        cells = [row.cells[k] for k in _times(header) if k < len(row.cells)]
        if any(UNIT.fullmatch(cell) or _TIME_UNIT.fullmatch(cell) for cell in cells):
            return True
        if _times(row):
            break
    return False


def _below(header: Row, rows: Sequence[Row]) -> list[Row]:
    return [row for row in rows if row.line > header.line and not row.is_comment]


def _covers(header: Row, rows: Sequence[Row]) -> bool:
    """Whether it has a cell for each column of the first rows below it."""
    return all(len(row.cells) <= len(header.cells) for row in _below(header, rows[:1000]))
