"""Train from clicks with and without this loss, and picture the difference.

It runs init, train and predict on generated images, and then on a real photo. The first run
downloads DINOv2 (88 MB). Without a network it trains a small U-Net from scratch instead.
"""

from __future__ import annotations

import argparse
import contextlib
import shlex
import tempfile
from pathlib import Path
from typing import Sequence

import cv2
import numpy as np
from PIL import Image

from ..data import UNLABELLED, pictures, read_scribbles, textures
from ..data.writing import write_png
from ..models.backbones.hub import hub_backbone
from ..models.backbones.weights import weights_file
from . import main

# The task and its labels were fixed before any result was seen. Do not tune them.
# Each region of a generated image gets one click.
TASK: dict = dict(train=20, val=20, size=280, density=0)
# Synthetic strokes on scikit-image's `coffee`, as the corners of lines: x, y, x, y, …
COFFEE = dict(
    background=[
        [40, 30, 130, 50, 40, 170, 40, 340, 110, 380],
        [420, 30, 540, 120, 540, 300, 470, 370],
    ],
    saucer=[[150, 120, 110, 200, 140, 290, 230, 350, 330, 355], [425, 150, 450, 220, 425, 300]],
    cup=[
        [200, 100, 240, 55, 310, 45, 370, 85],
        [205, 185, 270, 235, 340, 215],
        [230, 250, 215, 285],
    ],
    coffee=[[235, 145, 285, 165, 340, 150], [260, 115, 315, 115]],
    spoon=[[350, 300, 370, 275, 375, 245], [411, 78, 412, 95]],
)
_LOSSES = {'scribbles only': 'ScribbleLoss', 'soft self-labeling': 'SoftSelfLabelingLoss'}
_BACKBONE, _FROM_SCRATCH = 'dinov2-small', 'unet_textures_scribble'
_SHOWN = 3  # the first images of each split are pictured


def define(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        '--out',
        type=Path,
        default=Path('work_dirs/demo'),
        metavar='DIR',
        help='the folder for the results (default: %(default)s)',
    )
    parser.add_argument(
        '--iters',
        type=int,
        default=400,
        metavar='N',
        help='training iterations of each model (default: %(default)s)',
    )
    parser.add_argument(
        '--seed', type=int, default=0, metavar='N', help='the random seed (default: 0)'
    )
    parser.add_argument(
        '--write-data',
        type=Path,
        metavar='DIR',
        help="only write the generated dataset, which is the tutorial's, into this new folder",
    )


def _has_weights() -> bool:
    try:
        weights_file(hub_backbone(_BACKBONE).config['init_cfg']['checkpoint'])
    except (OSError, ImportError) as error:
        print(
            f'{error}\nThe demo trains a small U-Net from scratch instead, which is less accurate.'
        )
        return False
    return True


def _softsl(folder: Path, *arguments: object) -> None:
    """Shows a command, and runs it with its output in the folder's log."""
    words, log = list(map(str, arguments)), folder / 'log.txt'
    print(f'  softsl {shlex.join(words)}', flush=True)
    with log.open('a', encoding='utf-8') as file, contextlib.redirect_stdout(file):
        if main(words):
            raise ValueError(f'softsl {words[0]} failed. Its output is in {log}.')


def _predictions(
    folder: Path, classes: Sequence[str], images: Path, pretrained: bool, args: argparse.Namespace
) -> dict[str, Path]:
    """Trains with each loss on the folder's scribbles. Returns where each one's masks are."""
    config, steps, masks = folder / 'config.py', args.iters, {}
    model = ['--backbone', _BACKBONE, '--steps', steps] if pretrained else [_FROM_SCRATCH]
    data = '--images', folder / 'images/train', '--scribbles', folder / 'scribbles/train'
    _softsl(folder, 'init', *model, *data, '--classes', *classes, '-o', config)
    for title, loss in _LOSSES.items():
        work = folder / loss
        options = [f'model.decode_head.loss_decode.type={loss}', f'randomness.seed={args.seed}']
        if not pretrained:
            options += [f'train_cfg.max_iters={steps}', f'param_scheduler.0.end={steps}']
        _softsl(folder, 'train', config, '--work-dir', work, '--cfg-options', *options)
        _softsl(folder, 'predict', config, work / f'iter_{steps}.pth', images, '--out', work)
        masks[title] = work / 'masks'
    return masks


