"""Real images with their scribbles, and logits from a partly trained network."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Iterator

import cv2
import torch
import torch.nn.functional as F
from mmseg.apis import init_model
from torch import Tensor

from mmseg_softsl import PseudoLabelSolver
from mmseg_softsl.apis import benchmark
from mmseg_softsl.core.inputs import seeds_of
from mmseg_softsl.core.problem import Problem
from mmseg_softsl.data import read_scribbles
from mmseg_softsl.datasets.transforms.geometric import resize_scribbles

from .accuracy import frozen
from .accuracy.cache import Cache
from .accuracy.launch import complete
from .accuracy.runs import SCRIBBLE_CE, STEPS, Run


class Case(benchmark.Case):
    @property
    def device(self) -> torch.device:
        return self.logits.device

    def to(self, device: str) -> Case:
        return Case(*(tensor.to(device) for tensor in self))

    def problem(self, solver: PseudoLabelSolver) -> Problem:
        return solver.pose(self.logits, seeds_of(self.labels, self.logits, 255, None), self.images)

    def energy(self, solver: PseudoLabelSolver, y: Tensor) -> float:
        """In double precision, by the plain formulas."""
        precise = Case(self.logits.double(), self.labels, self.images)
        return precise.problem(solver).energy(y.double()).sum().item()


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument('--data', type=Path, required=True, help='laid out as in docs/accuracy.md')
    parser.add_argument('--work-dir', type=Path, default=Path('work_dirs/study'))


def _case(root: Path, name: str, logits: Tensor, size: tuple[int, ...]) -> Case:
    (path,) = (root / 'images' / 'train').glob(f'{name}.*')
    photo = torch.from_numpy(cv2.resize(cv2.imread(str(path)), size[::-1]))
    labels = resize_scribbles(
        read_scribbles(root / 'scribbles/train' / f'{name}.png'), (size[0], size[1])
    )
    return Case(
        F.interpolate(logits, size, mode='bilinear').contiguous(),
        torch.from_numpy(labels).long()[None],
        photo.permute(2, 0, 1)[None].float().contiguous(),
    )


def cases(args: argparse.Namespace, dataset: str, count: int) -> Iterator[tuple[str, Case]]:
    """Evenly spaced training images, as the study's scribble-only network sees them halfway."""
    run = Run(dataset, 'scribble_ce', SCRIBBLE_CE, backbone='trained')
    data, work = complete([run], args)
    root, folder = data / dataset, work / run.name
    model = init_model(str(folder / 'run.py'), str(folder / f'iter_{STEPS // 2}.pth'), 'cpu')
    paths = sorted((root / 'images' / 'train').iterdir())
    for path in paths[:: len(paths) // count][:count]:
        photo = cv2.imread(str(path))
        seen = tuple(round(n * 10 / min(photo.shape[:2])) * 16 for n in photo.shape[:2])
        small = torch.from_numpy(cv2.resize(photo, seen[::-1])).permute(2, 0, 1)[None]
        with torch.no_grad():
            logits = model((small.flip(1).float() - 127) / 128, mode='tensor')
        yield f'{dataset}/{path.stem}', _case(root, path.stem, logits, seen)


def voc_case(args: argparse.Namespace) -> Case:
    """The first photo of `voc21` at 512×512, with the 21 logits of the scribble-only network."""
    run = Run('voc21', 'scribble_ce', SCRIBBLE_CE)
    data, work = complete([run], args)
    root = data / run.dataset
    name, sample = next(iter(Cache(root).whole('train').items()))
    return _case(root, name, frozen.predict(frozen.load(run, work), sample), (512, 512))


def with_classes(case: Case, classes: int) -> Case:
    """Add unlikely classes: shifted copies of the real ones, lowered so that they seldom win."""
    logits = case.logits.log_softmax(1)
    copies = [logits.roll(37 * n, 3) - 4 for n in range(1, -(-classes // logits.shape[1]))]
    return case._replace(logits=torch.cat([logits, *copies], 1)[:, :classes].contiguous())
