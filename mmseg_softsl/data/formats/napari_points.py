"""The CSV of a napari points layer: `index`, `axis-0`, `axis-1`, and then its features."""

from __future__ import annotations

import re
from typing import Any, Iterable

from . import points


def axes(header: Iterable[str]) -> list[str]:
    """The columns of coordinates, of which the last two are y and x."""
    found = sorted(
        (name for name in header if re.fullmatch(r'(?i)axis[-_ ]\d', name)), key=str.lower
    )
    return found if len(found) > 1 else []


def recognise(records: Any) -> bool:
    return bool(records and axes(records[0]))


def images(records: list[dict]) -> list[tuple[str, list[dict]]]:
    *slices, y, x = axes(records[0])
    features = points.columns(records[0])
    renamed = [
        {
            **{role: record[features[role]] for role in ('label', 'image') if role in features},
            'x': record[x],
            'y': record[y],
            'slice': [round(float(record[name].replace(',', '.'))) for name in slices],
        }
        for record in records
    ]
    return [(name, points.from_centres(listed)) for name, listed in points.images(renamed)]
