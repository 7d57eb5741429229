"""Why each file of a dataset's folders that is not read is not."""

from __future__ import annotations

import contextlib
import os
from collections import Counter
from pathlib import Path
from typing import Iterable

from ..errors import Message, Option, ScribbleError
from ..formats import yolo
from ..imageio.channel_files import channel_number, channel_path, count_channel_files
from ..imageio.dicom_files import DICOM_SUFFIXES, is_dicom_image
from ..imageio.images import image_files
from ..imageio.suffixes import VOLUME_SUFFIXES, suffix_of
from ..imageio.tiff_files import TIFF_SUFFIXES, spacing_file
from ..names import IMAGE_SUFFIXES
from .listing import SCRIBBLE_SUFFIXES, as_source, list_files
from .matching import Pairs, first_word, refusal, unknown_format


def _files_of(paths: Iterable[Path], channel_files: int | None = None) -> set[str]:
    files = []
    for path in paths:
        files.append(path)
        with contextlib.suppress(ScribbleError, OSError):  # which is reported when it is read
            files += image_files(path, channel_files)
        if suffix_of(path) in TIFF_SUFFIXES:
            files.append(spacing_file(path))
    return set(map(os.path.abspath, files))


def _sidecars_of(files: Iterable[str]) -> set[str]:
    """In lower case, the paths at which GIS tools keep these files' position and mask band."""
    found = set()
    for file in files:
        stem, suffix = os.path.splitext(file.lower())
        world = f'{suffix[:2]}{suffix[-1:]}w', f'{suffix}w', '.wld'
        found |= {stem + end for end in (*world, '.prj', f'{suffix}.aux.xml', f'{suffix}.msk')}
    return found


def _lacks_ending(path: Path, option: str, ending: str | None) -> Message:
    if ending and not path.name.lower().endswith(ending.lower()):
        return Message('its name does not end as ', Option(option, ending), ' asks.')
    return Message()


def _why_no_image(path: Path, img_suffix: str | None, used: set[str]) -> Message:
    if channel_number(path) and os.path.abspath(channel_path(path, 0)) in used:
        count = count_channel_files(channel_path(path, 0))
        if (channel_number(path) or 0) >= count:
            return Message('it is named as a channel of an image, but an earlier one is missing.')
        option = Option('channel_files', count, owner='LoadImage')
        return Message('it is a further channel of an image. To read it, set ', option, '.')
    if is_dicom_image(path) and suffix_of(path) not in DICOM_SUFFIXES:
        return Message('it is DICOM, but neither in the subfolder of a series nor named .dcm.')
    if suffix_of(path) in DICOM_SUFFIXES and not is_dicom_image(path):
        return Message('it is DICOM, but no image.')
    if suffix_of(path) not in (*IMAGE_SUFFIXES, *VOLUME_SUFFIXES):
        return unknown_format(path, labels=False)
    return _lacks_ending(path, 'img_suffix', img_suffix) or Message(
        'it is taken for labels, or for data about the pictures.'
    )


def _why_no_labels(
    path: Path, seg_map_suffix: str | None, annotated: set[str], texts: bool
) -> Message:
    if not path.name.lower().endswith(SCRIBBLE_SUFFIXES + (yolo.SUFFIX,) * texts):
        return refusal(path) or unknown_format(path, labels=True)
    reason = _lacks_ending(path, 'seg_map_suffix', seg_map_suffix) or refusal(path)
    if reason or first_word(path) in annotated:
        return reason or Message('another file annotates its image.')
    return Message(f'{as_source(path, path.parent, seg_map_suffix).name} matches no image.')


def unused_files(
    images: Path,
    scribbles: Path,
    pairs: Pairs,
    img_suffix: str | None = None,
    seg_map_suffix: str | None = None,
    channel_files: int | None = None,
) -> list[Message]:
    """All but hidden files and `pairs.unscribbled`, the images that only lack labels."""
    read = [image for image, _ in pairs.matched]
    used = _files_of([*read, *pairs.unscribbled], channel_files)
    used |= _files_of({source.path for _, source in pairs.matched})
    entries = [source for source in pairs.orphans if source.entry is not None]
    used |= {os.path.abspath(source.path) for source in entries}
    reasons = [Message(f'{source.name} matches no image.', path=source.path) for source in entries]
    among_labels = {os.path.abspath(path): path for path in list_files(scribbles, [''])}
    among_images = {os.path.abspath(path): path for path in list_files(images, [''])}
    annotated, sidecars = set(map(first_word, read)), _sidecars_of(used)
    texts = any(source.path.suffix.lower() == yolo.SUFFIX for _, source in pairs.matched)
    for file, path in {**among_images, **among_labels}.items():
        if file in used or file.lower() in sidecars or file == os.path.abspath(scribbles):
            continue
        if texts and path.name.lower() in yolo.NAME_FILES:
            continue
        if file in among_labels and not (file in among_images and channel_number(path)):
            reason = _why_no_labels(path, seg_map_suffix, annotated, texts)
        else:
            reason = _why_no_image(path, img_suffix, used)
        reasons.append(reason.about(path))
    # Reasons that many files share come first, since the commands print only so many.
    shared = Counter(reason.text for reason in reasons)
    return sorted(reasons, key=lambda reason: -shared[reason.text])
