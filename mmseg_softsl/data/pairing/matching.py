"""Which scribbles belong to which image."""

from __future__ import annotations

import os
import posixpath
import re
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple, Sequence

from ..errors import ErrorKind, Message, Option, ScribbleError, join, reading, warn
from ..formats import SHAPE_SUFFIXES, TABLE_SUFFIXES, TOOL_SUFFIXES, documents, yolo
from ..formats.refused import refusal_by_name
from ..imageio.alignment import SLICER_SUFFIX
from ..imageio.array_formats import hdf5_arrays
from ..imageio.dicom_files import DICOM_SUFFIXES, series_files
from ..imageio.suffixes import VOLUME_SUFFIXES, format_of, suffix_of
from ..imageio.volumes import naming
from ..names import IMAGE_SUFFIXES, plain, without_suffix
from .listing import (
    SCRIBBLE_SUFFIXES,
    Source,
    as_source,
    find_images,
    find_scribbles,
    list_files,
    stated_image,
    stem_of,
)
from .suffixes import guess_suffixes, spelt

_HDF5 = '.h5', '.hdf5'  # one such file may hold an image and its labels


def refusal(path: Path) -> Message:
    """Why this file cannot annotate anything, if so."""
    try:
        if not refusal_by_name(path) and path.suffix.lower() in SHAPE_SUFFIXES:
            documents(path)
    except ScribbleError as error:
        return error.message
    return refusal_by_name(path)


def first_word(path: Path) -> str:
    """A name without any of its suffixes, known or not."""
    return plain(path.name).partition('.')[0]


def unknown_format(path: Path, labels: bool) -> Message:
    if labels and path.suffix.lower() == yolo.SUFFIX:
        text = "YOLO's files are read only if no others pair. Give all labels one format."
        return Message(text, kind=ErrorKind.UNSUPPORTED_FORMAT)
    what, cure = ('labels', 'PNG') if labels else ('images', 'PNG, TIFF')
    return Message(
        f'its format, {path.suffix or "without a suffix"}, is not one that {what} are read from. '
        f'If it holds some, export them as {cure} or NIfTI.',
        kind=ErrorKind.UNSUPPORTED_FORMAT,
    )


class Pair(NamedTuple):
    image: Path
    source: Source


class Pairs(NamedTuple):
    matched: list[Pair]
    unscribbled: list[Path]
    orphans: list[Source]

    def suffix_guesses(self, least: int | None = None) -> list[dict]:
        """Such as would pair at least so many files; by default, more than are paired now."""
        files = [source.path for source in self.orphans if source.entry is None]
        files = [path for path in files if path.name.lower().endswith(SCRIBBLE_SUFFIXES)]
        least = least or len(self.matched) + 1
        # Labels that are named after the DICOM files in a folder make each of those an image.
        names = {stem_of(source) for source in self.orphans}
        slices = [file for path in self.unscribbled if path.is_dir() for file in series_files(path)]
        named = [f for f in slices if plain(f.stem) in names and suffix_of(f) in DICOM_SUFFIXES]
        if len(named) >= least:
            return [dict(img_suffix=suffix_of(named[0]))]
        # A series has no ending of its own, but its labels may.
        images = [Path(f'{path}.dcm') if path.is_dir() else path for path in self.unscribbled]
        return guess_suffixes(images, files, least)

    def advice(self) -> Message:
        """Why images found no scribbles though there are some, and the cure; else nothing."""
        guesses = self.suffix_guesses()
        if guesses:
            either = join(' or ', map(spelt, guesses))
            return Message("The labels' names end unlike the images'. Set ", either, '.')
        for guess in self.suffix_guesses(1):
            return Message(
                'Some files would pair with ',
                spelt(guess),
                ', but then not those that pair now. Name all the labels alike.',
            )
        bare = {first_word(path): path for path in self.unscribbled}
        for source in self.orphans:
            if not source.path.name.lower().endswith(SCRIBBLE_SUFFIXES) and source.entry is None:
                image = bare.get(first_word(source.path))
                if image not in (None, source.path) and not refusal(source.path):
                    fault = unknown_format(source.path, labels=True)
                    return Message(f'it has the name of {image}, but ', fault, path=source.path)
        stems = {stem_of(as_source(path, path.parent)): path for path in self.unscribbled}
        suspects = [s for s in self.orphans if stem_of(s) in stems]
        others = [] if self.matched else sorted(self.orphans, key=lambda s: s.path.suffix == '.txt')
        for source in [*suspects, *others][:100]:
            if refusal(source.path):
                return refusal(source.path).about(source.path)
            if source in suspects and source.path != stems[stem_of(source)]:
                return Message(
                    f'{source.entry or source.path} has the name of {stems[stem_of(source)]}, but '
                    'another subfolder. If they belong together, give their subfolders one name.'
                )
        slices = [path for path in self.unscribbled if suffix_of(path) in DICOM_SUFFIXES]
        if len(slices) > 1 and any(suffix_of(s.path) in VOLUME_SUFFIXES for s in self.orphans):
            return Message(
                f'If the DICOM files in {slices[0].parent} are a series, move them into a '
                'subfolder that is named as its labels are.'
            )
        return Message()


