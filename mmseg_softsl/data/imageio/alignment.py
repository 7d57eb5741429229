"""Whether labels fit their image, and where on it those lie that have a grid of their own."""

from __future__ import annotations

import itertools
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import Message, Option, ScribbleError, counted, join
from .dicom_files import DICOM_SUFFIXES
from .stored import Stored
from .suffixes import format_of, suffix_of
from .tiff_files import TIFF_SUFFIXES
from .volumes import Volume, header_of, open_volume, same_place

SLICER_SUFFIX = '.seg.nrrd'
# As ITK writes them; nibabel's users differ.
_COLUMNS_FIRST = ('.nii', '.nii.gz', '.nrrd', '.mha', '.mhd')
_NO_DEPTH = 0, 0, 1, 0  # the third row of a 2-D file's affine
_SWAP = str.maketrans('XY', 'YX')
# Resamplers fill with 0 unless they are told otherwise, and 0 is often a class.
_RESAMPLE = (
    "Resample the labels to the image's grid, by nearest neighbour and with their unlabelled value "
    'as the fill'
)


class Placement(NamedTuple):
    """Labels on a box of their image's voxels. The triples are for slices, rows and columns."""

    labels: Volume  # with the image's axes
    start: tuple[int, ...]
    flipped: tuple[bool, ...]
    shape: tuple[int, ...]  # the image's

    def slice_at(self, index: int) -> int | None:
        """The labels' own slice that lies on this one of the image, if any does."""
        own, count = index - self.start[0], self.labels.slices
        if not 0 <= own < count:
            return None
        return count - 1 - own if self.flipped[0] else own

    def paste(self, part: np.ndarray, canvas: np.ndarray) -> None:
        (top, left), (height, width) = self.start[1:], part.shape
        part = part[:: -1 if self.flipped[1] else 1, :: -1 if self.flipped[2] else 1]
        canvas[top : top + height, left : left + width] = part


def is_placed_by_position(image: Path, labels: Volume) -> bool:
    """Slicer may crop a segmentation, and each converter of DICOM orders the voxels as it likes."""
    from_slicer = labels.stored.segments or labels.path.name.lower().endswith(SLICER_SUFFIX)
    placed = from_slicer or format_of(image) in DICOM_SUFFIXES
    return bool(placed and labels.stored.affine is not None)


def _lengths(volume: Volume) -> list[int]:
    return [*(volume.stored.shape[n] for n in volume.voxel_axes), 1][:3]


@lru_cache(maxsize=4096)
def placement(image: Volume, labels: Volume) -> Placement | None:
    """None unless the labels are placed by position, and their voxels are some of the image's."""
    letters = ''.join(image.voxel_axes.values()).ljust(3, 'Z')
    ours, theirs = labels.stored.affine, image.stored.affine
    if ours is None or theirs is None or sorted(letters) != ['X', 'Y', 'Z']:
        return None
    if not is_placed_by_position(image.path, labels) or image.time_points > 1:
        return None
    if _lengths(labels) == [1, 1, 1] and not labels.array().any():  # Slicer's empty segmentation
        return Placement(labels, (0, 0, 0), (False,) * 3, (image.slices, *image.size))

    if len(labels.voxel_axes) == len(image.voxel_axes) == 2 and np.array_equal(ours[2], _NO_DEPTH):
        ours = np.vstack(
            [ours[:2], theirs[2], ours[3]]
        )  # a 2-D file cannot state its slice's level
    affines = theirs, *image.stored.other_affines
    tried = (_placed(image, labels, letters, np.linalg.pinv(each) @ ours) for each in affines)
    found = set(filter(None, tried))
    if len(found) > 1:  # a tool keeps the voxel order of the image, as that tool places it
        found = {
            each for each in found if not any(each.flipped) and each.labels.axes == labels.axes
        }
        if len(found) != 1:
            raise ScribbleError(
                f'the sform and the qform of {image.path} differ, and put these labels on '
                'different voxels. Save the image with the form that your viewer showed as both.',
                path=labels.path,
            )
    return next(iter(found), None)


