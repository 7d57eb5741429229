"""The keywords of `init`, which are the flags of `softsl init`."""

from __future__ import annotations

import os
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Sequence

from ..data.errors import Message, Option
from ..data.imageio.axes import check_layout
from ..data.reader_options import OPTIONS

OF_MASKS = ('values', 'unlabelled', 'key')  # the reader's options that masks have their own of
OF_PLAN = ('scale', 'steps', 'backbone')
OF_BOXES = ('background', 'partial_boxes', 'box_suffix')
OF_FOLDERS = (
    *('masks', 'val_images', 'mask_suffix', *(f'mask_{name}' for name in OF_MASKS)),
    *('bands', 'window', 'nodata', 'pages', 'img_key', 'img_axes', 'channel_files', 'points'),
)
_PATHS = ('images', 'scribbles', 'masks', 'val_images', 'boxes', 'points')
_MOST_SCALE = 8


@dataclass
class InitOptions:
    """None stands for an option that was not given, and that `init` works out."""

    scribbles: Any = None
    images: Any = None
    base: str | None = None
    scale: float | None = None
    steps: int | None = None
    backbone: str | None = None
    img_suffix: str | None = None
    seg_map_suffix: str | None = None
    masks: Any = None
    val_images: Any = None
    mask_suffix: str | None = None
    mask_values: Any = None
    mask_unlabelled: Any = None
    mask_key: str | None = None
    bands: Sequence[int] | None = None
    window: Any = None
    nodata: float | None = None
    pages: str | None = None
    img_key: str | None = None
    img_axes: str | None = None
    channel_files: int | None = None
    reader: dict = field(default_factory=dict)  # the options of `Reader` that were given
    boxes: Any = None
    background: Sequence[str] | None = None
    partial_boxes: bool | None = None
    box_suffix: str | None = None
    points: Any = None

    @classmethod
    def of(cls, **keywords: Any) -> InitOptions:
        """From one flat set of keywords, our own and the reader's."""
        given = {name: value for name, value in keywords.items() if value is not None}
        for name in given.keys() - {*KEYWORDS, *OPTIONS}:
            raise TypeError(f'init has no option {name!r}. It has {[*KEYWORDS, *OPTIONS]}.')
        given.update({name: Path(given[name]) for name in _PATHS if name in given})
        reader = {name: given.pop(name) for name in OPTIONS if name in given}
        return cls(**given, reader=reader)

    def __post_init__(self) -> None:
        self.base = self.base and os.fspath(self.base)
        self.window = _checked_window(self.window)
        self.bands = None if self.bands is None else list(self.bands)
        check_layout(self.pages, self.img_axes)
        self._check_plan()
        self._check_labels()
        if self.images is None:
            self._check_child()
        elif self.val_images and not self.masks:
            raise ValueError(Message(Option('val_images'), ' needs ', Option('masks'), '.'))

    def given(self, *names: str) -> dict:
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    @property
    def suffixes(self) -> dict:
        given = self.given('img_suffix', 'seg_map_suffix')
        return {name: value for name, value in given.items() if value}

    @property
    def layout(self) -> dict:
        return dict(key=self.img_key, pages=self.pages, axes=self.img_axes)

    def _check_labels(self) -> None:
        if isinstance(self.background, str):
            self.background = [self.background]
        if self.boxes is None:
            if self.scribbles is None:
                either = Option('scribbles'), ' or ', Option('boxes')
                raise ValueError(Message('Give the labels, as ', *either, ' or both.'))
            for name in filter(self.__dict__.get, OF_BOXES):
                raise ValueError(Message(Option(name), ' needs ', Option('boxes'), '.'))
        elif self.partial_boxes and self.scribbles is None:
            fault = ' needs ', Option('scribbles'), ', as nothing else then shows the background.'
            raise ValueError(Message(Option('partial_boxes', True), *fault))

    def _check_plan(self) -> None:
        for name in self.given(*OF_PLAN) if self.base else ():
            fault = (
                ' changes the plan, and a base config keeps its own model, pipelines and schedule. '
                'Leave out one of the two, or edit the config that is written.'
            )
            raise ValueError(Message(Option(name), fault))
        if self.scale is not None and not 0 < self.scale <= _MOST_SCALE:
            fault = (
                f' is a factor above 0 and up to {_MOST_SCALE}, such as 0.5 to halve the '
                f"images' sides; not {self.scale:g}."
            )
            raise ValueError(Message(Option('scale'), fault))
        if self.steps is not None and self.steps < 2:
            raise ValueError(Message(Option('steps'), f' must be at least 2, not {self.steps}.'))

    def _check_child(self) -> None:
        if not self.base:
            fault = ', the folder of your images, or a base config that has them.'
            raise ValueError(Message('Give ', Option('images'), fault))
        for name in [*self.reader.keys() & {'classes'}, *self.given(*OF_FOLDERS)]:
            raise ValueError(Message(Option(name), ' needs ', Option('images'), '.'))


KEYWORDS = tuple(each.name for each in fields(InitOptions) if each.name != 'reader')


def _checked_window(window: Any) -> str | list | None:
    """As `ScaleIntensity` takes it, from 'auto' or two numbers, which may be given as text."""
    if window is None:
        return None
    words = list(window) if isinstance(window, (list, tuple)) else [window]
    if words == ['auto']:
        return 'auto'
    try:
        low, high = map(float, words)
    except (TypeError, ValueError):
        low = high = 0
    if not -1e30 < low < high < 1e30:
        fault = f' takes auto, or LOW and a larger HIGH; not {" ".join(map(str, words))}.'
        raise ValueError(Message(Option('window'), fault))
    return [(low, high)]