def _as_uploaded(stem: str) -> str:
    """Label Studio keeps only such characters of a name, and puts eight hex digits before it."""
    return re.sub(r'[^-\w.]', '', stem.replace(' ', '_'))


class _Fit(NamedTuple):
    """How well the subfolders of labels agree with an image's. The larger, the better."""

    same_subfolders: bool
    shared_folders: int  # counted upwards from the files


_WORST_FIT = _Fit(same_subfolders=False, shared_folders=-1)


class _Match(NamedTuple):
    fit: _Fit
    images: list[Source]  # all that fit so well


class _Claim(NamedTuple):
    fit: _Fit
    source: Source


def _folders_upwards(name: str) -> list[str]:
    """['b', 'a'] for 'a/b/c'."""
    folders = plain(name).replace('\\', '/').split('/')[:-1]
    return folders[::-1]


def _fit(labels: Path, name: str, image: Source) -> _Fit | None:
    """Of labels of this relative name and an image of their stem; None if they are no pair."""
    label_folders, image_folders = _folders_upwards(name), _folders_upwards(image.name)
    # One's subfolders must be the end of the other's: 'city' fits 'train/city'.
    if any(ours != theirs for ours, theirs in zip(label_folders, image_folders)):
        return None
    above_image = _folders_upwards(os.path.abspath(image.path))
    shared = len(os.path.commonprefix([label_folders, above_image]))
    if len(label_folders) > len(image_folders) == shared:
        # Labels in val/ do not annotate an image in train/, if a val/ beside it has its namesake.
        images_root, extra_folder = image.path.parents[shared], name.split('/')[-2 - shared]
        beside = images_root.absolute().parent / extra_folder
        namesake = beside / image.path.relative_to(images_root)
        if namesake.exists() and not (namesake.samefile(labels) or namesake.samefile(image.path)):
            return None
    return _Fit(same_subfolders=label_folders == image_folders, shared_folders=shared)


def _best_match(source: Source, name: str, namesakes: list[Source]) -> _Match:
    fits = {image: _fit(source.path, name, image) for image in namesakes}
    best = max(filter(None, fits.values()), default=_WORST_FIT)
    found = [image for image, fit in fits.items() if fit == best]
    # A tie goes to the same letter case, and then to the suffix that the labels state.
    found = [image for image in found if image.name == name] or found
    stated = plain(source.entry or '').replace('\\', '/').rpartition('/')[2]
    return _Match(best, [image for image in found if plain(image.path.name) == stated] or found)


class _Images:
    """Looks up the images that a source may mean."""

    def __init__(self, images: list[Source]) -> None:
        self.by_path = {image.path.resolve(): image for image in images}
        self.by_stem, self.uploaded = defaultdict(list), defaultdict(list)
        self.series_within = defaultdict(list)  # as in patient/study/series
        for image in images:
            for folder in _folders_upwards(image.name) if image.path.is_dir() else ():
                self.series_within[folder].append(image)
            self.by_stem[stem_of(image)].append(image)
            self.uploaded[_as_uploaded(stem_of(image))].append(image)

    def meant_by(self, source: Source) -> _Match:
        stem = stem_of(source)
        if stem not in self.by_stem and source.path.name.lower().endswith(SLICER_SUFFIX):
            stem = re.sub(r'\.seg$', '', stem)
        if stem not in self.by_stem and stem in self.series_within:
            return _Match(_WORST_FIT, self.series_within[stem])
        if stem in self.by_stem:
            return _best_match(source, source.name, self.by_stem[stem])
        if re.match('[0-9a-f]{8}-', stem) and stem[9:] in self.uploaded:
            return _best_match(source, posixpath.basename(source.name), self.uploaded[stem[9:]])
        stated = stated_image(source)
        there = self.by_path.get((source.path.parent / stated).resolve())
        if there is not None:
            return _Match(_Fit(same_subfolders=True, shared_folders=there.name.count('/')), [there])
        name = posixpath.join(posixpath.dirname(source.name), posixpath.basename(stated))
        renamed = source._replace(name=without_suffix(name))
        return _best_match(source, renamed.name, self.by_stem.get(stem_of(renamed), []))


def _holds_its_labels(path: Path) -> bool:
    if suffix_of(path) not in _HDF5:
        return False
    with naming(path):
        return len(hdf5_arrays(path)) > 1


def _is_secondary(source: Source) -> bool:
    """Formats that often lie, as a by-product, among the files that are meant."""
    suffix = suffix_of(source.path)
    return suffix in (*TABLE_SUFFIXES, *VOLUME_SUFFIXES) or bool(source.entry and suffix == '.json')


def _is_foreign(source: Source) -> bool:
    """Such as the JSON file of a scan's settings, which has the scan's name; or VOC's boxes."""
    fault = refusal(source.path)
    if not fault and suffix_of(source.path) == '.xml':
        return documents(source.path)[0].kind == 'voc'
    return fault.kind is ErrorKind.UNSUPPORTED_FORMAT


