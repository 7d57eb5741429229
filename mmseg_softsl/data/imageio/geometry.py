"""What any image's file says about its place: pixel size, orientation, map, and footprint."""

from __future__ import annotations

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .axes import upright
from .georeference import from_sidecars, pixel_size, to_stored_pixels
from .images import is_opacity, picture_header, read_image
from .stored import Georeference
from .suffixes import is_array_file, suffix_of
from .tiff_files import TIFF_SUFFIXES
from .volumes import Spacing, Volume, naming, open_volume


class Geometry(NamedTuple):
    """All of it refers to the slices as they are read, which is after any orientation tag."""

    spacing: Spacing | None = None
    unit: str | None = None  # of the spacing: 'mm' for any length, 'degree', or None if unstated
    # Of a scan: towards which side of the patient the rows, columns and slices count, as in 'RAS'.
    orientation: str | None = None
    georeference: Georeference | None = None
    time_points: int = 1  # each has an equal run of the slices
    series: tuple[str, ...] = ()  # the keys of a TIFF's images, if they must be read one by one
    alpha: int | None = None  # the band that the file declares as opacity
    in_sidecars: bool = False  # whether the georeference comes from files beside the image


def _orientation(volume: Volume) -> str | None:
    """An oblique scan gets the nearest sides, each of which goes to one axis only."""
    if volume.stored.affine is None:
        return None
    steps, sides = volume.stored.affine[:3, :3], {}
    closeness = np.abs(steps) / np.maximum(np.linalg.norm(steps, axis=0), 1e-30)
    for _ in range(3):
        side, axis = np.unravel_index(closeness.argmax(), (3, 3))
        sides[int(axis)] = ('RAS' if steps[side, axis] > 0 else 'LPI')[side]
        closeness[side] = closeness[:, axis] = -1
    letters = list(volume.voxel_axes.values())[:3]
    return ''.join(sides[letters.index(axis)] for axis in 'YXZ' if axis in letters)


def _header(path: str | os.PathLike, volume: Volume | None) -> Volume | None:
    return volume or (open_volume(path, unclear='slices') if is_array_file(path) else None)


def _in_millimetres(spacing: Spacing, millimetres: float) -> Spacing:
    slices, rows, columns = spacing
    return Spacing(slices and slices * millimetres, rows * millimetres, columns * millimetres)


def geometry_of(path: str | os.PathLike, volume: Volume | None = None) -> Geometry:
    """Read an image's geometry from its header and its sidecars.

    Args:
        volume: The image, if it is an array file that was opened with options.
    """
    volume, millimetres = _header(path, volume), None
    if volume is None:
        size, turn, alpha = picture_header(path)
        found = Geometry(alpha=alpha)
    else:
        stored = volume.stored
        size, turn, millimetres = volume.size, stored.orientation, stored.millimetres
        found = Geometry(
            volume.spacing,
            orientation=_orientation(volume),
            georeference=stored.georeference,
            time_points=volume.time_points,
            series=stored.series,
            alpha=stored.alpha if volume.slices == 1 else None,
        )
    if volume is None or suffix_of(path) in TIFF_SUFFIXES:
        beside = from_sidecars(Path(path), found.georeference)
        place = beside or found.georeference
        if place is not None:
            place = place._replace(transform=place.transform @ to_stored_pixels(turn, size))
            millimetres = place.millimetres
            found = found._replace(
                spacing=Spacing(None, *pixel_size(place)),
                unit='degree' if place.in_degrees else None,
                georeference=place,
                in_sidecars=beside is not None,
            )
    if found.spacing and millimetres:
        return found._replace(spacing=_in_millimetres(found.spacing, millimetres), unit='mm')
    return found


def footprint(path: str | os.PathLike, volume: Volume | None = None) -> np.ndarray | None:
    """H×W, false where an alpha band or GDAL's mask band says that the image has no data.

    None if the image has data everywhere.
    """
    volume = _header(path, volume)
    if volume is not None and volume.stored.mask_band is not None:
        with naming(volume.path):
            inside = upright(volume.stored.mask_band() != 0, volume.stored.orientation)
    else:
        alpha = volume.stored.alpha if volume else picture_header(path).alpha
        if alpha is None or (volume and volume.slices > 1):
            return None
        pixels = volume.read() if volume else read_image(path)
        # Writers call any fourth band alpha unless told otherwise, even one of infrared light.
        if alpha != pixels.shape[2] - 1 or not is_opacity(pixels):
            return None
        inside = pixels[..., alpha] != 0
    return None if inside.all() else inside
