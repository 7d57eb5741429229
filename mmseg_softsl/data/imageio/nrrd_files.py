"""NRRD files, and the segments that 3D Slicer lists in the header of a `.seg.nrrd`."""

from __future__ import annotations

import io
import re
from pathlib import Path

import numpy as np

from ..text import readings
from .stored import Legend, Segment, Stored, library, memory_map, millimetres_in

_GEOMETRY = ('space', 'space dimension', 'space origin', 'space units')
_BY_AXIS = ('space directions', 'spacings', 'kinds', 'units')
_ELSEWHERE = {'data file', 'datafile', 'line skip', 'lineskip', 'byte skip', 'byteskip'}
# The field that marks a mask of ours. Its values are class numbers, of which 0 is one, so its
# segments are only there for 3D Slicer to show. Slicer drops the field when it saves the file.
_CLASSES = 'softsl_classes:='
# By the initials of a space. ITK reads any other space, or none, as left, posterior, superior.
_TO_RAS = {'RAS': (1, 1, 1, 1), 'LAS': (-1, 1, 1, 1)}


def _segments(raw_header: bytes) -> tuple[Segment, ...]:
    """From the bytes, since pynrrd drops every letter that is not ASCII."""
    text = next(readings(raw_header), '')
    if f'\n{_CLASSES}' in text:
        return ()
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
    directions = np.array([header['space directions'][n] for n in spatial], float)[:, :3]
    affine, size = np.eye(4), directions.shape[1]
    affine[:size, : len(spatial)] = directions.T
    affine[:size, 3] = header.get('space origin', np.zeros(size))[:size]
    space = header.get('space', '').upper()
    initials = ''.join(word[:1] for word in space.split('-')) if '-' in space else space
    return np.diag(_TO_RAS.get(initials[:3], (-1, -1, 1, 1))) @ affine


def encode_nrrd(mask: np.ndarray, fields: dict, legend: Legend | None) -> bytes:
    """With the classes as segments, which 3D Slicer shows if it loads it as a segmentation."""
    content = io.BytesIO()
    library('nrrd', 'pynrrd').write(content, mask, fields)
    if not (legend and legend.entries):
        return content.getvalue()
    lines = [_CLASSES + legend.as_json()]
    for n, entry in enumerate(entry for entry in legend.entries if entry.value):  # 0 is empty
        segment = dict(
            ID=f'Segment_{entry.value}',
            Name=' '.join(entry.name.split()),
            Color=' '.join(f'{level / 255:.6g}' for level in entry.colour),
            LabelValue=entry.value,
            Layer=0,
            Extent=' '.join(f'0 {length - 1}' for length in (*mask.shape, 1)[:3]),
        )
        lines += [f'Segment{n}_{field}:={value}' for field, value in segment.items()]
    added = ''.join(f'\n{line}' for line in lines).replace('\\', '\\\\').encode(errors='replace')
    return content.getvalue().replace(b'\n\n', added + b'\n\n', 1)  # a blank line ends the header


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

    def encode(mask: np.ndarray, legend: Legend | None = None) -> bytes:
        kept = range(len(shape)) if mask.ndim == len(shape) else spatial
        fields = {name: header[name] for name in _GEOMETRY if name in header}
        for name in set(_BY_AXIS) & set(header):
            fields[name] = [header[name][n] for n in kept]
        return encode_nrrd(mask[..., None] if mask.ndim < len(kept) else mask, fields, legend)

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

    units = header.get('space units') or [
        header.get('units', [''] * len(shape))[n] for n in spatial
    ]
    return Stored(
        shape,
        axes,
        load,
        encode,
        affine,
        mapped=mapped,
        spacing=spacing,
        segments=segments,
        millimetres=millimetres_in(next(iter(units), '') or 'mm'),
    )
