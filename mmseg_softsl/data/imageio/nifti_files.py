"""NIfTI files.

A header may state two positions: the qform, meant for the scanner's coordinates, and the sform,
meant for those of an atlas or another scan. The standard leaves the choice to the reader. nibabel
and FSL take the sform, as we do; ITK, and so 3D Slicer and ITK-SNAP, often take the qform.
"""

from __future__ import annotations

import gzip
from pathlib import Path
from typing import Any

import numpy as np

from .stored import Legend, Scale, Stored, library, memory_map

_MILLIMETRES = {1: 1000.0, 3: 0.001}  # by the code of its unit: metres, micrometres


def _affines(header: Any, millimetres: float) -> list[np.ndarray]:
    """Each way in which tools place it, with ours first. Many tools ignore the unit."""
    forms = [header.get_sform()] if header['sform_code'] else []
    if header['qform_code']:
        try:
            forms.append(header.get_qform())
        except ValueError:  # its quaternion is no rotation
            if not forms:
                raise
    scales = dict.fromkeys([millimetres, 1.0])
    return [np.diag([scale] * 3 + [1]) @ form for scale in scales for form in forms]


def _notes(affines: list[np.ndarray]) -> tuple[str, ...]:
    orientations = [library('nibabel', 'nibabel').aff2axcodes(each) for each in affines[:2]]
    if len(set(orientations)) < 2:
        return ()
    sform, qform = (''.join(map(str, each)) for each in orientations)
    return (
        f'its sform says that it is stored {sform}, and its qform {qform}, so viewers differ on '
        'which way it lies. The sform is taken.',
    )


def open_nifti(path: Path, key: str | None, labels: bool) -> Stored:
    nibabel = library('nibabel', 'nibabel')
    image = nibabel.load(path, mmap=False)
    header, data, colours = image.header, image.dataobj, image.get_data_dtype().names or ()
    compressed = path.suffix.lower() == '.gz'
    bands = int(np.prod(image.shape[3:])) * (len(colours) or 1)
    shape, axes = image.shape[:3], 'YXZ'[: len(image.shape)]
    if bands > 1:
        shape, axes = (*shape, bands), axes + 'C'

    def load() -> np.ndarray:
        values = data.get_unscaled()
        return (np.stack([values[c] for c in colours], -1) if colours else values).reshape(shape)

    def encode(mask: np.ndarray, legend: Legend | None = None) -> bytes:
        saved = type(image)(mask, None, header)  # without an affine, both forms stay as they are
        saved.set_data_dtype(mask.dtype)
        saved.header['cal_min'] = saved.header['cal_max'] = 0  # the image's display range
        saved.header.set_intent('label')
        if legend and legend.entries:
            comment = nibabel.nifti1.Nifti1Extension('comment', legend.as_json().encode())
            saved.header.extensions.append(comment)
        content = saved.to_bytes()
        return gzip.compress(content, 6, mtime=0) if compressed else content

    unit = _MILLIMETRES.get(int(header['xyzt_units']) & 7, 1.0)
    affines, in_place = _affines(header, unit), not (compressed or colours)
    return Stored(
        shape,
        axes,
        load,
        encode,
        affines[0] if affines else None,
        scale=None if (data.slope, data.inter) == (1, 0) else Scale(data.slope, data.inter),
        mapped=memory_map(path, data.dtype, data.offset, data.shape, 'F') if in_place else None,
        spacing=[unit * float(step) for step in header.get_zooms()[:3]],
        notes=_notes(affines),
        millimetres=1.0,
        other_affines=tuple(affines[1:]),
    )
