"""The job of `softsl predict`: masks for new images, as arrays or as files."""

from __future__ import annotations

import contextlib
import os
import shutil
from pathlib import Path
from typing import Any, Callable, Iterator, NamedTuple, Sequence

import numpy as np
from rich.console import Console
from rich.progress import Progress

from ..data import pictures
from ..data.errors import Message, Option, noting
from ..data.imageio.axes import check_layout
from ..data.imageio.images import image_files
from ..data.mask_files import MaskFormat
from ..data.outputs import Output, all_done, fingerprint, require_writable
from ..data.pairing import Source
from ..data.pairing.inputs import gather_inputs, regrouped, without_label_files, without_namesakes
from ..data.polygons import require_rasterio
from .image_sources import ImageFile
from .prediction import Predictor
from .trained_model import noting_about_files, noting_faults

_FOLDERS = 'masks', 'overlays', 'probabilities', 'polygons'


class PredictedFiles(NamedTuple):
    written: list[Path]  # the masks of this run
    already_done: list[Path]  # those that an earlier run made from the same files and settings
    notes: list[Message]
    faults: list[Message]  # of the inputs that got no mask


class _Request(NamedTuple):
    out: Path
    wanted: set[str]  # of `_FOLDERS`
    pages: str | None
    axes: str | None
    overwrite: bool


class _Writer:
    """Writes all that is asked for of each image, and lists the masks in `report`."""

    def __init__(self, predictor: Predictor, request: _Request, report: PredictedFiles) -> None:
        self.predictor, self.request, self.report = predictor, request, report
        layout = request.pages, request.axes
        self.settings = predictor.stamp(
            (predictor.config.model, predictor.pipeline, predictor.flip, *layout)
        )

    def _output(self, folder: str, name: str, *settings: object) -> Output:
        path = self.request.out / folder / name
        return Output(path, fingerprint(settings), self.request.overwrite)

    def __call__(self, image: Source, advance: Callable[[float], object]) -> None:
        """`advance` is told what share of the file has been done since its last call."""
        layout = self.request.pages, self.request.axes
        whole = self.predictor.open(image.path, *layout)
        keys = () if whole.loader.layout['key'] else whole.geometry.series
        files = [self.predictor.open(image.path, *layout, key) for key in keys] or [whole]
        slices = sum(file.slices for file in files)
        for file, key in zip(files, keys or [None]):
            with contextlib.closing(file):
                name = f'{image.name}_series{key}' if key else image.name
                self._write(file, name, key, lambda count: advance(count / slices))

    def _write(
        self, file: ImageFile, name: str, series: str | None, on_slices: Callable[[int], object]
    ) -> None:
        predictor, wanted = self.predictor, self.request.wanted
        form = MaskFormat(
            file.volume,
            predictor.values,
            path=file.path,
            classes=predictor.classes,
            palette=predictor.palette,
        )
        sources = image_files(file.path, file.loader.layout['channel_files'])
        stamp = form.stamp(fingerprint(self.settings, *sources))
        values = None if predictor.values is None else predictor.values.tolist()
        mask = self._output('masks', name + form.suffix, stamp, predictor.background, values)
        soft = self._output('probabilities', f'{name}.npy', stamp)
        outlines = self._output('polygons', f'{name}.geojson', mask.stamp)

        def overlay(own_name: str) -> Output:
            settings = stamp, predictor.background, predictor.palette
            return self._output('overlays', f'{own_name}.png', *settings)

        slices = range(file.volume.slices) if file.volume and file.stacked else ()
        overlays = [overlay(f'{name}/{index:04}') for index in slices] or [overlay(name)]
        by_folder = dict(masks=[mask], overlays=overlays, probabilities=[soft], polygons=[outlines])
        done = all_done(output for folder in wanted for output in by_folder[folder])
        if not done:
            with soft.writing() if 'probabilities' in wanted else contextlib.nullcontext() as path:
                allocate = _on_disk(path, file.stacked) if path else None
                masks = predictor.segment(file, allocate, on_slices).mask
            form.write(mask, masks)
            if 'polygons' in wanted:
                outlines.write(form.polygons(masks))
            if 'overlays' in wanted:
                for output, picture in zip(overlays, self._overlays(file, series, masks)):
                    output.write_png(picture)
        (self.report.already_done if done else self.report.written).append(mask.path)

        if self.request.overwrite:  # what is left of an earlier run would contradict the new mask
            earlier = (self.request.out / 'overlays' / name).glob('[0-9]' * 4 + '.png')
            stale = [overlay(f'{name}/{path.stem}') for path in earlier if file.stacked]
            stale += [Output(mask.path.parent / f'{Path(name).name}.png', mask.stamp, True)]
            for output in (soft, outlines, overlay(name), *stale):
                output.remove_if_stale()

    def _overlays(
        self, file: ImageFile, series: str | None, masks: np.ndarray
    ) -> Iterator[np.ndarray]:
        """Of the slices as the file stores them, however the network saw them."""
        predictor, step = self.predictor, pictures.overlay_step(masks.shape[1:])
        layout = self.request.pages, self.request.axes
        plain = ImageFile(
            file.path, predictor.loading, *layout, series=series, bands=predictor.bands
        )
        shown = np.s_[::step, ::step]
        for index, mask in enumerate(masks):
            large = plain.large_slice(index)
            image = large.part(shown) if large else plain.load(index)['img'][shown]
            yield pictures.tinted(np.atleast_3d(image), mask[shown], predictor.palette)