def _placed(image: Volume, labels: Volume, letters: str, to_image: np.ndarray) -> Placement | None:
    """`to_image` leads from the labels' indices to the image's, whose axes are `letters`."""
    shape, lengths = (image.slices, *image.size), _lengths(labels)
    corners = np.array([*itertools.product(*[(0, n - 1) for n in lengths], [1])]).T
    along = np.abs(to_image[:3, :3]).argmax(0)  # the image's axis for each of the labels'
    exact = np.zeros((3, 4))
    exact[along, range(3)] = np.sign(to_image[along, range(3)])
    exact[:, 3] = to_image[:3, 3].round()
    reached = exact @ corners
    whole = np.array_equal(np.ptp(reached, axis=1) + 1, _lengths(image))
    # Any origin lies within half a voxel of some voxel, so a part must come closer.
    on_grid = np.abs(to_image[:3] @ corners - reached).max() < (0.5 if whole else 0.1)
    inside = reached.min() >= 0 and (reached.max(1) < _lengths(image)).all()
    if not (len(set(along)) == 3 and on_grid and inside):
        return None

    axes = list(labels.axes.replace('C', 'L') if labels.layered else labels.axes)
    for n, axis in zip(labels.voxel_axes, along):
        axes[n] = letters[axis]
    if 'X' not in axes or 'Y' not in axes:
        return None
    order = [letters.index(letter) for letter in 'ZYX']
    return Placement(
        open_volume(labels.path, axes=''.join(axes), labels=True),
        tuple(int(reached[axis].min()) for axis in order),
        tuple(bool(exact[axis, :3].sum() < 0) for axis in order),
        shape,
    )


def shared_axes(stored: Stored, labels: Volume) -> str | None:
    """The axes that were given for the labels, if they hold for an image with this header too."""
    if not labels.axes_given or (stored.affine is None) != (labels.stored.affine is None):
        return None
    if stored.shape == labels.stored.shape and not labels.stored.segments:
        return labels.axes
    if stored.affine is None or stored.axes[: len(labels.voxel_axes)] not in ('YX', 'YXZ'):
        return None
    return ''.join(labels.voxel_axes.values()) + stored.axes[len(labels.voxel_axes) :]


def check_georeference(image: Path, labels: Path) -> None:
    """Refuse GeoTIFF labels that lie elsewhere than their image. A plain TIFF lies anywhere."""
    if not {suffix_of(image), suffix_of(labels)} <= set(TIFF_SUFFIXES):
        return
    try:
        stored = header_of(labels, labels=True)
        ours, theirs = stored.georeference, stored.georeference and header_of(image).georeference
    except ScribbleError:  # whatever reads its pixels says what is wrong with it
        return
    if ours is None or theirs is None:
        return
    if ours.epsg and theirs.epsg and ours.epsg != theirs.epsg:
        fault = (
            f'its coordinate system is EPSG:{ours.epsg}, but that of {image} is EPSG:{theirs.epsg}'
        )
    else:
        width, height = (stored.shape[stored.axes.index(axis)] for axis in 'XY')
        corners = np.array([*itertools.product((0, width), (0, height), [1])]).T
        shift = np.abs(np.linalg.solve(theirs.transform, ours.transform @ corners) - corners).max()
        if shift < 0.5:
            return
        fault = f'its georeference lies up to {shift:.4g} pixels from that of {image}'
    raise ScribbleError(
        f"{fault}. {_RESAMPLE}; if their pixels already match, save them with the image's "
        'georeference, or with none.',
        path=labels,
    )


def _axes_option(volume: Volume, axes: str) -> Option:
    if volume.labels:
        return Option('axes', axes.replace('C', 'L') if volume.layered else axes)
    return Option('axes', axes, owner='LoadImage')


def _if_planes(labels: Volume) -> Message:
    return Message(
        'If they are planes of one image, as napari saves one for each channel, merge them with ',
        Option('axes', labels.axes.replace('Z', 'L')),
        '.',
    )


def _check_flat(volume: Volume, flat: Path) -> None:
    if volume.slices > 1:
        cure = Message('If they are channels, set ', Option('pages', 'channels'), '.')
        raise ScribbleError(
            f'it holds {volume.slices} slices, but {flat} is one flat image. Give both as '
            'volumes. ',
            _if_planes(volume) if volume.labels else cure,
            path=volume.path,
        )
    if suffix_of(volume.path) in _COLUMNS_FIRST and not volume.axes_given:
        raise ScribbleError(
            f'tools differ on how this format lies against a picture such as {flat}. Save both in '
            'one format. Or if ITK or a viewer wrote it, set ',
            _axes_option(volume, volume.axes.translate(_SWAP)),
            "; if nibabel or pynrrd wrote it from the picture's array, ",
            _axes_option(volume, volume.axes),
            '.',
            path=volume.path,
        )


