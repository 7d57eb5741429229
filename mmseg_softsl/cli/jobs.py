"""Turning a folder of label files into new ones: in parallel, resumably, and losing no file."""

from __future__ import annotations

import argparse
import contextlib
import hashlib
import os
import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import lru_cache, partial
from pathlib import Path
from typing import Callable, Iterable, Iterator, NamedTuple, TextIO

import numpy as np
from rich.console import Console
from rich.progress import track

from ..data import ScribbleError
from ..data.imageio.volumes import is_volume, open_volume, suffix_of
from ..data.pairing import Source, find_scribbles, images_apart, pair
from ..data.pairing.listing import as_source
from ..data.reader_options import as_flags
from ..data.writing import note_of, write_atomically, write_png

Maker = Callable[..., np.ndarray]  # of a source, its image if known, and for a volume, a slice

_MOST_NOTES = 20
_MOST_NAMES = 10


class _Job(NamedTuple):
    source: Source
    image: Path | None
    target: Path


def progress(items: Iterable, total: int, description: str) -> Iterable:
    return track(items, description, total, console=Console(stderr=True))


@contextlib.contextmanager
def noting(notes: list[str]) -> Iterator[None]:
    """Add the warnings that are raised within to the notes."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter('always', UserWarning)
        try:
            yield
        finally:
            notes += [str(w.message) for w in caught if w.category is UserWarning]


def _merged(findings: list[str]) -> list[str]:
    """What is said of several files is said once, under their names."""
    files: dict[str, list[str]] = {}
    for finding in dict.fromkeys(findings):
        name, _, said = finding.partition(': ')
        of_a_file = said and os.path.exists(name.partition(' (image ')[0])
        files.setdefault(said if of_a_file else finding, []).extend([name] * bool(of_a_file))
    merged = []
    for said, names in files.items():
        more = f' and {len(names) - _MOST_NAMES} more' * (len(names) > _MOST_NAMES)
        merged.append(f'{", ".join(names[:_MOST_NAMES])}{more}: {said}' if names else said)
    return merged


def report_notes(notes: list[str], file: TextIO | None = None) -> None:
    notes = _merged(notes)
    for note in notes[:_MOST_NOTES]:
        print('note:', note, file=file)
    if len(notes) > _MOST_NOTES:
        print(f'and {len(notes) - _MOST_NOTES} more notes', file=file)


def report_faults(faults: list[str]) -> int:
    """List every fault, and return the exit status."""
    faults = _merged(faults)
    if faults:
        print(
            f'\n{len(faults)} fault{"s" * (len(faults) > 1)}:', *faults, sep='\n  ', file=sys.stderr
        )
    return int(bool(faults))


@lru_cache(maxsize=4)
def _digest(path: Path, changed: int) -> str:
    with path.open('rb') as file:
        digest = hashlib.sha256()
        for block in iter(partial(file.read, 1 << 20), b''):
            digest.update(block)
    return digest.hexdigest()


def fingerprint(settings: object, *sources: Path) -> str:
    """What an output was made from."""
    digests = [_digest(path, path.stat().st_ctime_ns) for path in sources]
    return hashlib.sha256(repr((settings, digests)).encode()).hexdigest()


def is_done(target: Path, stamp: str, overwrite: bool) -> bool:
    """Whether an earlier run wrote this very file. Anything else there is kept, unless told."""
    if not target.exists():
        return False
    if note_of(target, 'stamp') == stamp:
        return True
    _check_free(target, overwrite)
    return False


def _check_free(target: Path, overwrite: bool) -> None:
    if target.exists() and not overwrite:
        raise FileExistsError(
            f'{target}: it exists, and was not made from this source with these settings. Choose '
            'another folder, or pass --overwrite.'
        )


def _write_picture(make: Maker, settings: object, args: argparse.Namespace, job: _Job) -> bool:
    # With `values` the file may be a painted photo, which is read against the bare one.
    photos = [job.image] if job.image and getattr(args, 'values', None) else []
    stamp = fingerprint(settings, job.source.path, *photos)
    if is_done(job.target, stamp, args.overwrite):
        return False
    write_png(job.target, make(job.source, job.image), stamp=stamp)
    return True


def _write_volume(make: Maker, args: argparse.Namespace, job: _Job) -> bool:
    """Not every form of volume has room for a stamp, so one is done if it holds these labels."""
    volume = open_volume(job.source.path, args.key, axes=args.axes, labels=True)
    labels = np.stack([make(job.source, job.image, n) for n in range(volume.slices)])
    if labels.ndim != 3 or labels.dtype != np.uint8:
        raise ScribbleError(f'{volume.path}: its values are no bytes. Run `softsl convert` first.')
    with contextlib.suppress(ScribbleError, OSError):
        there = open_volume(job.target, axes=args.axes, labels=True)
        if np.array_equal(there.array()[..., 0], labels):
            return False
    _check_free(job.target, args.overwrite)
    write_atomically(job.target, volume.encode(labels))
    return True


def _work(
    make: Maker, settings: object, args: argparse.Namespace, job: _Job
) -> tuple[str, str, list[str]]:
    """The outcome, any fault, and the notes."""
    notes: list[str] = []
    try:
        with noting(notes):
            if is_volume(job.source.path):
                written = _write_volume(make, args, job)
            else:
                written = _write_picture(make, settings, args, job)
    except (ScribbleError, OSError) as error:
        whose = f'{job.source.path}: '
        entry = f'{job.source.path} (image {job.source.entry}): ' if job.source.entry else whose
        return 'failed', str(error).replace(whose, entry, 1), notes
    return 'written' if written else 'already done', '', notes


def _output_name(source: Source, suffix: str | None) -> str:
    """A suffix's own words are kept, and so is the form of a volume."""
    words = as_source(Path('x' + (suffix or '')), Path()).name[1:]
    return source.name + words + (suffix_of(source.path) if is_volume(source.path) else '.png')


