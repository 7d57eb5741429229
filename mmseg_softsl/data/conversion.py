"""Turning a folder of label files into new ones: in parallel, resumably, and losing no file."""

from __future__ import annotations

import contextlib
import multiprocessing
import os
import signal
import threading
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, Callable, Iterable, NamedTuple

import numpy as np

from .errors import Message, Option, ScribbleError, message_of, noting
from .formats import SHAPE_SUFFIXES
from .imageio.alignment import is_placed_by_position
from .imageio.images import read_image
from .imageio.suffixes import suffix_of
from .imageio.volumes import is_volume, open_volume
from .outputs import Output, fingerprint
from .pairing import Source, find_scribbles, images_apart, pair
from .pairing.listing import as_source

Maker = Callable[..., np.ndarray]  # of a source, its image if known, and for a volume, a slice
_SHAPE_RULES = '0.3'  # the release that last changed which pixels the shapes of a file give
_working = threading.Lock()  # held while a worker process has a file in hand


@dataclass(frozen=True)
class Conversion:
    """Which label files to read, and where to write. The fields are `softsl convert`'s flags."""

    source: Path
    out: Path
    suffix: str | None = None
    images: Path | None = None
    workers: int = 1
    overwrite: bool = False
    # The options of `Reader` that matter for finding and opening the files.
    encoding: str | None = None
    key: str | None = None
    axes: str | None = None
    values: Any = None


class Converted(NamedTuple):
    outcomes: Counter[str]  # how many files were 'written' or 'already done', or 'failed'
    notes: list[Message]
    faults: list[Message]


class _Job(NamedTuple):
    source: Source
    image: Path | None
    target: Path


class _Plan(NamedTuple):
    jobs: list[_Job]
    faults: list[Message]


class _Result(NamedTuple):
    outcome: str
    notes: list[Message]
    fault: Message | None = None


def restamped(output: Output, source: Path, holds_result: Callable[[], bool]) -> Output:
    """The output, with the rules for drawing shapes added to its stamp.

    A file whose stamp lacks them was drawn by older rules. It counts as done only if
    `holds_result` finds that it has the pixels which today's rules give.
    """
    if source.suffix.lower() not in SHAPE_SUFFIXES:
        return output
    if output.path.exists() and output.notes().get('stamp') == output.stamp:
        if holds_result():
            return output
        if not output.overwrite:
            raise FileExistsError(
                Message(
                    'an earlier release made it, and its shapes are now drawn differently. Choose '
                    'another folder, or pass ',
                    Option('overwrite', True),
                    '.',
                    path=output.path,
                )
            )
    return replace(output, stamp=fingerprint((output.stamp, _SHAPE_RULES)))


def _write_picture(make: Maker, job: _Job, output: Output) -> bool:
    @lru_cache(maxsize=1)
    def labels() -> np.ndarray:
        return make(job.source, job.image)

    def holds_result() -> bool:
        return np.array_equal(read_image(job.target), np.atleast_3d(labels()))

    output = restamped(output, job.source.path, holds_result)
    if output.is_done():
        return False
    output.write_png(labels())
    return True


def _write_volume(make: Maker, job: _Job, output: Output, task: Conversion) -> bool:
    volume = open_volume(job.source.path, task.key, axes=task.axes, labels=True)

    @lru_cache(maxsize=1)
    def labels() -> np.ndarray:
        image = job.image
        if image and is_placed_by_position(image, volume):
            make(job.source, image, 0)  # which checks the fit; the result keeps its own grid
            image = None
        stack = np.stack([make(job.source, image, n) for n in range(volume.slices)])
        if stack.ndim != 3 or stack.dtype != np.uint8:
            raise ScribbleError(
                'its values are no bytes. Run `softsl convert` first.', path=volume.path
            )
        return stack

    def holds_result() -> bool:  # release 0.2 did not stamp these
        try:
            there = open_volume(job.target, axes=task.axes, labels=True).array()
        except (ScribbleError, OSError):
            return False
        return np.array_equal(there[..., 0], labels())

    if output.is_done(holds_result):
        return False
    output.write(volume.encode(labels()))
    return True


