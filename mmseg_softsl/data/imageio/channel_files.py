"""nnU-Net's way to store an image: `case_0000.nii.gz`, `case_0001.nii.gz`, … are its channels."""

from __future__ import annotations

import os
import re
from pathlib import Path

from ..errors import Option, ScribbleError

_CHANNEL = re.compile(r'(.*)_(\d{4})(\.[^_]+)')


def channel_number(path: Path) -> int | None:
    match = _CHANNEL.fullmatch(path.name)
    return int(match[2]) if match else None


def channel_path(path: Path, number: int) -> Path:
    """The file of another channel of the same image."""
    return path.with_name(_CHANNEL.sub(rf'\1_{number:04}\3', path.name))


def without_channel(name: str, count: int | None) -> str:
    """Of a name without its suffix: that of the whole image, which its labels and mask have."""
    return name if count in (None, 1) else re.sub('_0000$', '', name)


def count_channel_files(first: Path) -> int:
    count = 1
    while channel_number(first) == 0 and channel_path(first, count).is_file():
        count += 1
    return count


def channel_paths(first: str | os.PathLike, count: int | None) -> list[Path]:
    """Only a count joins files, since the frames of a video are named in the same way."""
    first = Path(first)
    if count in (None, 1):
        return [first]
    if not isinstance(count, int) or count < 1:
        raise ValueError(f'channel_files must be a number of files, such as 2; not {count!r}.')
    expected = 'With ', Option('channel_files', count), f', an image is {count} files'
    if channel_number(first) != 0:
        raise ScribbleError(
            *expected, ', and goes by the one whose name ends in _0000. Give that.', path=first
        )
    paths = [channel_path(first, number) for number in range(count)]
    for path in paths[1:]:
        if not path.is_file():
            raise ScribbleError(
                *expected, f', but {path.name} is missing. Add it, or remove the image.', path=first
            )
    return paths
