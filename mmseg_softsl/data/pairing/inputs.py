"""New images to predict, grouped as those of the training set were."""

from __future__ import annotations

from pathlib import Path
from typing import Collection

from ..imageio.channel_files import channel_number, channel_path, without_channel
from ..imageio.dicom_files import DICOM_SUFFIXES, series_files
from .listing import Source, find_images


def find_inputs(folder: Path) -> list[Source]:
    """As `find_images`, but the folder may itself be a DICOM series."""
    slices = set(series_files(folder))
    images = [image for image in find_images(folder) if image.path not in slices]
    return [Source(folder.resolve().name, folder), *images] if slices else images


def regrouped(
    images: list[Source], given: Collection[Path], img_suffix: str | None, channel_files: int | None
) -> list[Source]:
    """With an image's channels as one, and if the model took DICOM files singly, those apart.

    Args:
        given: The files and folders that they were found in.
    """
    paths, found = {image.path for image in images}, []
    for name, path, _ in images:
        number = channel_number(path) or 0
        if path.is_dir() and (img_suffix or '').lower().endswith(DICOM_SUFFIXES):
            folder = '' if path in given else f'{name}/'
            for file in series_files(path):
                stem = file.stem if file.suffix.lower() in DICOM_SUFFIXES else file.name
                found.append(Source(folder + stem, file))
        elif not (0 < number < (channel_files or 1) and channel_path(path, 0) in paths):
            found.append(Source(without_channel(name, channel_files), path))
    return found
