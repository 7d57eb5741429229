"""The job of `softsl points`: random pixels for a person to answer, and the page to do it on."""

from __future__ import annotations

import contextlib
import os
from numbers import Integral
from pathlib import Path
from typing import Any, Iterator, NamedTuple, Sequence

import numpy as np
from mmengine.dataset import Compose

from ..config_gen.source import path_from
from ..data import UNLABELLED, ScribbleError
from ..data.errors import Message, Option, first_few, join, noting
from ..data.outputs import require_writable
from ..data.pairing.inputs import gather_inputs, regrouped, without_label_files
from ..data.points import page, table
from ..data.points.sampling import PointSampler
from ..data.points.table import Point, PointTable
from ..data.writing import write_atomically
from ..datasets.scribble_dataset import ScribbleDataset
from ..datasets.transforms.loading import is_loading
from ..utils.config_files import load_config
from ..utils.configs import inference_pipeline
from ..utils.progress import progress
from .image_sources import ImageFile
from .prediction import Predictor
from .trained_model import noting_about_files, noting_faults, training_sets

MOST_OPEN = 2000  # points on one page, which then takes up to about 200 MB


class DrawnPoints(NamedTuple):
    table: Path
    page: Path
    drawn: int  # by this call
    unanswered: int  # with the earlier ones
    notes: list[Message]
    faults: list[Message]  # of the images that got no points, as they cannot be read


def image_folders(datasets: Sequence[Any]) -> list[Path]:
    return [Path(each.data_prefix.get('img_path') or '') for each in datasets]


def training_images(datasets: Sequence[Any]) -> dict[Path, Path]:
    """Each with the folder that it is named within."""
    found = {}
    for dataset, folder in zip(datasets, image_folders(datasets)):
        if isinstance(dataset, ScribbleDataset):
            paths = [pair.image for pair in dataset.find_pairs().matched]
        else:
            paths = [Path(dataset.get_data_info(n)['img_path']) for n in range(len(dataset))]
        found.update(dict.fromkeys(paths, folder))
    return found


def _images_in(folder: Path, dataset: Any, loader: Any, report: DrawnPoints) -> dict[Path, Path]:
    """Those that `predict` would take."""
    images = gather_inputs([folder], [], None, report.faults)
    channel_files = getattr(loader, 'layout', {}).get('channel_files')
    images = regrouped(images, [folder], getattr(dataset, 'img_suffix', None), channel_files)
    label_suffix = getattr(dataset, 'seg_map_suffix', None)
    images = without_label_files(images, label_suffix, [folder], report.notes)
    return {image.path: folder.parent if image.path == folder else folder for image in images}


def _slice_of(file: ImageFile, index: int) -> tuple[Sequence[int], Any, np.ndarray | None]:
    """Its size, a function that gives any part of it as loaded, and where it has no data."""
    large = file.large_slice(index)
    if large:
        return large.size, large.part, large.no_data()
    loaded = file.load(index)
    no_data = loaded['no_data'].all(2) if 'no_data' in loaded else None
    return loaded['img'].shape[:2], loaded['img'].__getitem__, no_data


class _Images:
    """Reads a config's images, with its model or without."""

    def __init__(self, config: Any, predictor: Predictor | None) -> None:
        self.predictor = predictor
        self.loading = list(filter(is_loading, Compose(inference_pipeline(config)).transforms))

    def _as_stored(self, path: Path) -> ImageFile:
        file = ImageFile(path, self.loading, bands=self.predictor.bands if self.predictor else None)
        if file.geometry.series and not file.loader.layout['key']:
            fault = f'it holds the series {first_few(file.geometry.series)}. Choose one with '
            raise ScribbleError(fault, Option('key', owner='LoadImage'), '.', path=path)
        return file

    def masks(self, path: Path) -> Iterator[tuple[int | None, np.ndarray]]:
        """Each slice's number and predicted classes. Without a model, all are class 0."""
        with contextlib.closing(self._as_stored(path)) as file:
            numbers = range(file.slices) if file.stacked else [None]
            if self.predictor:
                with contextlib.closing(self.predictor.open(path, None, None)) as turned:
                    yield from zip(numbers, self.predictor.segment(turned).mask)
                return
            for number in numbers:
                size, _, no_data = _slice_of(file, number or 0)
                mask = np.zeros(size, np.uint8)
                yield number, mask if no_data is None else np.where(no_data, UNLABELLED, mask)

    def page(self, points: Sequence[Point]) -> page.Page:
        result = page.Page()
        for path, places in table.by_image(points).items():
            with contextlib.closing(self._as_stored(path)) as file:
                own = [points[n] for n in places]
                for point in own:
                    table.check_slice(point, file.slices)
                for index in sorted({point.slice or 0 for point in own}):
                    size, part, _ = _slice_of(file, index)
                    in_slice = [point for point in own if (point.slice or 0) == index]
                    for point in in_slice:
                        table.check_inside(point, size)
                    result.add(in_slice, size, part)
        return result