def _miou(truths: Path, masks: Path) -> float:
    names = sorted(path.name for path in truths.glob('*.png'))
    truth, found = (np.array([read_scribbles(f / name) for name in names]) for f in (truths, masks))
    pairs = ((truth == label, found == label) for label in np.union1d(truth, found))
    return 100 * float(np.mean([(one & two).sum() / (one | two).sum() for one, two in pairs]))


def _with_clicks(image: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Enlarged and ringed in white, since a click is only a few pixels wide."""
    picture = image.copy()
    for row, column in np.argwhere(labels != UNLABELLED).tolist():
        cv2.circle(picture, (column, row), 6, (255, 255, 255), -1)
    for row, column in np.argwhere(labels != UNLABELLED).tolist():
        cv2.circle(picture, (column, row), 4, textures.PALETTE[labels[row, column]], -1)
    return picture


def _on_shapes(folder: Path, pretrained: bool, args: argparse.Namespace) -> np.ndarray:
    print(f'{TASK["train"]} generated images, with one click in each region:')
    textures.write_data_set(folder, seed=args.seed, **TASK)
    masks = _predictions(folder, textures.CLASSES, folder / 'images/val', pretrained, args)
    for title, predicted in masks.items():
        print(f'{title}: validation mIoU {_miou(folder / "masks/val", predicted):.1f}')
    palette, rows = np.array(textures.PALETTE, np.uint8), []
    for name in sorted(path.name for path in (folder / 'masks/val').glob('*.png'))[:_SHOWN]:
        seen, unseen = (
            np.array(Image.open(folder / 'images' / s / name)) for s in ('train', 'val')
        )
        clicks = read_scribbles(folder / 'scribbles/train' / name)
        row = {'a training image, its clicks': _with_clicks(seen, clicks), 'a new image': unseen}
        for title, each in dict(masks, truth=folder / 'masks/val').items():
            row[title] = palette[read_scribbles(each / name)]
        rows.append(row)
    return pictures.side_by_side(rows)


def _on_photo(
    folder: Path, photo: np.ndarray, pretrained: bool, args: argparse.Namespace
) -> np.ndarray:
    print("One photo with a few strokes (scikit-image's `coffee`, by Rachel Michetti, CC0):")
    strokes = np.full(photo.shape[:2], UNLABELLED, np.uint8)
    for label, lines in enumerate(COFFEE.values()):
        corners = [np.array(line, np.int32).reshape(-1, 2) for line in lines]
        cv2.polylines(strokes, corners, False, (label,), 5)
    write_png(folder / 'images/train/coffee.png', photo)
    write_png(folder / 'scribbles/train/coffee.png', strokes)
    masks = _predictions(folder, list(COFFEE), folder / 'images/train', pretrained, args)
    palette = pictures.distinct_colours(len(COFFEE))
    row = {'the photo, its strokes': pictures.overlay(photo, strokes, palette)}
    for title, each in masks.items():
        row[title] = pictures.tinted(photo[..., ::-1], read_scribbles(each / 'coffee.png'), palette)
    return pictures.side_by_side([row])


def _write_data(folder: Path, seed: int) -> None:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise FileExistsError(f'{folder} is in use. Give --write-data a new or empty folder.')
    textures.write_data_set(folder, seed=seed, **TASK)
    print(f'Wrote {folder}. Its classes are: {" ".join(textures.CLASSES)}')


def run(args: argparse.Namespace) -> int:
    if getattr(args, 'write_data', None):
        _write_data(args.write_data, args.seed)
        return 0
    if args.iters < 2:
        raise ValueError(f'--iters must be at least 2, not {args.iters}.')
    args.out.mkdir(parents=True, exist_ok=True)
    folder = args.out / Path(tempfile.mkdtemp(prefix='run_', dir=args.out)).name
    pretrained = _has_weights()
    write_png(folder / 'demo.png', _on_shapes(folder / 'shapes', pretrained, args))
    print(f'Picture: {folder / "demo.png"}\n')
    try:
        from skimage.data import coffee
    except ImportError:
        print('To see a real photo too, `pip install scikit-image`, which ships one.')
        return 0
    write_png(folder / 'photo.png', _on_photo(folder / 'photo', coffee(), pretrained, args))
    print(f'Picture: {folder / "photo.png"}')
    return 0
