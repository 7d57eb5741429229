"""CSV files as people and spreadsheets save them, as a list of rows by column name."""

from __future__ import annotations

import csv
import io
import re
from typing import NamedTuple

from ..errors import ScribbleError
from .points import columns, has_coordinates

_SEPARATORS = ',;\t|'
_MOST_TITLE_ROWS = 20


class _Row(NamedTuple):
    line: int
    cells: list[str]


def _rows(text: str, separator: str) -> list[_Row]:
    """Those that hold something."""
    lines = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    try:
        rows = [_Row(lines.line_num, [cell.strip() for cell in row]) for row in lines]
    except csv.Error as error:
        raise ScribbleError(f'it is not CSV ({error}). Save it again.') from None
    return [row for row in rows if any(row.cells) and not row.cells[0].startswith('# ')]


def _records(header: list[str], rows: list[_Row]) -> list[dict[str, str]]:
    width = max(place for place, name in enumerate(header) if name) + 1
    for line, row in rows:
        if any(row[width:]):
            raise ScribbleError(
                f'line {line} has more cells than the header. Quote a cell that holds the '
                'separator, and write decimals with a point.'
            )
    names = [name for name in header if name]
    if len(set(names)) < len(names):
        raise ScribbleError(f'two of its columns, {names}, have one name. Rename one.')
    return [dict(zip(header, row + [''] * width)) for _, row in rows if row != header]


def _with_decimal_points(records: list[dict[str, str]], names: list[str]) -> list[dict[str, str]]:
    """In 1,234 and 1.234 the mark may be for thousands. Only the other numbers can tell."""
    cells = [record[name] for record in records for name in names]
    marked = [cell for cell in cells if ',' in cell or '.' in cell]
    grouped = all(re.fullmatch(r'-?[1-9]\d?[.,]\d{3}', cell) for cell in marked)
    if marked and (grouped or {',', '.'} <= set(''.join(marked))):
        raise ScribbleError(
            f'the mark in {max(marked, key=len)!r} may be for decimals or for thousands. Write '
            'thousands with no mark, and decimals with a point and two digits.'
        )
    return [{**r, **{name: r[name].replace(',', '.') for name in names}} for r in records]


def parse_table(text: str) -> list[dict[str, str]]:
    """The header is the first row that names coordinates; a title may stand above it."""
    for separator in _SEPARATORS:
        for _, header in _rows(text[:8192], separator)[:_MOST_TITLE_ROWS]:
            if has_coordinates(header):
                rows = _rows(text, separator)
                first = [row.cells for row in rows].index(header) + 1
                found = columns(header)
                return _with_decimal_points(
                    _records(header, rows[first:]), [found[a] for a in 'xy']
                )
    raise ScribbleError(
        'it is no table of points: no header names the columns x and y. Begin it with the line '
        'image,x,y,class.'
    )
