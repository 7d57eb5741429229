"""The job of `softsl label`: complete a dataset's scribbles, and rank its images by uncertainty."""

from __future__ import annotations

import contextlib
import csv
import io
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..checks.dataset import Survey
from ..data import UNLABELLED, read_image
from ..data.boxes.reading import read_boxes
from ..data.conversion import restamped
from ..data.errors import Message, Option, ScribbleError, noting
from ..data.imageio.channel_files import without_channel
from ..data.imageio.images import image_files
from ..data.imageio.suffixes import VOLUME_SUFFIXES, format_of, is_array_file, suffix_of
from ..data.imageio.volumes import Volume, open_volume
from ..data.mask_files import MaskFormat
from ..data.outputs import Output, all_done, fingerprint, require_writable
from ..data.writing import write_atomically
from ..datasets.box_dataset import BOX_OPTIONS
from ..datasets.training_frame import orient
from ..datasets.transforms.boxes import RULE
from ..utils.config_files import load_config
from ..utils.configs import leaf_configs
from ..utils.progress import progress
from .image_sources import mark_no_data
from .inference import Labeller
from .trained_model import noting_about_files, noting_faults


class Ranked(NamedTuple):
    """A row of `uncertainty.csv`."""

    uncertainty: float
    image: str  # its path within the dataset's folder of images
    slice: int | None = None


class LabelledFiles(NamedTuple):
    masks: list[Path]  # also those that an earlier run made from the same files and settings
    ranking: list[Ranked]  # the most uncertain first
    unscribbled: int  # the number of images that were left out for having no scribbles
    notes: list[Message]
    faults: list[Message]  # of the images that got no mask


class _Writer:
    """Writes one dataset's masks and pictures. Each method returns a mask's path and its rows."""

    def __init__(
        self, labeller: Labeller, survey: Survey, out: Path, stored_values: bool, overwrite: bool
    ) -> None:
        self.labeller, self.survey, self.out, self.overwrite = labeller, survey, out, overwrite
        self.palette = survey.dataset.metainfo['palette']
        self.values = labeller.stored_values if stored_values else None
        survey.load.transforms.insert(1, labeller.frame.check)
        if labeller.frame.record is not None:
            orient(survey.steps, labeller.frame.record.directions)

    def _output(self, folder: str, name: Path, stamp: str) -> Output:
        return Output(self.out / folder / name, stamp, self.overwrite)

    def _format(self, sample: dict, volume: Volume | None) -> MaskFormat:
        path, classes = Path(sample['img_path']), self.labeller.classes
        return MaskFormat(volume, self.values, path=path, classes=classes, palette=self.palette)

    def _mask(self, sample: dict, name: Path, stamp: str) -> Output:
        if self.values is not None:
            stamp = fingerprint((stamp, self.values.tolist()))
        mask = self._output('masks', name, stamp)
        inputs = [Path(sample[key]).resolve() for key in ('img_path', 'seg_map_path')]
        if mask.path.resolve() in inputs:
            fault = f'{mask.path} is an input. Choose another '
            raise FileExistsError(Message(fault, Option('out'), '.'))
        return mask

    def _tiff(self, path: str) -> Volume | None:
        """A flat image's header, if it is of a format that may have a georeference."""
        loader = getattr(self.survey.dataset, 'loader', None)
        if is_array_file(path):
            with contextlib.suppress(ScribbleError):  # reading the image will say what is wrong
                tiff = loader.open(path, False) if loader else open_volume(path, pages='channels')
                return tiff if tiff.slices == 1 else None
        return None

    def image(self, sample: dict, name: Path, stamp: str) -> tuple[Path, list[Ranked]]:
        form = self._format(sample, self._tiff(sample['img_path']))
        mask = self._mask(sample, name.with_suffix(form.suffix), form.stamp(stamp))

        def keeps_scribbles() -> bool:
            labels = self.survey.read(sample)['gt_seg_map']
            return ((read_image(mask.path)[..., 0] == labels) | (labels == UNLABELLED)).all()

        mask = restamped(mask, Path(sample['seg_map_path']), keeps_scribbles)
        picture = self._output('pictures', name.with_suffix('.png'), mask.stamp)
        if not all_done([mask, picture]):
            loaded = self.survey.read(sample)
            if getattr(self.survey.dataset, 'loader', None) is None:
                mark_no_data(loaded, form.volume)
            result = self.labeller(loaded)
            form.write(mask, result.mask[None], uncertainty=f'{result.uncertainty:.5f}')
            picture.write_png(result.picture(self.palette))
        self._output('masks', name.with_suffix('.png'), mask.stamp).remove_if_stale()
        return mask.path, [Ranked(float(mask.notes()['uncertainty']), name.as_posix())]

    def volume(self, sample: dict, name: Path, stamp: str) -> tuple[Path, list[Ranked]]:
        """Every slice, scribbled or not, in one file of the image's format and geometry."""
        volume = self.survey.dataset.loader.open(sample['img_path'], 'slice' in sample)
        form = self._format(sample, volume)
        stamp = form.stamp(stamp)
        folder = name if volume.path.is_dir() else Path(name.as_posix()[: -len(suffix_of(name))])
        own = without_channel(folder.as_posix(), self.survey.dataset.channel_files) + form.suffix
        mask = self._mask(
            sample, name if own.lower() == name.as_posix().lower() else Path(own), stamp
        )
        pictures = [
            self._output('pictures', folder / f'{index:04}.png', stamp)
            for index in range(volume.slices)
        ]
        if not all_done([mask, *pictures]):
            masks, scores = [], []
            for index, picture in enumerate(pictures):
                result = self.labeller(self.survey.read({**sample, 'slice': index}))
                picture.write_png(result.picture(self.palette))
                masks.append(result.mask)
                scores.append(f'{result.uncertainty:.5f}')
            volume.release()
            form.write(mask, np.stack(masks), uncertainty=scores)
            # The volume may have had more slices before.
            for path in (self.out / 'pictures' / folder).glob('[0-9]' * 4 + '.png'):
                self._output('pictures', folder / path.name, stamp).remove_if_stale()
        scores = mask.notes()['uncertainty']
        return mask.path, [Ranked(float(x), name.as_posix(), n) for n, x in enumerate(scores)]


