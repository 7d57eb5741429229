"""Write dense masks and pictures for a scribbled set, and rank its images by uncertainty."""

from __future__ import annotations

import argparse
import csv
import hashlib
import io
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..data.imageio.volumes import VOLUME_SUFFIXES, suffix_of
from ..data.writing import note_of, write_atomically, write_png
from .flags import add_config, load_config
from .jobs import fingerprint, is_done, progress, report_faults

if TYPE_CHECKING:
    from ..apis.inference import Labeller
    from ..checks.dataset import Survey


def define(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument('checkpoint', type=Path)
    parser.add_argument('--out', type=Path, default=Path('work_dirs/labels'))
    parser.add_argument('--images', type=Path, help="instead of the config's training images")
    parser.add_argument('--scribbles', type=Path, help="instead of the config's training scribbles")
    parser.add_argument('--device', help='default: a GPU if there is one')
    parser.add_argument('--overwrite', action='store_true', help='replace files that differ')


def _record(stamp: str, content: bytes) -> dict:
    return dict(stamp=stamp, sha256=hashlib.sha256(content).hexdigest())


class _Writer:
    """Writes one data set's masks and pictures, and returns their rows of the ranking."""

    def __init__(self, labeller: Labeller, survey: Survey, out: Path, overwrite: bool) -> None:
        self.labeller, self.survey, self.out, self.overwrite = labeller, survey, out, overwrite
        self.palette = survey.dataset.metainfo['palette']

    def image(self, sample: dict, name: Path, stamp: str) -> list[tuple]:
        mask, picture = (self.out / f / name.with_suffix('.png') for f in ('masks', 'pictures'))
        if not all([is_done(path, stamp, self.overwrite) for path in (mask, picture)]):
            result = self.labeller(self.survey.read(sample))
            write_png(mask, result.mask, stamp=stamp, uncertainty=f'{result.uncertainty:.5f}')
            write_png(picture, result.picture(self.palette), stamp=stamp)
        return [(str(note_of(mask, 'uncertainty')), name.as_posix())]

    def _earlier(self, mask: Path, notes: Path, stamp: str) -> list[str] | None:
        """The slices' uncertainties, if an earlier run wrote this very volume."""
        if not mask.exists():
            return None
        try:
            noted = json.loads(notes.read_bytes())
            if _record(stamp, mask.read_bytes()).items() <= noted.items():
                return noted['uncertainty']
        except (OSError, ValueError):
            pass
        if not self.overwrite:
            raise FileExistsError(
                f'{mask}: it exists, and was not made from this source with these settings. Choose '
                'another folder, or pass --overwrite.'
            )
        return None

    def volume(self, sample: dict, name: Path, stamp: str) -> list[tuple]:
        """Every slice, scribbled or not, in one file of the image's form and geometry."""
        volume = self.survey.dataset.loader.open(sample['img_path'], 'slice' in sample)
        mask = self.out / 'masks' / name
        if mask.resolve() in (Path(sample[key]).resolve() for key in ('img_path', 'seg_map_path')):
            raise FileExistsError(f'{mask} is an input. Choose another --out.')
        # Not every form has a place for a stamp, so it lies beside the volume.
        notes = mask.with_name(f'.{mask.name}.json')
        folder = self.out / 'pictures' / name.as_posix()[: -len(suffix_of(name))]
        pictures = [folder / f'{index:04}.png' for index in range(volume.slices)]
        doubts = self._earlier(mask, notes, stamp)
        if not all([is_done(path, stamp, self.overwrite) for path in pictures]) or doubts is None:
            masks, doubts = [], []
            for index, picture in enumerate(pictures):
                result = self.labeller(self.survey.read({**sample, 'slice': index}))
                write_png(picture, result.picture(self.palette), stamp=stamp)
                masks.append(result.mask)
                doubts.append(f'{result.uncertainty:.5f}')
            content = volume.encode(np.stack(masks))
            record = dict(_record(stamp, content), uncertainty=doubts)
            write_atomically(notes, json.dumps(record).encode())
            write_atomically(mask, content)
        return [(doubt, name.as_posix(), index) for index, doubt in enumerate(doubts)]


def _write_ranking(path: Path, ranking: list[tuple], overwrite: bool) -> None:
    header = 'uncertainty,image'
    if path.exists() and not overwrite and not path.read_bytes().startswith(header.encode()):
        raise FileExistsError(f'{path} is not a ranking. Move it, or pass --overwrite.')
    columns = [*header.split(','), 'slice'][: max(map(len, ranking))]
    text = io.StringIO()
    # A spreadsheet would run a name that begins like a formula.
    rows = [(doubt, './' * (name[0] in '=+-@') + name, *rest) for doubt, name, *rest in ranking]
    rows = [(*row, '')[: len(columns)] for row in sorted(rows, reverse=True)]
    csv.writer(text).writerows([columns, *rows])
    write_atomically(path, text.getvalue().encode())


def _surveys(config: Any, images: Path | None, scribbles: Path | None) -> list[Survey]:
    from ..checks.dataset import Survey
    from ..utils.configs import leaf_configs

    leaves = list(leaf_configs(config.train_dataloader.dataset))
    if images or scribbles:
        leaves, folders = leaves[:1], dict(img_path=images, seg_map_path=scribbles)
        leaves[0].pop('ann_file', None)
        leaves[0].setdefault('data_prefix', {}).update(
            {key: str(path.resolve()) for key, path in folders.items() if path}
        )
    return [Survey(leaf) for leaf in leaves]


def run(args: argparse.Namespace) -> int:
    from ..apis.inference import Labeller

    config = load_config(args)
    if not args.checkpoint.is_file():
        raise FileNotFoundError(f'There is no checkpoint at {args.checkpoint}. Check the path.')
    surveys = _surveys(config, args.images, args.scribbles)
    faults = [fault for survey in surveys for fault in survey.faults]
    if not any(survey.samples for survey in surveys):
        if faults:
            return report_faults(faults)
        raise FileNotFoundError('No image has a scribble file. `softsl check` lists the files.')
    labeller = Labeller(config, args.checkpoint, args.device)
    settings = fingerprint(labeller.settings, args.checkpoint)

    ranking, count = [], 0
    for survey in surveys:
        dataset, writer = survey.dataset, _Writer(labeller, survey, args.out, args.overwrite)
        files = {sample['img_path']: sample for sample in survey.samples}
        for sample in progress(files.values(), len(files), 'Labelling'):
            image = Path(sample['img_path'])
            name = image.relative_to(dataset.data_prefix['img_path'])
            sliced = 'slice' in sample or suffix_of(image) in VOLUME_SUFFIXES
            try:
                reader = getattr(dataset, 'reader', None)
                stamp = fingerprint((settings, reader), image, Path(sample['seg_map_path']))
                ranking += (writer.volume if sliced else writer.image)(sample, name, stamp)
                count += 1
            except (ValueError, OSError) as error:
                faults.append(str(error))
    if ranking:
        _write_ranking(args.out / 'uncertainty.csv', ranking, args.overwrite)
    left_out = sum(len(survey.unscribbled) + survey.blank for survey in surveys)
    print(f'{args.out}: {count} masks and pictures; {left_out} images had no scribbles.')
    return report_faults(faults)
