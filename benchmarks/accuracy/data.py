"""The study's data sets in one layout, with the synthetic labels derived from them."""

from __future__ import annotations

import zlib
from pathlib import Path
from typing import Callable

import numpy as np

from mmseg_softsl.data import UNLABELLED, read_scribbles, synthesis
from mmseg_softsl.data.shorten import shorten
from mmseg_softsl.data.writing import write_atomically, write_png

DATASETS = ('acdc', 'voc_sample', 'camvid')
THIN = ('vessels', 'cracks', 'membranes')
CLASSES = dict(acdc=4, voc_sample=2, camvid=11, voc21=21)
SYNTHETIC_SCRIBBLES = dict(camvid='strokes_0.001', voc21='strokes_0.01')
FOLDS = 3


def image_paths(source: Path, dataset: str, split: str) -> list[Path]:
    if dataset != 'voc_sample':
        return sorted((source / dataset / 'images' / split).iterdir())
    root = source / dataset / 'VOC2012'
    names = (root / 'ImageSets' / 'Segmentation' / f'{split}.txt').read_text().split()
    return [root / 'JPEGImages' / f'{name}.jpg' for name in names]


def given_labels(source: Path, dataset: str, kind: str, split: str, name: str) -> np.ndarray:
    if dataset != 'voc_sample':
        path = source / dataset / kind / split / f'{name}.png'
        return read_scribbles(path, unlabelled=dict(acdc=4, camvid=11).get(dataset, UNLABELLED))
    folder = dict(masks='SegmentationClass', scribbles='pascal_2012_scribble')[kind]
    labels = read_scribbles(source / dataset / 'VOC2012' / folder / f'{name}.png')
    return np.where(labels == UNLABELLED, labels, labels > 0)


def _labels(source: Path, dataset: str, kind: str, split: str, name: str) -> np.ndarray:
    """`kind` is masks, scribbles, clicks, or length_, strokes_ or blocks_ with a share."""
    if kind == 'scribbles':
        kind = SYNTHETIC_SCRIBBLES.get(dataset, kind)
    if kind in ('masks', 'scribbles') or (dataset, kind) == ('voc21', 'clicks'):
        return given_labels(source, dataset, kind, split, name)
    form, share = ('length_0' if kind == 'clicks' else kind).split('_')
    if form == 'length':
        return shorten(_labels(source, dataset, 'scribbles', split, name), float(share))
    weaken: Callable = synthesis.strokes if form == 'strokes' else synthesis.blocks
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    return weaken(given_labels(source, dataset, 'masks', split, name), rng, float(share))


def held_out(dataset: str, names: list[str], fold: int | None) -> list[str]:
    """Whole patients, videos and runs of slices, so that no near-duplicate is trained on."""
    if fold is None:
        return []
    if dataset in THIN:
        return names[fold * len(names) // FOLDS : (fold + 1) * len(names) // FOLDS]
    groups = [name.split('_')[0] for name in names] if dataset in ('acdc', 'camvid') else names
    chosen = sorted(set(groups))[fold::FOLDS]
    return [name for name, group in zip(names, groups) if group in chosen]


def prepare(source: Path, root: Path, dataset: str, kind: str) -> None:
    """Link the images; write the masks, the labels of one kind, and the lists for tuning."""
    for split, kinds in ('train', {'masks', kind}), ('val', {'masks'}):
        for image in image_paths(source, dataset, split):
            link = root / dataset / 'images' / split / image.name
            link.parent.mkdir(parents=True, exist_ok=True)
            if not link.is_symlink():
                link.symlink_to(image.resolve())
            for each in kinds:
                target = root / dataset / each / split / f'{image.stem}.png'
                if not target.exists():
                    write_png(target, _labels(source, dataset, each, split, image.stem))
    names = [image.stem for image in image_paths(source, dataset, 'train')]
    for fold in range(FOLDS):
        unseen = held_out(dataset, names, fold)
        for part, listed in ('held_out', unseen), ('fit', sorted(set(names) - set(unseen))):
            write_atomically(root / dataset / f'{part}_{fold}.txt', '\n'.join(listed).encode())