def _as_text(name: str) -> str:
    """Bytes that are not UTF-8 become escapes, and no spreadsheet takes the name for a formula."""
    name = os.fsencode(name).decode('utf-8', 'backslashreplace')
    return f'./{name}' if name[0] in '=+-@' else name


def _write_ranking(path: Path, ranking: list[Ranked], overwrite: bool) -> None:
    if path.exists() and not overwrite and not path.read_bytes().startswith(b'uncertainty,image'):
        fault = f'{path} is not a ranking. Move it, or pass '
        raise FileExistsError(Message(fault, Option('overwrite', True), '.'))
    columns = ['uncertainty', 'image']
    if any(row.slice is not None for row in ranking):
        columns.append('slice')
    rows = [(f'{row.uncertainty:.5f}', _as_text(row.image), row.slice) for row in ranking]
    text = io.StringIO()
    csv.writer(text).writerows([columns, *(row[: len(columns)] for row in rows)])
    write_atomically(path, text.getvalue().encode())


def _surveys(config: Any, **folders: str | os.PathLike | None) -> list[Survey]:
    if not config.get('train_dataloader'):
        raise ValueError('The config has no train_dataloader, which says how to read scribbles.')
    leaves = list(leaf_configs(config.train_dataloader.dataset))
    given = {key: str(Path(path).resolve()) for key, path in folders.items() if path}
    if given:
        leaves = leaves[:1]
        leaves[0].pop('ann_file', None)
        prefix = leaves[0].setdefault('data_prefix', {})
        if 'box_path' in given:
            leaves[0]['type'] = 'BoxDataset'
            if 'img_path' in given:  # the config's scribbles are of other images
                prefix.pop('seg_map_path', None)
        elif 'img_path' in given and 'seg_map_path' not in given and prefix.get('box_path'):
            fault = ' needs ', Option('boxes'), ", since the config's are of other images."
            raise ValueError(Message(Option('images'), *fault))
        elif 'img_path' in given and prefix.pop('box_path', None):
            leaves[0] = {k: v for k, v in leaves[0].items() if k not in BOX_OPTIONS}
            leaves[0]['type'] = 'ScribbleDataset'
        prefix.update(given)
    return [Survey(leaf) for leaf in leaves]


