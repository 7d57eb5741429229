"""Train a small U-Net on generated data, with and without this loss, and picture the difference."""

from __future__ import annotations

import argparse
import tempfile
import warnings
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from mmengine.config import Config
from mmengine.runner import Runner
from mmseg.registry import DATASETS

from ..data import UNLABELLED, pictures, read_scribbles, textures
from ..data.writing import write_png
from ..locations import CONFIGS
from ..models.pseudo_labels import pseudo_label, solver_of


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


def _train(folder: Path, loss: str, iters: int, seed: int) -> tuple[Runner, float]:
    config = Config.fromfile(CONFIGS / 'softsl' / 'unet_textures_scribble.py')
    config.model.decode_head.loss_decode.type = loss
    for loader in config.train_dataloader, config.val_dataloader, config.test_dataloader:
        loader.dataset.data_root = str(folder / 'data')
        loader.dataset.metainfo = dict(classes=textures.CLASSES, palette=textures.PALETTE)
    config.param_scheduler[0].end = config.train_cfg.max_iters = iters
    config.train_cfg.val_interval = iters
    config.merge_from_dict(
        dict(work_dir=str(folder / loss), log_level='ERROR', randomness=dict(seed=seed))
    )
    config.experiment_name = config.visualizer.name = f'{folder.name}_{loss}'
    runner = Runner.from_cfg(config)
    runner.train()
    return runner, runner.message_hub.get_scalar('val/mIoU').current()


def _strokes(photo: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Outlined in white over the dimmed image, since a stroke here is a few pixels long."""
    picture, drawn = photo // 2, labels != UNLABELLED
    picture[cv2.dilate(drawn.astype(np.uint8), np.ones((3, 3), np.uint8)) > 0] = 255
    picture[drawn] = np.array(textures.PALETTE, np.uint8)[labels[drawn]]
    return picture


def _row(baseline: Any, ours: Any, sample: dict, truth: np.ndarray) -> dict[str, np.ndarray]:
    image, labels = sample['inputs'], sample['data_samples'].gt_sem_seg.data[0]
    (before, _), (after, y) = (
        pseudo_label(model.eval(), solver_of(ours), image, image, labels)
        for model in (baseline, ours)
    )
    photo, palette = (
        pictures.displayable(image.permute(1, 2, 0).numpy()),
        np.array(textures.PALETTE, np.uint8),
    )
    return {
        'image': photo,
        'scribbles': _strokes(photo, labels.numpy()),
        'soft pseudo-labels': pictures.mix_colours(y, textures.PALETTE),
        'scribbles only': np.take(palette, before.argmax(0), 0),
        'soft self-labeling': np.take(palette, after.argmax(0), 0),
        'truth': np.take(palette, truth, 0),
    }


def _write_data(folder: Path, seed: int) -> None:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise FileExistsError(f'{folder} is in use. Give --write-data a new or empty folder.')
    textures.write_data_set(folder, seed=seed)
    print(f'Wrote {folder}. Its classes are: {" ".join(textures.CLASSES)}')


def run(args: argparse.Namespace) -> int:
    if getattr(args, 'write_data', None):
        _write_data(args.write_data, args.seed)
        return 0
    if args.iters < 2:
        raise ValueError(f'--iters must be at least 2, not {args.iters}.')
    args.out.mkdir(parents=True, exist_ok=True)
    folder = Path(tempfile.mkdtemp(prefix='run_', dir=args.out))
    textures.write_data_set(folder / 'data', seed=args.seed, train_masks=True)  # for the picture
    models = []
    losses = {'scribbles only': 'ScribbleLoss', 'soft self-labeling': 'SoftSelfLabelingLoss'}
    for title, loss in losses.items():
        print(f'Training with {title}, {args.iters} iterations...', flush=True)
        with warnings.catch_warnings():  # mmseg's deprecation notices would bury the result
            warnings.filterwarnings('ignore', module='mmseg[.]|mmengine|importlib')
            runner, miou = _train(folder, loss, args.iters, args.seed)
        print(f'  {title}: validation mIoU {miou:.1f}')
        models.append(runner.model)
    shown = dict(
        runner.cfg.train_dataloader.dataset, pipeline=runner.cfg.val_dataloader.dataset.pipeline
    )
    scribbled = DATASETS.build(shown)
    truths = [read_scribbles(path) for path in sorted((folder / 'data/masks/train').iterdir())[:3]]
    rows = [_row(models[0], models[1], scribbled[n], truth) for n, truth in enumerate(truths)]
    write_png(folder / 'demo.png', pictures.side_by_side(rows))
    print(f'Picture of the first three training images: {folder / "demo.png"}')
    return 0
