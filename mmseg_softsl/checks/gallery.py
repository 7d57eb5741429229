"""The pictures of `softsl check`: samples as they are loaded and as they are trained on."""

from __future__ import annotations

import colorsys
import contextlib
import copy
import warnings
from pathlib import Path
from typing import Dict, NamedTuple, Tuple

import numpy as np
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from mmengine.dataset import Compose

from ..data import UNLABELLED, pictures, read_image
from ..data.inspection.value_counts import ValueCounts
from ..data.masks import decoding
from ..data.masks.hints import MOST_LISTED
from ..data.writing import note_of, write_png
from ..datasets.transforms.boxes import with_outlines
from . import large_images
from .dataset import Survey

_SAMPLES = 8
# A dataset's own palette may hold black, or two greens, so these pictures have theirs.
_COLOURS = np.array([
    *(colormaps['Set1'](n)[:3] for n in (1, 0, 2, 5, 3, 4, 7)),
    *(colorsys.hsv_to_rgb(n * 0.618 % 1, 1, (1, 0.55)[n % 2]) for n in range(249)),
])  # fmt: skip

Panels = Dict[str, Tuple[np.ndarray, np.ndarray]]  # title, then image and labels


class _Content(NamedTuple):
    panels: Panels
    legend: dict[int, str]


def _sheet(title: str, panels: Panels, legend: dict[int, str]) -> np.ndarray:
    figure = Figure((4.6 * len(panels) + 3.4, 5), dpi=110, layout='constrained')
    figure.suptitle(title.replace('$', r'\$'))
    for axes, heading in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels):
        image, labels = panels[heading]
        photo, labels = pictures.shrunk(pictures.displayable(np.atleast_3d(image)), labels)
        axes.imshow(pictures.overlay(photo, labels, (255 * _COLOURS).round().tolist()))
        axes.set_title(heading)
        axes.set_axis_off()
    shown = np.unique(
        np.concatenate([labels[labels != UNLABELLED] for _, labels in panels.values()])
    )
    entries = [
        Patch(color=_COLOURS[n], label=' ' + legend.get(n, f'{n}, no class').replace('$', r'\$'))
        for n in shown.tolist()
    ]
    axes.legend(handles=entries, loc='upper left', bbox_to_anchor=(1, 1), ncol=len(shown) // 20 + 1)
    canvas = FigureCanvasAgg(figure)
    with warnings.catch_warnings():
        warnings.simplefilter('ignore')  # of letters that the font lacks
        canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]


def _as_trained(survey: Survey, sample: dict, value_counts: ValueCounts) -> _Content:
    loaded = large_images.cut(survey.read_lightly(sample))
    is_part = loaded.pop(large_images.ALL_LABELS, None) is not None
    panels = {
        'a part, as loaded' if is_part else 'as loaded': (loaded['img'], with_outlines(loaded))
    }
    with contextlib.suppress(Exception):  # `check` reports a step that fails
        *steps, pack = survey.later_steps if is_part else survey.steps
        last = Compose(steps)(copy.deepcopy(loaded) if is_part else dict(sample, seg_fields=[]))
        packed, labels = pack(last), with_outlines(last).astype(np.uint8)
        panels['as the Runner gets it, once'] = packed['inputs'].permute(1, 2, 0).numpy(), labels
    names = survey.dataset.metainfo['classes']
    stored = [', '.join(value_counts.stored_as(name)[:3]) for name in names]
    if not sample.get('has_scribbles', True):
        stored = [''] * len(names)
    notes = [f', stored as {each}' if each else '' for each in stored]
    return _Content(panels, {n: f'{n} {name}{notes[n]}' for n, name in enumerate(names)})


def _as_stored(sample: dict, value_counts: ValueCounts) -> _Content:
    """Where values have no class yet, seeing them is how one tells which is which."""
    reader, slice = value_counts.reader, sample.get('slice')
    pixels = decoding.load(Path(sample['seg_map_path']), slice, reader.key, reader.axes)
    read_as, counts = reader.meaning.tally(pixels)
    values = [value for value, _ in counts.most_common(MOST_LISTED)[1:]]
    labels = pixels.labels(
        {value: values.index(v) if v in values else UNLABELLED for value, v in read_as.items()}
    )
    image = read_image(sample['img_path'], slice)[..., ::-1]
    if image.shape[:2] != labels.shape:
        raise ValueError('The labels do not fit the image.')
    return _Content(
        {'as stored': (image, labels)}, {n: f'stored as {v}' for n, v in enumerate(values)}
    )


def draw_samples(surveys: list[Survey], censuses: list[ValueCounts], folder: Path) -> int:
    """Draw samples from all over the set, and return how many."""
    every = [(v, c, sample) for v, c in zip(surveys, censuses) for sample in v.samples]
    count = 0
    for survey, value_counts, sample in every[:: -(-len(every) // _SAMPLES) or 1]:
        try:
            content = _as_trained(survey, sample, value_counts)
        except ValueError:
            try:
                content = _as_stored(sample, value_counts)
            except ValueError:  # `check` reports it
                continue
        image, slice = Path(sample['img_path']), sample.get('slice')
        target = folder / f'{count}_{image.stem}.png'
        if target.exists() and note_of(target, 'picture') != 'check':
            raise FileExistsError(f'{target} is no picture of `check`. Choose another folder.')
        title = image.name if slice is None else f'{image.name}, slice {slice}'
        write_png(target, _sheet(title, *content), picture='check')
        count += 1
    return count
