"""Guessing the endings, such as `_label.png`, by which labels' names differ from their images'."""

from __future__ import annotations

import re
from collections import defaultdict
from pathlib import Path
from typing import Sequence

from ..imageio.volumes import suffix_of

_LABEL_WORDS = 'scrib|label|mask|seg|ann|gt|stroke|click|point'
_MOST_WORDS = 3
_MOST_ENDINGS = 8


def _stems_by_ending(paths: Sequence[Path]) -> dict[tuple[str, str], set[str]]:
    """For the commonest endings, each as words and a file type, the names that are left."""
    stems = defaultdict(set)
    for path in paths:
        cut = len(path.name) - len(suffix_of(path))
        name, kind = path.name[:cut], path.name[cut:]
        breaks = [match.start() for match in re.finditer(r'(?<=[^\W_])[-_. ]', name)]
        for start in [cut, *breaks[-_MOST_WORDS:]]:
            # A bare number at the end tells images apart; only nnU-Net's `_0000` is an ending.
            if re.fullmatch(r'|_0000|.*[^\W\d_]\d*', name[start:]):
                stems[name[start:], kind].add(name[:start].casefold())
    return dict(sorted(stems.items(), key=lambda item: -len(item[1]))[:_MOST_ENDINGS])


def _plausible(image: tuple[str, str], label: tuple[str, str], beside: bool) -> bool:
    if image[0] == label[0]:  # a.jpg and a.png
        lossy = [kind.lower() in ('.jpg', '.jpeg') for _, kind in (image, label)]
        return beside and not image[0] and lossy == [True, False]
    if not image[0] or not label[0]:
        return not (beside and image[0])
    named = [bool(re.search(_LABEL_WORDS, words.lower())) for words, _ in (image, label)]
    return named == [False, True] and not label[0].startswith(image[0])


def guess_suffixes(images: Sequence[Path], labels: Sequence[Path], least: int = 1) -> list[dict]:
    """The settings that pair the most files, if that is at least so many; several if they tie."""
    beside, label_stems = set(images) <= set(labels), _stems_by_ending(labels)
    scores: dict[int, list[dict]] = defaultdict(list)
    for image, ours in _stems_by_ending(images).items():
        for label, theirs in label_stems.items():
            if image != label and _plausible(image, label, beside):
                setting = dict(img_suffix=''.join(image)) if image[0] else {}
                if label[0] or beside:
                    setting['seg_map_suffix'] = ''.join(label)
                if setting not in scores[len(ours & theirs)]:
                    scores[len(ours & theirs)].append(setting)
    best = max(scores, default=0)
    return scores[best] if best >= least else []


def spelt(setting: dict) -> str:
    return ' and '.join(f'{name}={value!r}' for name, value in setting.items())
