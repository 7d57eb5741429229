"""MetaImage files: `.mha`, or `.mhd` with its data in another file."""

from __future__ import annotations

import tempfile
from pathlib import Path

import numpy as np

from ..errors import ScribbleError
from .itk import LPS_TO_RAS, dtype_of, lps_affine, read_header, read_values, simple_itk
from .stored import Legend, Stored, memory_map

_IO = 'MetaImageIO'


def _fields(path: Path) -> tuple[dict[str, str], int]:
    """The header and its length, for what ITK does not tell: where and how the data lies."""
    fields = {}
    with path.open('rb') as file:
        for line in iter(lambda: file.readline(2**16), b''):
            name, _, value = line.decode('utf-8-sig', 'surrogateescape').partition('=')
            fields[name.strip()] = value.strip()
            if 'ElementDataFile' in fields:  # always the last
                break
        return fields, file.tell()


def open_metaimage(path: Path, key: str | None, labels: bool) -> Stored:
    fields, offset = _fields(path)
    if not all(fields.get(name, '')[:1].isdigit() for name in ('NDims', 'DimSize')):
        raise ScribbleError(  # ITK would give no reason
            'its header lacks lines such as `NDims = 3` and `DimSize = 9 9 9`. Copy or export it '
            'again. If you edited it, save it as UTF-8, with no quotes around the values.'
        )
    header = read_header(path, _IO)
    size, components = header.GetSize(), header.GetNumberOfComponents()
    bands = int(np.prod(size[3:])) * components
    shape, axes = size[:3], 'YXZ'[: len(size)]
    if bands > 1:
        shape, axes = (*shape, bands), axes + 'C'
    affine, count = lps_affine(header), min(len(size), 3)

    def is_set(*names: str) -> bool:
        return any(fields.get(name, '').startswith(('T', 't', '1')) for name in names)

    data, name = path, fields.get('ElementDataFile', '')
    if name.upper() != 'LOCAL':
        data, offset = path.parent / name, 0
    if not (data.is_file() or name.startswith('LIST') or '%' in name):  # or a file for each slice
        raise ScribbleError(
            f'its data, {name!r}, is missing. Put that file beside it, or correct the name in its '
            'line ElementDataFile.'
        )
    mapped = None
    if data.is_file() and is_set('CompressedData'):
        # ITK would fill the rest with whatever its memory held.
        if data.stat().st_size - offset < int(fields.get('CompressedDataSize', 0)):
            raise ScribbleError('it is truncated. Copy or export it again.', path=data)
    elif data.is_file() and is_set('BinaryData') and 'HeaderSize' not in fields and components == 1:
        order: str = '>' if is_set('BinaryDataByteOrderMSB', 'ElementByteOrderMSB') else '<'
        mapped = memory_map(data, np.dtype(order + dtype_of(header).str[1:]), offset, size, 'F')

    def encode(mask: np.ndarray, legend: Legend | None = None) -> bytes:
        if mask.ndim > count:
            raise ScribbleError('a mask with time points needs another format. Save it as NIfTI.')
        sitk, steps = simple_itk(), header.GetSpacing()[:count]
        image = sitk.GetImageFromArray((mask[..., None] if mask.ndim < count else mask).T, False)
        image.SetSpacing(steps)
        image.SetOrigin(affine[:count, 3].tolist())
        image.SetDirection((affine[:count, :count] / steps).ravel().tolist())
        with tempfile.TemporaryDirectory() as folder:  # ITK writes only to files
            sitk.WriteImage(image, f'{folder}/mask.mha', True)
            return Path(folder, 'mask.mha').read_bytes()

    return Stored(
        shape,
        axes,
        lambda: read_values(path, _IO),
        encode,
        LPS_TO_RAS @ affine,
        mapped=mapped,
        spacing=header.GetSpacing()[:3],
        data_files=(data,) if data != path and data.is_file() else (),
        mask_suffix='.mha',
        millimetres=1.0,
    )
