"""`points.csv`: where the points lie, what each weighs, and the answers so far."""

from __future__ import annotations

import csv
import io
import math
import os
from functools import lru_cache
from pathlib import Path, PurePosixPath
from typing import Callable, NamedTuple, Sequence

from ..conventions import UNLABELLED
from ..errors import ErrorKind, Message, ScribbleError, counted, first_few, reading
from ..formats.points import columns
from ..formats.table import parse_table
from ..names import find_class, plain
from ..outputs import fingerprint
from ..text import readings

NAME = 'points.csv'
CANNOT_TELL = '?'
MOST_POINTS = 100_000
_MOST_BYTES = 2**25
_MOST_WEIGHT = 100  # ours are at most 2. A spreadsheet that takes 1.23456 for 123456 exceeds this
_MISPLACED = f'Correct {NAME}, which counts from 0, or restore the image that it was drawn from.'
_FORMULA = tuple('=+-@')

Row = dict  # cells by the name of their column


class Point(NamedTuple):
    image: Path
    slice: int | None  # None in a flat image
    x: int
    y: int
    weight: float
    label: int | None = None  # None until it is answered; UNLABELLED for "cannot tell"

    @property
    def key(self) -> str:
        """Tells it from other points, wherever its image's folder lies. Checkpoints store it."""
        return fingerprint(ascii((self.image.name, self.slice or 0, self.x, self.y)))[:12]


class PointTable(NamedTuple):
    path: Path
    rows: list[Row]  # as the file has them, with any columns that the user has added
    points: list[Point]

    def answered(self) -> list[Point]:
        """Those with a class. There must be some."""
        points = [point for point in self.points if point.label not in (None, UNLABELLED)]
        if not points:
            raise ScribbleError(
                'no point has a class yet. Answer them in index.html, and put the file that it '
                "saves in this one's place.",
                path=self.path,
            )
        return points


def by_image(points: Sequence[Point]) -> dict[Path, list[int]]:
    """The places in `points` of each image's own."""
    places: dict[Path, list[int]] = {}
    for place, point in enumerate(points):
        places.setdefault(point.image, []).append(place)
    return places


def check_slice(point: Point, slices: int) -> None:
    if (point.slice is None and slices > 1) or (point.slice or 0) >= slices:
        named = 'no slice' if point.slice is None else f'slice {point.slice}'
        fault = f'it has {counted(slices, "slice")}, and a point on it names {named}.'
        raise ScribbleError(f'{fault} {_MISPLACED}', path=point.image)


def check_inside(point: Point, size: Sequence[int]) -> None:
    """For its image's height and width, as the file stores it."""
    if point.y >= size[0] or point.x >= size[1]:
        fault = f'the point at x={point.x}, y={point.y} is outside its {size[1]}×{size[0]} pixels.'
        raise ScribbleError(f'{fault} {_MISPLACED}', path=point.image)


def class_cell(name: str) -> str:
    """No spreadsheet takes it for a formula."""
    return f"'{name}" if name.lstrip().startswith(_FORMULA) else name


def _as_text(name: str) -> str:
    return os.fsencode(name).decode('utf-8', 'backslashreplace')


def _path_cell(path: str) -> str:
    """No spreadsheet takes it for a formula, a number or a date."""
    safe = os.path.isabs(path) or path.startswith('..')
    safe = safe or (path[0].isalnum() and path.rpartition('.')[2][:1].isalpha() and '.' in path)
    return _as_text(path if safe else f'./{path}')


def row_of(point: Point, name: str, folder: str) -> Row:
    """For an image of this name in `folder`, which is given as seen from the table."""
    return {
        'image': _path_cell(name),
        'x': str(point.x),
        'y': str(point.y),
        **({} if point.slice is None else {'slice': str(point.slice)}),
        'weight': '1' if math.isclose(point.weight, 1) else f'{point.weight:#.6g}',
        'class': '',
        'folder': _path_cell(folder),
    }


def header_of(rows: Sequence[Row]) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row))


def as_csv(rows: Sequence[Row]) -> bytes:
    text = io.StringIO()
    writer = csv.DictWriter(text, header_of(rows))
    writer.writeheader()
    writer.writerows(rows)
    # Without the mark, Excel reads other letters in the local code page.
    return text.getvalue().encode('utf-8' if text.getvalue().isascii() else 'utf-8-sig')


def _with_our_names(records: list[Row]) -> list[Row]:
    """The columns that we read get the names that we write."""
    if not records:
        raise ScribbleError('it lists no points. Draw some with `softsl points`.')
    names = {name: plain(name) for name in records[0] if plain(name) in ('weight', 'folder')}
    names.update({name: role for role, name in columns(records[0]).items()})
    names = {name: 'class' if role == 'label' else role for name, role in names.items()}
    for needed in 'image', 'class', 'weight':
        if needed not in names.values():
            even = ' Points that were drawn evenly all weigh 1.' * (needed == 'weight')
            raise ScribbleError(f'it has no column {needed!r}. Put that back.{even}')
    return [{names.get(name, name): cell for name, cell in row.items()} for row in records]


def _number(row: Row, column: str) -> float:
    try:
        return float(plain(row[column]).replace(',', '.'))
    except ValueError:
        return math.nan


