"""Matching the names in annotation files to classes and to images."""

from __future__ import annotations

import difflib
import os
import re
import unicodedata
from pathlib import PurePosixPath
from typing import Sequence

from .conventions import UNLABELLED
from .errors import Message, Option

IMAGE_SUFFIXES = ('.jpg', '.jpeg', '.png', '.bmp', '.tif', '.tiff', '.gtif', '.gtiff', '.webp')

# ScribbleSup's names for VOC's classes, and LabelMe's for the background.
_SYNONYMS = {
    'plane': 'aeroplane',
    'bike': 'bicycle',
    'table': 'diningtable',
    'plant': 'pottedplant',
    'monitor': 'tvmonitor',
    '_background_': 'background',
}
_BACKGROUND_WORDS = {
    *('background', 'backgrounds', 'backdrop', 'bg', 'bkg', 'other', 'others', 'rest', 'else'),
    *('no', 'non', 'not', 'none', 'negative', 'outside', 'empty', 'ignore', 'clutter', 'void'),
    *('hintergrund', 'fond', 'fondo', 'fundo', 'sfondo', 'achtergrond', 'фон', '背景', '배경'),
}


def plain(name: str) -> str:
    """A name without the differences that editors and file systems introduce."""
    return ' '.join(unicodedata.normalize('NFKC', name).casefold().split())


def image_key(name: str) -> str:
    """A relative image path, without its suffix, from any operating system."""
    path = PurePosixPath(plain(name).replace('\\', '/'))
    return str(path.with_suffix('') if path.suffix in IMAGE_SUFFIXES else path)


def without_suffix(name: str) -> str:
    """An image's name as a file states it, as a relative path without its suffix."""
    path = re.sub(r'^([A-Za-z]:)?/+', '', name.strip().replace('\\', '/'))
    stem, suffix = os.path.splitext(path)
    return stem if suffix.lower() in IMAGE_SUFFIXES else path


def looks_like_background(name: str) -> bool:
    return not _BACKGROUND_WORDS.isdisjoint(re.findall(r'[^\W\d_]+', plain(name)))


def is_background(name: str) -> bool:
    return plain(name).strip('_') in ('background', 'bg')


def background_of(classes: Sequence[str]) -> int | None:
    return next((number for number, name in enumerate(classes) if is_background(name)), None)


def find_class(name: str, classes: Sequence[str]) -> int | None:
    if name in classes:
        return classes.index(name)
    names = [plain(known) for known in classes]
    for spelling in plain(name), _SYNONYMS.get(plain(name)):
        if spelling is not None and names.count(spelling) == 1:
            return names.index(spelling)
    return UNLABELLED if plain(name) == '__ignore__' else None


def explain_unknown(
    unknown: Sequence[str], classes: Sequence[str], skip: Sequence[str] = ()
) -> Message:
    """All the names at once, so that nobody mends them one run at a time."""
    names, hints = [plain(known) for known in classes], ''
    for name in unknown[:3]:
        for nearest in difflib.get_close_matches(plain(name), names, 1, cutoff=0.6):
            hints += f' Did you mean {classes[names.index(nearest)]!r} by {name!r}?'
    return Message(
        f'it names {list(unknown)}, but the classes are {list(classes)}.{hints} Correct such a '
        'name, or add it to the classes. If its shapes are not wanted, set ',
        Option('skip', [*skip, *unknown]),
        '.',
    )
