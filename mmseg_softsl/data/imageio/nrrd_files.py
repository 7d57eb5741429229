"""NRRD files, and the segments that 3D Slicer lists in the header of a `.seg.nrrd`."""

from __future__ import annotations

import io
import re
from pathlib import Path

import numpy as np

from ..text import readings
from .stored import Segment, Stored, library, memory_map

_GEOMETRY = ('space', 'space dimension', 'space origin', 'space units')
_BY_AXIS = ('space directions', 'spacings', 'kinds', 'units')
_ELSEWHERE = {'data file', 'datafile', 'line skip', 'lineskip', 'byte skip', 'byteskip'}


def _segments(raw_header: bytes) -> tuple[Segment, ...]:
    """From the bytes, since pynrrd drops every letter that is not ASCII."""
    text = next(readings(raw_header), '')
    pattern = r'^Segment(\d+)_(Name|ID|Layer|LabelValue):=(.*)$'
    fields: dict[int, dict[str, str]] = {}
    for number, field, value in re.findall(pattern, text, re.MULTILINE):
        fields.setdefault(int(number), {})[field] = value.strip()
    return tuple(
        Segment(
            each.get('Name') or each.get('ID') or f'Segment_{number + 1}',
            int(each.get('Layer', number)),  # older files have a layer for each segment
            int(each['LabelValue']) if 'LabelValue' in each else None,
        )
        for number, each in sorted(fields.items())
    )


def _affine(header: dict, spatial: list[int]) -> np.ndarray | None:
    if 'space directions' not in header:
        return None
    directions = np.array([header['space directions'][n] for n in spatial], float)
    affine, size = np.eye(4), directions.shape[1]
    affine[:size, : len(spatial)] = directions.T
    affine[:size, 3] = header.get('space origin', 0)
    space = header.get('space', 'RAS').upper()
    towards = [word[0] for word in space.split('-')] if '-' in space else space
    return np.diag([-1 if 'L' in towards else 1, -1 if 'P' in towards else 1, 1, 1]) @ affine


def open_nrrd(path: Path, key: str | None, labels: bool) -> Stored:
    nrrd = library('nrrd', 'pynrrd')
    with path.open('rb') as file:
        header, offset = nrrd.read_header(file), file.tell()
        file.seek(0)
        segments = _segments(file.read(offset)) if labels else ()
    shape = tuple(map(int, header['sizes']))
    kinds = header.get('kinds', ['domain'] * len(shape))
    steps = header.get('space directions', [0] * len(shape))
    spatial = [
        n
        for n, (kind, step) in enumerate(zip(kinds, steps))
        if kind in ('domain', 'space', 'time', '???', 'none')
        if step is not None and not np.isnan(step).any()
    ]
    letters = dict(zip(spatial, 'YXZ' if len(spatial) <= 3 else 'Q' * len(spatial)))

    def encode(mask: np.ndarray) -> bytes:
        fields = {name: header[name] for name in _GEOMETRY if name in header}
        for name in set(_BY_AXIS) & set(header):
            fields[name] = [header[name][n] for n in spatial]
        content = io.BytesIO()
        nrrd.write(content, mask[..., None] if mask.ndim < len(spatial) else mask, fields)
        return content.getvalue()

    axes = ''.join(letters.get(n, 'C') for n in range(len(shape)))
    affine = _affine(header, spatial[:3])
    spacing = header.get('spacings', ())
    if affine is not None:
        spacing = [np.linalg.norm(step) if n in spatial else None for n, step in enumerate(steps)]
    mapped = None
    if header['encoding'] == 'raw' and not _ELSEWHERE & set(header):
        one_value = {**header, 'dimension': 1, 'sizes': np.array([1])}
        dtype = nrrd.read_data(one_value, io.BytesIO(bytes(8))).dtype
        mapped = memory_map(path, dtype, offset, shape, 'F')

    def load() -> np.ndarray:
        return nrrd.read(str(path))[0]

    return Stored(
        shape, axes, load, encode, affine, mapped=mapped, spacing=spacing, segments=segments
    )