def _earlier(out: Path, add: bool, classes: list[str], folders: list[Path]) -> PointTable:
    """What the folder holds already. Nothing of it may be lost."""
    path, shown = out / table.NAME, out / page.NAME
    if shown.exists() and not page.is_page(shown):
        fault = 'it is no page of points, and would be replaced. Choose another '
        raise FileExistsError(Message(fault, Option('out'), '.', path=shown))
    if path.exists() and not add:
        cure = 'To draw more, pass ', Option('add', True), '; or choose another ', Option('out')
        raise FileExistsError(Message('it holds points already. ', *cure, '.', path=path))
    return table.read_points(path, classes, folders) if add else PointTable(path, [], [])


def _check_count(count: int, earlier: PointTable) -> None:
    least = 0 if earlier.points else 1
    if not isinstance(count, Integral) or count < least:
        raise ValueError(Message(Option('count', count), f' must be a whole number from {least}.'))
    if count + sum(point.label is None for point in earlier.points) > MOST_OPEN:
        fault = f' would leave over {MOST_OPEN} points to answer. Answer fewer, and then pass '
        raise ValueError(Message(Option('count', count), fault, Option('add', True), '.'))


def draw_points(
    config: Any,
    checkpoint: str | os.PathLike | None = None,
    out: str | os.PathLike = 'points',
    *,
    count: int = 300,
    images: str | os.PathLike | None = None,
    seed: int = 0,
    add: bool = False,
    device: str | None = None,
) -> DrawnPoints:
    """Draw random pixels for a person to answer, as `softsl points` does.

    Args:
        config: A config, its path, or the name of a shipped one.
        checkpoint: With one, half of the points go evenly to the classes that it predicts.
        out: The folder to write `points.csv` and `index.html` to.
        count: How many points to draw.
        images: A folder to draw from, in place of the training images.
        seed: The same seed draws the same points.
        add: Whether to add to the points in `out`, whose answers are kept.
        device: Such as 'cpu' or 'cuda:1'. By default a GPU, if there is one.

    Returns:
        The two files. A bad image is listed in `faults`, and raises no error.
    """
    config, out = load_config(config), Path(out)
    datasets = list(training_sets(config))
    if not datasets:
        raise ValueError('The config has no training set, which names the classes. Add one.')
    if not isinstance(seed, Integral) or seed < 0:
        raise ValueError(Message(Option('seed', seed), ' must be a whole number from 0.'))
    classes = list(map(str, datasets[0].metainfo['classes']))
    points = _earlier(out, add, classes, image_folders(datasets))
    _check_count(count, points)
    require_writable(out)
    report = DrawnPoints(points.path, out / page.NAME, 0, 0, [], [])
    with noting_about_files(report.notes):
        reader = _Images(config, Predictor(config, checkpoint, device) if checkpoint else None)
        if images is None:
            folder_of = training_images(datasets) if count else {}
        else:
            folder_of = _images_in(Path(images), datasets[0], reader.loading[0], report)

    # With the number of earlier points in the seed, a second draw does not repeat the first.
    sampler = PointSampler(count, np.random.default_rng([seed, len(points.rows)]))
    for path in progress(folder_of, len(folder_of), 'Drawing'):
        with noting_faults(report.faults, path), noting(report.notes):
            for index, mask in reader.masks(path):
                sampler.add((path, index), mask)
    drawn = sampler.draw()
    if count and not drawn:
        cure = Message('Run `softsl check`, or name a folder with ', Option('images'), '.')
        raise ScribbleError('No image can be drawn from. ', join(' ', report.faults[:3]) or cure)
    for (path, index), x, y, weight in drawn:
        point, folder = Point(path.absolute(), index, x, y, weight), folder_of[path]
        name = Path(os.path.relpath(path, folder)).as_posix()
        points.points.append(point)
        points.rows.append(table.row_of(point, name, path_from(points.path, folder)))

    unanswered = [point for point in points.points if point.label is None]
    with noting(report.notes):
        html = reader.page(unanswered).html(points, classes)
    if drawn:
        write_atomically(report.table, table.as_csv(points.rows))
    write_atomically(report.page, html)
    return report._replace(drawn=len(drawn), unanswered=len(unanswered))