def _with_boxes(stamp: str, sample: dict) -> str:
    """By the boxes as they are read, since YOLO's depend on a second file."""
    if not sample.get('box_path'):
        return stamp
    with noting([]):  # labelling gives the file's warnings
        files = sample['box_path'], sample['img_path']
        boxes = read_boxes(sample['box_reader'], *files, entry=sample['box_entry'])
    listed = [(box.label, box.corners.tolist(), box.tight) for box in boxes]
    return fingerprint((stamp, listed, tuple(sample[RULE])))


def label(
    config: Any,
    checkpoint: str | os.PathLike,
    out: str | os.PathLike = 'work_dirs/labels',
    *,
    images: str | os.PathLike | None = None,
    scribbles: str | os.PathLike | None = None,
    stored_values: bool = False,
    device: str | None = None,
    scale: float | None = None,
    ignore_record: bool = False,
    overwrite: bool = False,
    boxes: str | os.PathLike | None = None,
) -> LabelledFiles:
    """Complete the training images' scribbles or boxes to dense masks, as `softsl label` does.

    Args:
        config: A config, its path, or the name of a shipped one.
        out: The folder to write `masks/`, `pictures/` and `uncertainty.csv` to.
        images, scribbles: Label these, and not the config's training set.
        stored_values: Write the scribble files' own numbers or colours, and not class numbers.
        device: Such as 'cpu' or 'cuda:1'. By default a GPU, if there is one.
        scale: A factor to resize the images by for the network, in place of the pipeline's.
        ignore_record: Leave images unchecked and unchanged by the checkpoint's training record.
        overwrite: Whether to replace earlier files that differ.
        boxes: Use these, and not the config's. A mask keeps each boxed class inside its boxes.

    Returns:
        The masks and their ranking. A bad file is listed in `faults`, and raises no error.
    """
    config, checkpoint, out = load_config(config), Path(checkpoint), Path(out)
    if not checkpoint.is_file():
        raise FileNotFoundError(f'There is no checkpoint at {checkpoint}. Check the path.')
    surveys = _surveys(config, img_path=images, seg_map_path=scribbles, box_path=boxes)
    unscribbled = sum(len(survey.unscribbled) + survey.blank for survey in surveys)
    report = LabelledFiles([], [], unscribbled, [], [x for each in surveys for x in each.faults])
    if not any(survey.samples for survey in surveys):
        if report.faults:
            return report
        raise FileNotFoundError(
            'No image has a scribble. `softsl check` lists the files, and `softsl predict` '
            'segments images that have none.'
        )
    require_writable(out)
    with noting_about_files(report.notes):
        labeller = Labeller(config, checkpoint, device, scale=scale, ignore_record=ignore_record)
    settings = labeller.stamp(labeller.settings)

    for survey in surveys:
        dataset, writer = survey.dataset, _Writer(labeller, survey, out, stored_values, overwrite)
        files = {sample['img_path']: sample for sample in survey.samples}
        for sample in progress(files.values(), len(files), 'Labelling'):
            image = Path(sample['img_path'])
            name = image.relative_to(dataset.data_prefix['img_path'])
            sliced = 'slice' in sample or format_of(image) in VOLUME_SUFFIXES
            with noting_faults(report.faults, image), noting(report.notes), labeller.running():
                reader = getattr(dataset, 'reader', None)
                sources = image_files(image, getattr(dataset, 'channel_files', None))
                stamp = fingerprint((settings, reader), *sources, Path(sample['seg_map_path']))
                stamp = _with_boxes(stamp, sample)
                mask, rows = (writer.volume if sliced else writer.image)(sample, name, stamp)
                report.masks.append(mask)
                report.ranking.extend(rows)
    report.ranking.sort(key=lambda row: (row.uncertainty, row.image, row.slice or 0), reverse=True)
    if report.ranking:
        _write_ranking(out / 'uncertainty.csv', report.ranking, overwrite)
    return report
