"""A dataset of images and scribble files, in any format that the reader knows."""

from __future__ import annotations

import logging
from pathlib import Path
from typing import Any, NamedTuple

from mmengine.logging import print_log
from mmseg.datasets import BaseSegDataset
from mmseg.registry import DATASETS

from ..core.options import require_choice
from ..data import Reader, ScribbleError
from ..data.errors import Message, Option, noting, warn
from ..data.imageio.alignment import check_pair, placement
from ..data.imageio.channel_files import channel_paths
from ..data.imageio.images import check_limit
from ..data.imageio.suffixes import VOLUME_SUFFIXES, format_of, is_array_file
from ..data.imageio.tiff_files import TIFF_SUFFIXES
from ..data.imageio.volumes import Volume, is_volume
from ..data.masks.label_volume import LabelVolume
from ..data.masks.segments import NumberedSegments
from ..data.names import image_key, plain
from ..data.pairing import Pair, Pairs, Source, find_images, find_pairs
from ..data.pairing.unused import unused_files
from ..data.reader import READER_OPTIONS
from ..data.text import readings
from .sample_cache import SampleCache
from .transforms.loading import CURE, LoadImage
from .transforms.padding import record_padding, recording


class _Lookup(NamedTuple):
    absent: list[str]
    found: list[Source]