def _plan(args: argparse.Namespace) -> tuple[list[_Job], list[str]]:
    for path in filter(None, (args.source, args.images)):
        if not path.exists():
            raise FileNotFoundError(f'{path} does not exist. Check the path.')
    out = args.out.resolve()
    if out in (args.source.resolve(), args.images and args.images.resolve()):
        raise ValueError(f'{args.out} holds the input. Write to another folder.')
    images = images_apart(args.images, args.source, None, args.suffix) if args.images else []
    sources, faults = find_scribbles(args.source, args.suffix, args.encoding, images)
    if args.source.is_dir() and args.source.resolve() in out.parents:
        sources = [source for source in sources if out not in source.path.resolve().parents]
    if not sources and not faults:
        raise FileNotFoundError(
            f'{args.source} holds no label image or volume, and no scribbles as JSON, XML or CSV.'
        )

    jobs = [_Job(source, None, out / _output_name(source, args.suffix)) for source in sources]
    if args.images:
        pairs = pair(images, sources)
        faults += [f'{s.path}: {s.name} matches no image in {args.images}.' for s in pairs.orphans]
        image_of = {source: image for image, source in pairs.matched}
        jobs = [job._replace(image=image_of[job.source]) for job in jobs if job.source in image_of]

    inputs = {source.path.resolve() for source in [*sources, *images]}
    claims = Counter(str(job.target).casefold() for job in jobs)
    safe = []
    for job in jobs:
        if out not in job.target.resolve().parents or job.target.resolve() in inputs:
            faults.append(
                f'{job.source.path}: {job.target} is an input or outside {out}. Rename it.'
            )
        elif claims[str(job.target).casefold()] > 1:
            faults.append(
                f'{job.source.path}: another file would also become {job.target.name}. Choose a '
                'form with --suffix, or name the photos with --images.'
            )
        else:
            safe.append(job)
    return safe, faults


def write_all(args: argparse.Namespace, make: Maker, settings: object) -> int:
    jobs, faults = _plan(args)
    work = partial(_work, make, settings, args)
    with ProcessPoolExecutor(max(min(args.workers, len(jobs)), 1)) as pool:
        results = list(progress(pool.map(work, jobs), len(jobs), 'Writing'))
    outcomes = Counter(outcome for outcome, _, _ in results)
    print(
        f'{args.out}:', ', '.join(f'{n} {outcome}' for outcome, n in outcomes.items()) or 'nothing'
    )
    report_notes([as_flags(note) for _, _, notes in results for note in notes], sys.stderr)
    faults += [fault for _, fault, _ in results if fault]
    return report_faults([as_flags(fault, seg_map_suffix='suffix') for fault in faults])