def _index(row: Row, column: str) -> int:
    number = _number(row, column)
    if not (number >= 0 and number.is_integer()):
        raise ScribbleError(f'has {column}={row[column]!r}. Make that a whole number from 0.')
    return int(number)


def _weight(row: Row) -> float:
    weight = _number(row, 'weight')
    if not 0 < weight < _MOST_WEIGHT:
        raise ScribbleError(
            f'has weight={row["weight"]!r}, and weights lie between 0 and {_MOST_WEIGHT}. If a '
            'spreadsheet has changed them, open the first file again with that column as text.'
        )
    return weight


def _label(cell: str, classes: Sequence[str]) -> int | None:
    for name in cell, cell[1:] if cell.startswith("'") else cell:
        found = find_class(name, classes)
        if found is not None:
            return found
    word = plain(cell)
    if word in ('', 'nan'):  # as pandas writes an empty cell
        return None
    if word in (CANNOT_TELL, 'cannot tell'):
        return UNLABELLED
    numbers = {form: n for n in range(len(classes)) for form in (f'{n}', f'{n}.0')}
    # Among classes that are named by numbers, another number is more likely a slip.
    if word in numbers and all(
        name == str(n) or not name.isdigit() for n, name in enumerate(classes)
    ):
        return numbers[word]
    raise ScribbleError(
        f'has the class {cell!r}, and the classes are {first_few(classes, 30)}. Write one of '
        f'those, or {CANNOT_TELL} for "cannot tell".'
    )


def _spelt_within(folder: Path, relative: str) -> Path | None:
    """The file or folder, also in another letter case or with the slashes of Windows."""
    if os.path.exists(folder / relative):
        return folder / relative
    for spelling in relative, relative.replace('\\', '/'):
        path = folder
        for part in PurePosixPath(spelling).parts:
            names = [part] if os.path.exists(path / part) else []
            if not names and os.path.isdir(path):
                names = [name for name in os.listdir(path) if plain(_as_text(name)) == plain(part)]
            if len(names) != 1:
                break
            path /= names[0]
        else:
            return path
    return None


def _image_finder(table: Path, folders: Sequence[Path]) -> Callable[[str, str], Path]:
    here = table.resolve().parent

    @lru_cache(maxsize=None)
    def find(folder: str, name: str) -> Path:
        roots: list = list(folders)
        if folder:
            # A table that was moved or downloaded still finds its images from a folder around it.
            below = folder.replace('\\', '/').rpartition('../')[2]
            around = (_spelt_within(each, below) for each in (*here.parents, Path.cwd()))
            roots = [_spelt_within(here, folder) or next(filter(None, around), None)]
            if roots == [None]:
                raise ScribbleError(
                    f'lies in the folder {folder}, which is not there as seen from this file. '
                    "Correct the column 'folder', or empty it for the training images."
                )
        for root in roots if name else ():
            found = _spelt_within(root, name)
            if found:
                return Path(os.path.abspath(found))
        places = first_few(roots) or 'any folder'
        raise ScribbleError(f'names the image {name!r}, which is not in {places}. Correct it.')

    return find


def _parse(text: str, path: Path, classes: Sequence[str], folders: Sequence[Path]) -> PointTable:
    rows, points = _with_our_names(parse_table(text)), []
    if len(rows) > MOST_POINTS:
        fault = f'it is past the limit of {MOST_POINTS:,} points. Keep its first rows.'
        raise ScribbleError(fault, kind=ErrorKind.TOO_LARGE)
    find = _image_finder(path, folders)
    label_of = lru_cache(maxsize=None)(lambda cell: _label(cell, classes))
    for number, row in enumerate(rows, 1):
        try:
            image = find(row.get('folder', ''), row['image'])
            index = _index(row, 'slice') if row.get('slice') else None
            x, y = _index(row, 'x'), _index(row, 'y')
            points.append(Point(image, index, x, y, _weight(row), label_of(row['class'])))
        except ScribbleError as error:
            raise ScribbleError(f'point {number} ', error.message) from None
    return PointTable(path, rows, points)


def read_points(
    place: str | os.PathLike, classes: Sequence[str], folders: Sequence[Path] = ()
) -> PointTable:
    """From a table, or from the folder that holds it.

    Args:
        folders: Where the images are of those rows that name no folder.
    """
    path = Path(place, NAME) if os.path.isdir(place) else Path(place)
    if not path.is_file():
        fault = 'there is no such file. Check the path, or draw points with `softsl points`.'
        raise FileNotFoundError(Message(fault, path=path))
    with reading(path):
        if path.stat().st_size > _MOST_BYTES:
            fault = f'it is past the limit of {_MOST_BYTES >> 20} MiB. Keep its first rows.'
            raise ScribbleError(fault, kind=ErrorKind.TOO_LARGE)
        # Of several code pages, the right one is that under which the names match.
        errors = []
        for text in readings(path.read_bytes()):
            try:
                return _parse(text, path, list(map(str, classes)), folders)
            except ScribbleError as error:
                errors.append(error)
        raise errors[0] if errors else ScribbleError('it is not text. Save it as CSV in UTF-8.')
