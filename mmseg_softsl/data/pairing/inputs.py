"""New images to predict, grouped as those of the training set were."""

from __future__ import annotations

from collections import Counter
from pathlib import Path
from typing import Collection, Sequence

from ..errors import Message, Option, counted
from ..imageio.channel_files import channel_number, channel_path, without_channel
from ..imageio.dicom_files import DICOM_SUFFIXES, series_files
from ..imageio.suffixes import suffix_of
from .listing import Source, as_source, find_images


def find_inputs(folder: Path) -> list[Source]:
    """As `find_images`, but the folder may itself be a DICOM series."""
    slices = set(series_files(folder))
    images = [image for image in find_images(folder) if image.path not in slices]
    return [Source(folder.resolve().name, folder), *images] if slices else images


def gather_inputs(
    given: Sequence[Path], results: Collection[Path], suffix: str | None, faults: list[Message]
) -> list[Source]:
    """Each image of these files and folders once, named within the folder that it was found in.

    Args:
        results: The folders that will be written to. Nothing in them is an input.
        suffix: From folders, take only files with this ending.
        faults: Gets a message for each path that gives no image.
    """
    written = {folder.resolve() for folder in results}

    def is_result(path: Path) -> bool:
        return not written.isdisjoint([path.resolve(), *path.resolve().parents])

    found: dict[Path, Source] = {}
    for path in given:
        if is_result(path):
            fault = f'{path} is where the results would go. Choose another '
            raise ValueError(Message(fault, Option('out'), '.'))
        if not path.exists():
            faults.append(Message('it does not exist. Check the path.', path=path))
            continue
        images = find_inputs(path) if path.is_dir() else [as_source(path, path.parent)]
        images = [image for image in images if not is_result(image.path)]
        if suffix and path.is_dir():
            images = [i for i in images if i.path.name.lower().endswith(suffix.lower())]
        if not images:
            faults.append(Message('it holds no image or volume. Check the path.', path=path))
        for image in images:
            found.setdefault(image.path.absolute(), image)
    return list(found.values())


def without_label_files(
    images: list[Source], seg_map_suffix: str | None, given: Collection[Path], notes: list[Message]
) -> list[Source]:
    """Scribbles may lie beside their images, with an ending of their own such as `_seg.nii`."""
    ending = (seg_map_suffix or '').lower()
    if ending in ('', suffix_of('x' + ending)):
        return images
    labels = {i for i in images if i.path.name.lower().endswith(ending) and i.path not in given}
    if labels:
        notes.append(Message(f'Left out {counted(len(labels), "label file")} ending in {ending}.'))
    return [image for image in images if image not in labels]


def without_namesakes(images: list[Source], faults: list[Message]) -> list[Source]:
    """Two inputs of one name would write to the same mask, so neither is taken."""
    claims = Counter(image.name.casefold() for image in images)
    for image in images:
        if claims[image.name.casefold()] > 1:
            fault = (
                'another input has the same name, and so would its mask. Give the folder that '
                'holds both, choose a format with '
            )
            faults.append(Message(fault, Option('suffix'), ', or rename one.', path=image.path))
    return [image for image in images if claims[image.name.casefold()] == 1]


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
