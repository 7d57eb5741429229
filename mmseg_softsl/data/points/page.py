"""`index.html`: the page on which points are answered. It holds its own pictures."""

from __future__ import annotations

import base64
import json
from pathlib import Path
from typing import Any, Callable, Sequence

import cv2
import numpy as np

from ..outputs import fingerprint
from ..pictures import displayable
from .table import CANNOT_TELL, Point, PointTable, class_cell, header_of

NAME = 'index.html'
_TEMPLATE = Path(__file__).with_name('page.html')
_MARK = b'<meta name="generator" content="softsl points">'
_REACH = 64  # of a close-up, from its point
_CONTEXT, _CONTEXT_SHOWN = 2048, 640  # the most pixels on a side: in the image, and in the page


def is_page(path: Path) -> bool:
    """Whether we wrote it."""
    with path.open('rb') as file:
        return _MARK in file.read(1024)


def _context(pixel: int, length: int) -> tuple[int, int]:
    """Along one axis. It starts on a grid, so that points share their contexts."""
    grid = _CONTEXT // 4
    start = max(min(round(pixel / grid) * grid - _CONTEXT // 2, length - _CONTEXT), 0)
    return start, min(start + _CONTEXT, length)


class Page:
    """Takes the pictures of one slice after another."""

    def __init__(self) -> None:
        self._pictures: list[dict] = []
        self._views: dict[Point, list[int]] = {}  # the places of its context and its close-up

    def _add_picture(self, rgb: np.ndarray, left: int, top: int, suffix: str) -> int:
        height, width = rgb.shape[:2]
        factor = _CONTEXT_SHOWN / max(height, width)
        if factor < 1:
            size = max(round(width * factor), 1), max(round(height * factor), 1)
            rgb = cv2.resize(rgb, size, interpolation=cv2.INTER_AREA)
        quality = [cv2.IMWRITE_JPEG_QUALITY, 85] if suffix == 'jpeg' else []
        encoded = base64.b64encode(cv2.imencode(f'.{suffix}', rgb[..., ::-1], quality)[1]).decode()
        url = f'data:image/{suffix};base64,{encoded}'
        self._pictures.append(dict(url=url, box=[left, top, width, height]))
        return len(self._pictures) - 1

    def add(
        self, points: Sequence[Point], size: Sequence[int], part: Callable[[Any], np.ndarray]
    ) -> None:
        """The points of one slice. `part` gives h×w×C of it as loaded, for rows and columns."""
        by_context: dict[tuple, list[Point]] = {}
        for point in points:
            by_context.setdefault(tuple(map(_context, (point.y, point.x), size)), []).append(point)
        for ((top, bottom), (left, right)), own in by_context.items():
            shown = displayable(np.atleast_3d(part(np.s_[top:bottom, left:right])))
            context = self._add_picture(shown, left, top, 'jpeg')
            for point in own:
                x, y = point.x - left, point.y - top
                x0, y0 = max(x - _REACH, 0), max(y - _REACH, 0)
                close = shown[y0 : y + _REACH + 1, x0 : x + _REACH + 1]
                self._views[point] = [context, self._add_picture(close, left + x0, top + y0, 'png')]

    def html(self, table: PointTable, classes: Sequence[str]) -> bytes:
        """It asks for the points that have been added, and saves the whole table."""
        header = header_of(table.rows)
        content = dict(
            # The browser keeps answers under this name, which more points do not change.
            name=fingerprint((str(table.points[0].image.parent), list(classes)))[:12],
            classes=[dict(name=name, cell=class_cell(name)) for name in classes],
            cannotTell=CANNOT_TELL,
            header=header,
            rows=[[row.get(name, '') for name in header] for row in table.rows],
            points=[
                dict(row=row, key=point.key, x=point.x, y=point.y, views=self._views[point])
                for row, point in enumerate(table.points)
                if point in self._views
            ],
            pictures=self._pictures,
        )
        text = json.dumps(content).replace('<', '\\u003c')  # so that no name can end the script
        return _TEMPLATE.read_text(encoding='utf-8').replace('"CONTENT"', text).encode()
