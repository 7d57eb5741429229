"""CSV files as people and spreadsheets save them, as a list of rows by column name."""

from __future__ import annotations

import csv
import io
import re
from typing import NamedTuple

from ..errors import ScribbleError
from . import fiji_points, napari_points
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
    rest = [row[width:] for _, row in rows]
    if len(rows) > 1 and len(header) > width and rest == [[str(n + 1)] for n in range(len(rows))]:
        width += 1  # Fiji's row numbers, which have no name, were moved to the end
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


def _has_commas(records: list[dict[str, str]], names: list[str]) -> bool:
    return any(',' in record[name] for record in records for name in names)


def _axes(header: list[str]) -> list[str]:
    return [columns(header)[axis] for axis in 'xy'] if has_coordinates(header) else []


def parse_table(text: str) -> list[dict[str, str]]:
    """The header is the first row that names coordinates; a title may stand above it."""
    for separator in _SEPARATORS:
        for _, header in _rows(text[:8192], separator)[:_MOST_TITLE_ROWS]:
            axes = napari_points.axes(header) or _axes(header)
            if axes:
                rows = _rows(text, separator)
                first = [row.cells for row in rows].index(header) + 1
                records = _records(header, rows[first:])
                by_tool = napari_points.recognise(records) or fiji_points.recognise(records)
                if by_tool and separator in ',\t' and not _has_commas(records, axes):
                    return records  # as the tool wrote it, so 4.500 holds no thousands
                return _with_decimal_points(records, axes)
    raise ScribbleError(
        'it is no table of points: no header names the columns x and y. Begin it with a line that '
        'names its columns in their order, such as image,x,y,class.'
    )