def _work(make: Maker, settings: object, task: Conversion, job: _Job) -> _Result:
    notes: list[Message] = []
    # With `values` the file may be a painted photo, which is read against the bare one.
    photos = [job.image] if job.image and task.values else []
    try:
        output = Output(job.target, fingerprint(settings, job.source.path, *photos), task.overwrite)
        with _working, noting(notes):
            if is_volume(job.source.path):
                written = _write_volume(make, job, output, task)
            else:
                written = _write_picture(make, job, output)
    except (ScribbleError, OSError) as error:
        return _Result('failed', notes, message_of(error).about(job.source.path, job.source.entry))
    return _Result('written' if written else 'already done', notes)


def _output_name(source: Source, suffix: str | None) -> str:
    """A suffix's own words are kept, and so is the format of a volume."""
    words = as_source(Path('x' + (suffix or '')), Path()).name[1:]
    return source.name + words + (suffix_of(source.path) if is_volume(source.path) else '.png')


def _plan(task: Conversion) -> _Plan:
    for path in filter(None, (task.source, task.images)):
        if not path.exists():
            raise FileNotFoundError(f'{path} does not exist. Check the path.')
    out = task.out.resolve()
    if out in (task.source.resolve(), task.images and task.images.resolve()):
        raise ValueError(f'{task.out} holds the input. Write to another folder.')
    images = images_apart(task.images, task.source, None, task.suffix) if task.images else []
    sources, faults = find_scribbles(task.source, task.suffix, task.encoding, images)
    if task.source.is_dir() and task.source.resolve() in out.parents:
        sources = [source for source in sources if out not in source.path.resolve().parents]
    if not sources and not faults:
        raise FileNotFoundError(
            f'{task.source} holds no label image or volume, and no scribbles as JSON, XML or CSV.'
        )

    jobs = [_Job(source, None, out / _output_name(source, task.suffix)) for source in sources]
    if task.images:
        pairs = pair(images, sources)
        faults += [
            Message(f'{s.name} matches no image in {task.images}.', path=s.path)
            for s in pairs.orphans
        ]
        image_of = {source: image for image, source in pairs.matched}
        jobs = [job._replace(image=image_of[job.source]) for job in jobs if job.source in image_of]

    inputs = {source.path.resolve() for source in [*sources, *images]}
    claims = Counter(str(job.target).casefold() for job in jobs)
    safe = []
    for job in jobs:
        if out not in job.target.resolve().parents or job.target.resolve() in inputs:
            fault = f'{job.target} is an input or outside {out}. Rename it.'
            faults.append(Message(fault, path=job.source.path))
        elif claims[str(job.target).casefold()] > 1:
            fault = (
                f'another file would also become {job.target.name}. Choose a format with '
                '--suffix, or name the photos with --images.'
            )
            faults.append(Message(fault, path=job.source.path))
        else:
            safe.append(job)
    return _Plan(safe, faults)


def _follow_parent() -> None:
    """Make a worker end when its parent does, and never in the middle of writing a file."""

    def wait_and_exit() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        with _working:
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # on Ctrl-C, the parent stops handing out files
    threading.Thread(target=wait_and_exit, daemon=True).start()


def convert_all(
    task: Conversion, make: Maker, settings: object, progress: Callable[[Iterable, int], Iterable]
) -> Converted:
    """Write what `make` returns for each label file.

    Args:
        settings: Whatever the results depend on besides their sources. It goes into their stamps.
        progress: Wraps the results as they come, given their number.
    """
    jobs, faults = _plan(task)
    workers = max(min(task.workers, len(jobs)), 1)
    with ProcessPoolExecutor(workers, initializer=_follow_parent) as pool:
        pending: Any = pool.map(partial(_work, make, settings, task), jobs)
        with contextlib.closing(pending):  # which cancels the jobs that have not begun
            results = list(progress(pending, len(jobs)))
    return Converted(
        Counter(result.outcome for result in results),
        [note for result in results for note in result.notes],
        faults + [result.fault for result in results if result.fault],
    )