def _spatial_axes(volume: Volume) -> str:
    spatial = 'ZYX' if volume.slices > 1 else 'YX'
    return ''.join(axis for axis in volume.axes if axis in spatial)


def _axes_that_fit(volume: Volume, other: Volume) -> list[Option]:
    """The meanings of its axes under which it would have the other's shape."""
    wanted = dict(zip('ZYX', (other.slices, *other.size)), C=volume.bands)
    return [
        _axes_option(volume, ''.join(axes))
        for axes in dict.fromkeys(itertools.permutations(volume.axes))
        if volume.stored.shape == tuple(map(wanted.get, axes))
        if 'Z' in axes or other.slices == 1
        if len(set(axes)) == len(axes)
    ]


def _cure_for_shape(image: Volume, labels: Volume) -> Message:
    if image.size == labels.size and image.slices == 1:
        if image.bands != labels.slices:
            return _if_planes(labels)
        return Message(
            _if_planes(labels),
            f" Only if the image's {image.bands} channels are really slices, set ",
            Option('pages', 'slices'),
            '.',
        )
    if image.size == labels.size and labels.slices == image.bands == 1:
        option = Option('pages', 'channels')
        return Message(f"{_RESAMPLE}. Or if the image's slices are channels, set ", option, '.')
    # Slices are usually fewer than rows, so the file that has more is the likelier to be misread.
    suspects = sorted([(image, labels), (labels, image)], key=lambda pair: -pair[0].slices)
    for volume, other in suspects:
        fits = _axes_that_fit(volume, other) if volume.stored.affine is None else []
        if fits:
            cure = f'If the axes of {volume.path} lie in another order, set '
            return Message(cure, join(' or ', fits), '.')
    return Message(f'{_RESAMPLE}.')


def _lost_its_place(labels: Volume) -> bool:
    """Whether its axes were named, and its header has lost all but the size of its voxels."""
    affine = labels.stored.affine
    return (
        labels.axes_given and affine is not None and np.allclose(affine, np.diag(affine.diagonal()))
    )


def _vouched_for(unplaced: list[Volume]) -> bool:
    """Of two with one stored shape, the second may just have missed the axes of the first."""
    alike = len({volume.stored.shape for volume in unplaced}) == 1
    return unplaced[-1].axes_given or (unplaced[0].axes_given and not alike)


def check_pair(image: Volume | Path, labels: Volume | Path) -> None:
    """Refuse labels that differ from their image in shape or position. A path is a flat file."""
    check_georeference(*(each if isinstance(each, Path) else each.path for each in (image, labels)))
    if isinstance(image, Path) or isinstance(labels, Path):
        for volume, flat in (image, labels), (labels, image):
            if isinstance(volume, Volume) and isinstance(flat, Path):
                _check_flat(volume, flat)
        return
    if placement(image, labels):
        return
    pair = image, labels
    sizes = [f'{counted(v.slices, "slice")} of {v.size[1]}×{v.size[0]}' for v in pair]
    if sizes[0] != sizes[1]:
        raise ScribbleError(
            f'it holds {sizes[1]}, but {image.path} holds {sizes[0]}. ',
            _cure_for_shape(image, labels),
            path=labels.path,
        )
    unplaced = [v for v in pair if v.stored.affine is None]
    orders = set(map(_spatial_axes, pair))
    if not unplaced:
        if len(orders) > 1 or not (same_place(image, labels) or _lost_its_place(labels)):
            raise ScribbleError(
                f'its orientation, spacing or origin is not that of {image.path}. {_RESAMPLE}; if '
                'their voxels already match, save them with its affine.',
                path=labels.path,
            )
    elif (len(unplaced) == 1 or len(orders) > 1) and not _vouched_for(unplaced):
        vague, other = (image, labels) if unplaced[-1] is image else (labels, image)
        raise ScribbleError(
            f'it and {image.path} do not both state an orientation, so one may be turned. Save '
            f'both in one format. Or name the axes of {vague.path.name} with ',
            join(' or ', _axes_that_fit(vague, other)) or _axes_option(vague, vague.axes),
            ', and look at the result with `softsl check --pictures`.',
            path=labels.path,
        )