@DATASETS.register_module()
class ScribbleDataset(BaseSegDataset):
    """Images under `data_prefix.img_path`, scribbles under `data_prefix.seg_map_path`.

    The second may also be one file for the whole set. Files pair by name, whatever their suffix or
    letter case. Of a volume, each slice with a scribble is a sample. It also takes the options of
    `read_scribbles`, which `LoadScribbles` then uses.

    Args:
        like: A registered dataset whose class names and colours to take.
        img_suffix: Take only images with this ending, and pair them without it.
        seg_map_suffix: The same for scribble files.
        unscribbled: What to do with an image that has no scribble file: raise an 'error', 'skip'
            it with a warning, or 'ignore' it silently.
        how_to_get: What to tell a user whose files are missing.
        lazy_init: List the files only when they are first needed.
        exclude: A file that lists images to leave out, written like `ann_file`.
        cache_mb: Megabytes of samples that each dataloader worker keeps in memory, as they are
            after the loading and fixed resizing at the start of the pipeline.
    """

    def __init__(
        self,
        like: str | None = None,
        img_suffix: str | None = None,
        seg_map_suffix: str | None = None,
        unscribbled: str = 'error',
        how_to_get: str = 'Correct data_root, data_prefix or ann_file in the config.',
        lazy_init: bool = False,
        exclude: str | None = None,
        cache_mb: float = 0,
        **kwargs: Any,
    ) -> None:
        require_choice('unscribbled', unscribbled, ('error', 'skip', 'ignore'))
        self.unscribbled, self.how_to_get, self.exclude = unscribbled, how_to_get, exclude
        options = {name: kwargs.pop(name) for name in READER_OPTIONS if name in kwargs}
        metainfo = dict(kwargs.pop('metainfo', None) or {})
        if like is not None:
            model = DATASETS.get(like)
            if model is None:
                raise ValueError(f"like={like!r} is no registered dataset; try 'PascalVOCDataset'.")
            metainfo = {**model.METAINFO, **metainfo}
        if not metainfo.get('classes'):
            raise ValueError(
                'ScribbleDataset needs class names: give metainfo=dict(classes=[…]), or like= the '
                "name of a dataset such as 'PascalVOCDataset'."
            )
        # With `like`, metainfo may choose some of that dataset's classes, as mmseg allows.
        stored = model.METAINFO['classes'] if like is not None else metainfo['classes']
        chosen = list(metainfo['classes'])
        if not set(chosen) <= set(stored):
            raise ValueError(f'{sorted(set(chosen) - set(stored))} are not classes of {like}.')
        self._label_map = {i: chosen.index(c) if c in chosen else 255 for i, c in enumerate(stored)}
        if chosen == list(stored):
            self._label_map = {}
        kwargs['pipeline'] = recording(record_padding(kwargs.get('pipeline')), ['PackSegInputs'])
        super().__init__(
            img_suffix=img_suffix, seg_map_suffix=seg_map_suffix, metainfo=metainfo, lazy_init=True,
            **kwargs,
        )  # fmt: skip
        self.METAINFO = metainfo  # where mmseg's confusion_matrix.py looks for the classes
        self.reader = Reader(stored, reduce_zero_label=self.reduce_zero_label, **options)
        steps = self.pipeline.transforms
        self.loader: Any = next((step for step in steps if isinstance(step, LoadImage)), None)
        self.cache = SampleCache(steps, cache_mb) if cache_mb else None
        self._numbered_segments = NumberedSegments()
        if not lazy_init:
            self.full_init()

    def get_label_map(self, new_classes: Any = None) -> dict | None:
        return self._label_map or None

    def _existing(self, what: str, location: str | None) -> Path:
        if not location or not Path(location).exists():
            raise FileNotFoundError(f'The {what} should be at {location}. {self.how_to_get}')
        return Path(location)

    def _listed(self, listing: str | Path, folder: Path, complete: bool) -> list[Path]:
        """The images that a text file names. A complete one names no others."""
        listing = self._existing('list of images', str(listing))
        images = find_images(folder, self.img_suffix)
        by_name = {plain(image.name): image for image in images}
        exact = {image.name: image for image in images}

        def look_up(text: str) -> _Lookup:
            names = [line.strip() for line in text.splitlines() if line.strip()]
            found = [exact.get(name) or by_name.get(image_key(name)) for name in names]
            absent = [name for name, image in zip(names, found) if image is None]
            return _Lookup(absent, list(filter(None, found)))

        # Of several code pages, the right one is that under which the names match.
        attempts = map(look_up, readings(listing.read_bytes(), self.reader.encoding))
        absent, found = min(
            attempts, key=lambda attempt: len(attempt.absent), default=_Lookup([], [])
        )
        if absent and complete:
            raise FileNotFoundError(
                f'{listing} names {len(absent)} images that are not in {folder}, such as '
                f'{absent[0]!r}. {self.how_to_get}'
            )
        return [image.path for image in found]

    def _folders(self) -> tuple[Path, Path]:
        images, labels = map(self.data_prefix.get, ('img_path', 'seg_map_path'))
        return self._existing('images', images), self._existing('labels', labels)

    def _all_pairs(self) -> Pairs:
        suffixes = self.img_suffix, self.seg_map_suffix
        return find_pairs(*self._folders(), *suffixes, self.reader.encoding)

    @property
    def channel_files(self) -> int | None:
        return self.loader.layout['channel_files'] if self.loader else None

    def unused_files(self) -> list[Message]:
        """Why each file of the two folders is not read, but for the images that lack labels."""
        with noting([]):  # `find_pairs` gives these warnings
            every, chosen = self._all_pairs(), self.find_pairs()
        suffixes = self.img_suffix, self.seg_map_suffix
        reasons = unused_files(*self._folders(), every, *suffixes, self.channel_files)
        kept = set(chosen.matched)
        left_out = [pair.image for pair in every.matched if pair not in kept]
        return [Message('ann_file or exclude leaves it out.', path=p) for p in left_out] + reasons

    def find_pairs(self) -> Pairs:
        folder, pairs = self._folders()[0], self._all_pairs()
        matched, unscribbled = pairs.matched, pairs.unscribbled
        if self.ann_file and not Path(self.ann_file).is_dir():
            wanted, source_of = self._listed(self.ann_file, folder, True), dict(matched)
            matched = [Pair(path, source_of[path]) for path in wanted if path in source_of]
            unscribbled = [path for path in wanted if path not in source_of]
        if self.exclude:
            excluded = set(self._listed(Path(self.data_root or '', self.exclude), folder, False))
            matched = [pair for pair in matched if pair.image not in excluded]
            unscribbled = [path for path in unscribbled if path not in excluded]
        ignored = self.unscribbled == 'ignore' and matched
        return pairs._replace(matched=matched, unscribbled=[] if ignored else unscribbled)

    def scribble_pairs(self, pairs: Pairs) -> list[Pair]:
        """Those of `find_pairs` whose file holds scribbles."""
        return pairs.matched

    def describe(self, image: Path, source: Source) -> dict:
        return dict(
            img_path=str(image),
            seg_map_path=str(source.path),
            scribble_entry=source.entry,
            label_map=self.label_map,
            reduce_zero_label=self.reduce_zero_label,
            seg_fields=[],
        )

    def _check_placed_alike(self, image: Volume, labels: LabelVolume) -> None:
        """The reader places labels on their image without knowing the axes of `LoadImage`."""
        if placement(image, labels.volume) and labels.open_image().axes != image.axes:
            axes = image.axes.replace('C', '')
            raise ScribbleError(
                "it is placed on its image, so it needs the image's axes. Set ",
                Option('axes', axes),
                ' for the labels too.',
                path=labels.volume.path,
            )

    def _slices(self, image: Path, source: Source) -> list[int] | None:
        """The slices that hold a scribble, or None for a flat image. The two files must fit."""
        labels = (
            LabelVolume(source.path, image, self.reader.meaning) if is_volume(source.path) else None
        )
        sliced = labels is not None and labels.slices > 1
        volume_suffixes = VOLUME_SUFFIXES + TIFF_SUFFIXES if sliced else VOLUME_SUFFIXES
        if self.loader is None and format_of(image) in volume_suffixes:
            raise ScribbleError(f"mmseg's loader cannot read a volume. {CURE}", path=image)
        channel_paths(image, self.channel_files)  # which must all be there
        volume = self.loader.open(image, sliced) if self.loader and is_array_file(image) else None
        check_pair(volume or image, labels.volume if labels else source.path)
        if volume is not None:
            volume.hold()  # or each epoch's new workers would decompress it again
            for note in volume.stored.notes:
                warn(Message(note, path=image))
        if labels is None:
            return None
        if volume is not None:
            self._check_placed_alike(volume, labels)
        self._numbered_segments.add(labels.volume, self.reader.meaning)
        return (
            self.reader.scribbled_slices(source.path, labels.placement and image)
            if sliced
            else None
        )

    def samples_of(self, image: Path, source: Source) -> list[dict]:
        sample, slices = self.describe(image, source), self._slices(image, source)
        return [sample] if slices is None else [dict(sample, slice=index) for index in slices]

    def load_data_list(self) -> list[dict]:
        pairs = self.find_pairs()
        matched, unscribbled, orphans = pairs.matched, pairs.unscribbled, pairs.orphans
        where = self._folders()[1]
        if not matched or (unscribbled and self.unscribbled == 'error'):
            example = f', such as {unscribbled[0]}' if unscribbled else ''
            cure = Message(
                f'{self.how_to_get} To leave such images out, set ',
                Option('unscribbled', 'skip'),
                '.',
            )
            counts = (
                f'{len(matched)} images have labels in {where} and {len(unscribbled)} have none'
            )
            raise FileNotFoundError(Message(f'{counts}{example}. ', pairs.advice() or cure))
        if unscribbled or orphans:
            news = f'{len(unscribbled)} images without labels, {len(orphans)} labels without images'
            print_log(f'{where}: left out {news}. See `softsl check`.', 'current', logging.WARNING)
        samples = [sample for pair in matched for sample in self.samples_of(*pair)]
        if not samples:
            raise ScribbleError('no slice of any volume holds a label. Check the path.', path=where)
        return samples

    @property
    def readers(self) -> dict:
        """What `LoadScribbles` needs besides a sample, and is the same for all."""
        return dict(scribble_reader=self.reader)

    def get_data_info(self, idx: int) -> dict:
        return {**super().get_data_info(idx), **self.readers}

    def prepare_data(self, idx: int) -> Any:
        sample = self.get_data_info(idx)
        if self.loader is None:  # mmseg's loader has no limit of its own
            check_limit(sample['img_path'])
        return (self.cache or self.pipeline)(sample)