def _choose(image: Path, rivals: list[Source]) -> Source:
    if len(rivals) > 1:
        rivals = [source for source in rivals if not _is_foreign(source)] or rivals
    first = [source for source in rivals if suffix_of(source.path) not in TOOL_SUFFIXES] or rivals
    first = [source for source in first if not _is_secondary(source)] or first
    if len(first) > 1 and first[0].path == first[1].path:
        raise ScribbleError(
            f'{first[0].path} annotates {image} twice, as {first[0].entry!r} and '
            f'{first[1].entry!r}. Remove one, or keep the images in subfolders of those names.'
        )
    if len(first) > 1:
        raise ScribbleError(
            f'{first[0].path} and {first[1].path} both annotate {image}. Remove one, or choose a '
            'format with ',
            Option('seg_map_suffix'),
            '.',
        )
    for other in set(rivals) - set(first):
        with reading(other.path):
            warn(
                f'it gives way to the {suffix_of(first[0].path)} files. ',
                Option('seg_map_suffix'),
                ' chooses.',
            )
    return first[0]


def pair(images: list[Source], scribbles: list[Source]) -> Pairs:
    """Match by name, where the subfolders agree as far as both have any."""
    index, orphans = _Images(images), []
    claims: dict[Path, list[_Claim]] = defaultdict(list)
    for source in scribbles:
        itself = index.by_path.get(source.path.resolve())
        if itself is not None:  # labels may lie among the images
            if _holds_its_labels(source.path):
                claims[itself.path].append(_Claim(_WORST_FIT, source))
            continue
        fit, found = index.meant_by(source)
        if len(found) > 1:
            raise ScribbleError(
                f'{source.path} fits both {found[0].path} and {found[1].path}. Rename one, or put '
                "the labels in their image's subfolder."
            )
        if found:
            claims[found[0].path].append(_Claim(fit, source))
        else:
            orphans.append(source)
    chosen = {}
    for image, rivals in claims.items():
        best = max(claim.fit for claim in rivals)
        chosen[image] = _choose(image, [source for fit, source in rivals if fit == best])
        orphans += [source for fit, source in rivals if fit != best and source.path != image]
    unscribbled = [image.path for image in images if image.path not in chosen]
    return Pairs([Pair(*each) for each in sorted(chosen.items())], unscribbled, orphans)


def _passed_over(folder: Path, images: Path, pairs: Pairs) -> list[Source]:
    """The files that were not even listed, but may be why images have no scribbles."""
    every = [as_source(path, folder) for path in list_files(folder, [''])]
    if pairs.matched:
        stems = {stem_of(as_source(path, path.parent)) for path in pairs.unscribbled}
        every = [s for s in every if suffix_of(s.path) not in IMAGE_SUFFIXES]
        every = [s for s in every if without_suffix(stem_of(s)) in stems]
    seen = {source.path.resolve() for source in [*pairs.orphans, *dict(pairs.matched).values()]}
    if folder.resolve() != images.resolve():
        seen |= {path.resolve() for path in pairs.unscribbled}
    return [source for source in every if source.path.resolve() not in seen]


def images_apart(
    images: Path, scribbles: Path, img_suffix: str | None, seg_map_suffix: str | None
) -> list[Source]:
    """A file that could be an image or labels is labels if their folder or suffix is narrower."""
    found, suffix = find_images(images, img_suffix), (seg_map_suffix or '').lower()
    outer, inner = images.resolve(), scribbles.resolve()
    if outer in inner.parents:
        return [i for i in found if inner not in (i.path.resolve(), *i.path.resolve().parents)]
    if outer == inner and len(suffix) > len(img_suffix or '') and suffix not in _HDF5:
        return [image for image in found if not image.path.name.lower().endswith(suffix)]
    return found


def find_pairs(
    images: Path,
    scribbles: Path,
    img_suffix: str | None = None,
    seg_map_suffix: str | None = None,
    encoding: str | None = None,
    formats: Sequence[str] = SCRIBBLE_SUFFIXES,
) -> Pairs:
    """Pair a folder of images with a folder, or one file, of scribbles. The folders may be one."""
    photos = images_apart(images, scribbles, img_suffix, seg_map_suffix)
    sources, faults = find_scribbles(scribbles, seg_map_suffix, encoding, photos, formats)
    if faults:
        raise ScribbleError(join('\n', faults))
    matched, unscribbled, orphans = pair(photos, sources)
    if not (matched or seg_map_suffix):
        texts = pair(photos, find_scribbles(scribbles, yolo.SUFFIX, encoding).sources)
        if texts.matched:
            matched, unscribbled, orphans = texts
    if any(suffix_of(image) in IMAGE_SUFFIXES for image, _ in matched):  # a stray array is no image
        unscribbled = [path for path in unscribbled if format_of(path) not in VOLUME_SUFFIXES]
    if unscribbled and scribbles.is_dir():
        orphans += _passed_over(scribbles, images, Pairs(matched, unscribbled, orphans))
    return Pairs(matched, unscribbled, orphans)
