"""The benchmark's datasets, and the one scorer of every method's predicted masks."""

from __future__ import annotations

import runpy
from pathlib import Path
from typing import NamedTuple, Sequence

import numpy as np
from PIL import Image

from mmseg_softsl.data import UNLABELLED
from mmseg_softsl.data.writing import write_png
from mmseg_softsl.locations import CONFIGS

from ..accuracy.data import prepare

_VOLUME = '.nii.gz'


class Dataset(NamedTuple):
    title: str
    source: str  # its folder under --data
    classes: Sequence[str]
    labels: str = 'scribbles'  # a kind of `benchmarks.accuracy.data`
    score: str = 'mean'  # of the classes' IoUs; or 'thin', the last one's; or 'dice'


_VOC = [f'class_{n}' for n in range(21)]
_CAMVID = runpy.run_path(str(CONFIGS / 'study/lite0_camvid.py'))['classes']
_HEART = ['background', 'right_ventricle', 'myocardium', 'left_ventricle']
DATASETS = dict(
    voc21_clicks=Dataset('`voc21` from clicks, mIoU', 'voc21', _VOC, 'clicks'),
    voc21_strokes=Dataset('`voc21` from 3% strokes, mIoU', 'voc21', _VOC, 'strokes_0.03'),
    dubai=Dataset('`dubai`, mIoU', 'dubai', [f'class_{n}' for n in range(5)]),
    mscmrseg=Dataset('MSCMRseg, Dice of each volume', 'CycleMix', _HEART, score='dice'),
    vessels=Dataset(
        "`vessels`, the vessels' IoU", 'vessels', ['background', 'vessel'], score='thin'
    ),
    voc_sample=Dataset('`voc_sample`, mIoU', 'voc_sample', ['background', 'object']),
    camvid=Dataset('`camvid`, mIoU', 'camvid', _CAMVID),
)


class Folders(NamedTuple):
    images: Path
    scribbles: Path
    val_images: Path
    masks: Path


def folders_of(dataset: Dataset, data: Path, cyclemix: Path, work_dir: Path) -> Folders:
    """Synthetic labels are written under `work_dir`, once."""
    if dataset.source == 'CycleMix':
        names = 'train/images', 'train/labels', 'val/images', 'val/labels'
        return Folders(*(cyclemix / 'MSCMR_dataset' / name for name in names))
    prepare(data, work_dir / 'data', dataset.source, dataset.labels)
    names = 'images/train', f'{dataset.labels}/train', 'images/val', 'masks/val'
    return Folders(*(work_dir / 'data' / dataset.source / name for name in names))


def files_in(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if not path.name.startswith('.'))


def paired(first: Path, second: Path) -> list[tuple[Path, Path]]:
    """Each file of the first folder, with the one of the second that is of the same image."""

    def name(path: Path) -> str:
        return path.name.split('_')[0] if path.name.endswith(_VOLUME) else path.stem

    by_name = {name(path): path for path in files_in(second)}
    return [(path, by_name[name(path)]) for path in files_in(first)]


def read_slices(path: Path, mode: str | None = None) -> np.ndarray:
    """Slices × rows × columns, of which a flat image has one. `mode` is Pillow's."""
    if path.name.endswith(_VOLUME):
        import nibabel

        return np.asarray(nibabel.load(path).dataobj).transpose(2, 0, 1)  # type: ignore[attr-defined]
    with Image.open(path) as image:
        return np.array(image.convert(mode) if mode else image)[None]


def write_mask(folder: Path, image: Path, slices: np.ndarray) -> None:
    if image.name.endswith(_VOLUME):
        import nibabel

        folder.mkdir(parents=True, exist_ok=True)
        volume = nibabel.Nifti1Image(slices.transpose(1, 2, 0), np.eye(4))
        nibabel.save(volume, folder / image.name)
    else:
        write_png(folder / f'{image.stem}.png', slices[0])


def score(dataset: Dataset, masks: Path, predicted: Path) -> float:
    """In per cent. IoUs are over the whole set, and Dice is that of each volume's foreground."""
    count, matrices = len(dataset.classes), []
    for pair in paired(masks, predicted):
        truth, found = (read_slices(path).astype(int) for path in pair)
        cells = (truth * count + found)[truth != UNLABELLED]
        matrices.append(np.bincount(cells, minlength=count**2).reshape(count, count))
    stacked = np.array(matrices)
    shared, both = stacked.diagonal(axis1=1, axis2=2), stacked.sum(1) + stacked.sum(2)
    with np.errstate(invalid='ignore'):  # a class that is nowhere has no score
        if dataset.score == 'dice':
            scores = (2 * shared / both)[:, 1:]
        else:
            scores = shared.sum(0) / (both - shared).sum(0)
    return round(100 * float(scores[-1] if dataset.score == 'thin' else np.nanmean(scores)), 2)
