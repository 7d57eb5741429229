"""The images on which answered points lie, for validating without masks."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mmseg.datasets import BaseSegDataset
from mmseg.registry import DATASETS

from ..data.imageio.suffixes import is_array_file
from ..data.orientation import Turn
from ..data.points.table import Point, check_inside, check_slice, read_points
from .transforms.loading import LoadImage

ANSWERS = 'answered_points'  # in a sample's metainfo


class Answers(NamedTuple):
    """A sample's points. Their rows and columns are those of its `ori_shape`."""

    points: list[Point]
    rows: np.ndarray
    columns: np.ndarray


def _turned(points: list[Point], turn: Turn, size: tuple[int, ...]) -> Answers:
    """`size` is that of the image once it is turned."""
    rows, columns = np.array([(point.y, point.x) for point in points]).T[:: -1 if turn.swap else 1]
    rows = size[0] - 1 - rows if turn.reverse_rows else rows
    return Answers(points, rows, size[1] - 1 - columns if turn.reverse_columns else columns)


@DATASETS.register_module()
class PointDataset(BaseSegDataset):
    """Each image or slice that holds an answered point, for `PointMetric`.

    Give it the test pipeline, which loads no labels, and the classes in `metainfo`. Only rows that
    name no folder need `data_prefix.img_path`.

    Args:
        points: The folder of `softsl points`, or its table; under `data_root`, if that is set.
    """

    def __init__(self, points: str, **kwargs: Any) -> None:
        self.points = points
        if not (kwargs.get('metainfo') or {}).get('classes'):
            raise ValueError('PointDataset needs class names: give metainfo=dict(classes=[…]).')
        super().__init__(**kwargs)

    def get_label_map(self, new_classes: Any = None) -> None:
        return None  # answers name their classes

    def load_data_list(self) -> list[dict]:
        folders = [Path(folder) for folder in [self.data_prefix.get('img_path')] if folder]
        place = Path(self.data_root or '', self.points)
        self.answered = read_points(place, self.metainfo['classes'], folders).answered()
        samples: dict[tuple, dict] = {}
        for point in self.answered:
            sample: dict = dict(img_path=str(point.image), points=[])
            slices = self._slices(point)
            check_slice(point, slices)
            if slices > 1:
                sample['slice'] = point.slice
            samples.setdefault((point.image, point.slice or 0), sample)['points'].append(point)
        return [samples[key] for key in sorted(samples)]

    def _slices(self, point: Point) -> int:
        loader = self.pipeline.transforms[0]
        if not (isinstance(loader, LoadImage) and is_array_file(point.image)):
            return 1
        return loader.open(point.image, point.slice is not None).slices

    def prepare_data(self, idx: int) -> Any:
        sample = self.get_data_info(idx)
        points, (load, *later) = sample.pop('points'), self.pipeline.transforms
        sample = load(sample)
        turn, size = sample.get('turn', Turn()), sample['ori_shape'][:2]
        for point in points:
            check_inside(point, size[::-1] if turn.swap else size)
        for step in later:
            sample = step(sample)
        sample['data_samples'].set_metainfo({ANSWERS: _turned(points, turn, size)})
        return sample