def _on_disk(path: Path, stacked: bool) -> Callable[[tuple[int, ...]], np.ndarray]:
    """Probabilities may be larger than the memory, so they go straight into their file."""

    def allocate(shape: tuple[int, ...]) -> np.ndarray:
        needed = 4 * int(np.prod(shape, dtype=float))
        if needed > shutil.disk_usage(path.parent).free:  # a full disk would kill the process
            raise OSError(
                f'its probabilities need {needed >> 20:,} MiB. Free some in {path.parent}.'
            )
        stored = shape if stacked else (shape[0], *shape[2:])
        return np.lib.format.open_memmap(path, 'w+', np.float32, stored).reshape(shape)

    return allocate


def _predict_files(
    load: Callable[[], Predictor], given: list[Path], request: _Request, suffix: str | None
) -> PredictedFiles:
    report = PredictedFiles([], [], [], [])
    check_layout(request.pages, request.axes)
    if 'polygons' in request.wanted:
        require_rasterio()
    images = gather_inputs(given, [request.out / each for each in _FOLDERS], suffix, report.faults)
    if not images:
        return report
    require_writable(request.out)
    with noting_about_files(report.notes):
        predictor = load()
    channel_files = getattr(predictor.loading[0], 'layout', {}).get('channel_files')
    images = regrouped(images, given, getattr(predictor.dataset, 'img_suffix', None), channel_files)
    label_suffix = getattr(predictor.dataset, 'seg_map_suffix', None)
    images = without_label_files(images, label_suffix, given, report.notes)
    images = without_namesakes(images, report.faults)

    write = _Writer(predictor, request, report)
    with Progress(console=Console(stderr=True)) as progress:
        task = progress.add_task('Predicting', total=len(images))
        for count, image in enumerate(images, 1):
            with noting_faults(report.faults, image.path), noting(report.notes):
                write(image, lambda share: progress.advance(task, share))
            progress.update(task, completed=count)
    return report


def predict(
    config: Any,
    checkpoint: str | os.PathLike,
    images: Any,
    *,
    out: str | os.PathLike | None = None,
    overlays: bool = False,
    probabilities: bool = False,
    polygons: bool = False,
    axes: str | None = None,
    pages: str | None = None,
    spacing: Sequence[float] | None = None,
    suffix: str | None = None,
    overwrite: bool = False,
    **options: Any,
) -> Any:
    """Segment an image or a volume, or a list of them, as `softsl predict` does.

    Args:
        config: A config, its path, or the name of a shipped one.
        images: Paths, or arrays in the file's own values and band order, so with colour as RGB.
            An array is H×W, H×W×C or Z×H×W×C. With `out`, paths of files and of folders.
        out: A folder to write the results to, instead of returning them.
        overlays: Whether to also write each mask over its image. It needs `out`.
        probabilities: Whether to return or write those of the classes too.
        polygons: Whether to also write the regions' outlines as GeoJSON. It needs `out`.
        axes: The meaning of each axis of an array or a file, such as 'ZYX' or 'YXZ'.
        pages: 'channels' or 'slices', for a file whose third axis could be either.
        spacing: Of an array's rows and columns, if the pipeline has `ResizeToSpacing`.
        suffix: From folders, take only files with this ending.
        overwrite: Whether to replace earlier files in `out` that differ.
        options: `device`; `flip`, one of 'horizontal', 'vertical' and 'both';
            `largest_component`, with the name of the `background` class; `stored_values`, for the
            values of the training labels in place of class numbers; `batch_size`; `scale`, a factor
            to resize by in place of the pipeline's; and `ignore_record`.

    Returns:
        A `Prediction`, or a list of them. The mask of an array has that array's axes, but for
        its bands. That of a file is H×W or Z×H×W, as `read_image` gives its slices.
        With `out`, a `PredictedFiles`: a bad file is listed in its `faults`, and raises no error.
    """
    listed = isinstance(images, (list, tuple))
    inputs = list(images) if listed else [images]
    if out is not None:
        if spacing is not None or not all(isinstance(x, (str, os.PathLike)) for x in inputs):
            raise ValueError('out= is for files and folders. Leave it out for arrays and spacing=.')
        asked = zip(_FOLDERS, (True, overlays, probabilities, polygons))
        request = _Request(Path(out), {name for name, on in asked if on}, pages, axes, overwrite)
        return _predict_files(
            lambda: Predictor(config, checkpoint, **options),
            list(map(Path, inputs)),
            request,
            suffix,
        )
    if overlays or polygons or suffix or overwrite:
        needs = 'overlays, polygons, suffix and overwrite are for writing files. Name a folder: '
        raise ValueError(Message(needs, Option('out', 'predictions'), '.'))
    predictor = Predictor(config, checkpoint, **options)
    results = [
        predictor(image, probabilities=probabilities, axes=axes, pages=pages, spacing=spacing)
        for image in inputs
    ]
    return results if listed else results[0]
