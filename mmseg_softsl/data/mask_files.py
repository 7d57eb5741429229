"""Writing a mask so that it lies where its image does."""

from __future__ import annotations

import hashlib
import os
from functools import cached_property
from pathlib import Path
from typing import Any, Sequence

import numpy as np

from .conventions import UNLABELLED
from .errors import Option, ScribbleError
from .imageio.geometry import Geometry, footprint, geometry_of
from .imageio.georeference import sidecars, to_stored_pixels
from .imageio.stored import Legend, LegendEntry
from .imageio.suffixes import suffix_of
from .imageio.tiff_files import TIFF_SUFFIXES
from .imageio.volumes import Volume, naming
from .outputs import Output, fingerprint
from .polygons import geojson
from .writing import write_atomically

_GREY = 128, 128, 128  # for a class that the palette lacks


def is_stack(volume: Volume | None) -> bool:
    """Whether an image counts as a volume: any array file but a TIFF of one slice."""
    return volume is not None and (volume.slices > 1 or suffix_of(volume.path) not in TIFF_SUFFIXES)


def _is_calibrated(volume: Volume) -> bool:
    spacing = volume.spacing
    return spacing is not None and bool(volume.stored.millimetres or spacing[1:] != (1, 1))


class MaskFormat:
    """How the mask of one image is stored: in the image's own format, or else as a PNG.

    Args:
        volume: The image, if it is an array file.
        values: What to store for each of the 256 values of a mask, if not that value itself.
        path: The image's file. It is needed for the geometry of a picture, which has no `volume`.
        classes: The names of the classes, for the formats that hold them.
        palette: Their colours, as RGB.
    """

    def __init__(
        self,
        volume: Volume | None,
        values: np.ndarray | None = None,
        *,
        path: str | os.PathLike | None = None,
        classes: Sequence[str] = (),
        palette: Sequence[Sequence[int]] | None = None,
    ) -> None:
        self.volume, self.values = volume, values
        self.path = Path(path) if path else volume.path if volume else None
        self.geometry = geometry_of(self.path, volume) if self.path else Geometry()
        self._in_colours = values is not None and values.ndim > 1
        colours = [*(() if palette is None else palette), *[_GREY] * len(classes)]
        self._classes = tuple(
            LegendEntry(n, str(name), tuple(map(int, colours[n]))) for n, name in enumerate(classes)
        )
        self.suffix = '.png'
        if volume is not None and (volume.stored.has_geo_tags or is_stack(volume)):
            self.suffix = volume.mask_suffix
            if self._in_colours:
                raise ScribbleError(
                    'the training labels are colours, which a mask in this format does not hold. '
                    'Leave out ',
                    Option('stored_values', True),
                    '.',
                    path=volume.path,
                )
        elif volume is not None and _is_calibrated(volume) and not self._in_colours:
            self.suffix = volume.mask_suffix

    @cached_property
    def _footprint(self) -> np.ndarray | None:
        return footprint(self.path, self.volume) if self.path else None

    @property
    def _legend(self) -> Legend:
        """By the values that are stored."""
        if self.values is None:
            return Legend(self._classes, UNLABELLED)
        if self._in_colours:
            return Legend()
        entries = (entry._replace(value=int(self.values[entry.value])) for entry in self._classes)
        return Legend(tuple(entries), int(self.values[UNLABELLED]))

    def stamp(self, stamp: str) -> str:
        """Add what else the mask depends on. For most images that is nothing."""
        facts = list(self.volume.stored.revised) if self.volume else []
        place = self.geometry.georeference
        if place and self.geometry.in_sidecars:
            facts.append(f'{place.transform.tolist()} {place.wkt}')
        if self._footprint is not None:
            facts.append(hashlib.sha256(np.packbits(self._footprint).tobytes()).hexdigest())
        return fingerprint((stamp, facts)) if facts else stamp

    def _within_footprint(self, masks: np.ndarray) -> np.ndarray:
        if self._footprint is None:
            return masks
        return np.where(self._footprint, masks, np.uint8(UNLABELLED))

    def write(self, output: Output, masks: np.ndarray, **notes: Any) -> None:
        """Write Z×H×W class numbers, with 255 outside the image's footprint."""
        masks, legend = self._within_footprint(masks), self._legend
        if self.values is not None:
            masks = self.values[masks]
        output.is_done()  # which refuses another's file, before anything is put beside it
        self._write_sidecars(output.path)
        if self.volume is None or self.suffix == '.png':
            names = dict(classes=legend.as_json()) if legend.entries else {}
            output.write_png(masks[0], **names, **notes)
        else:
            with naming(self.volume.path):
                content = self.volume.encode(masks, legend)
            output.write(content, **notes)

    def _write_sidecars(self, mask: Path) -> None:
        """They come before the mask, whose stamp then vouches for them too."""
        place = self.geometry.georeference if self.geometry.in_sidecars else None
        if place is None and not mask.exists():
            return
        if place and self.volume and self.suffix != '.png':  # it is stored as its image is
            turn = to_stored_pixels(self.volume.stored.orientation, self.volume.size)
            place = place._replace(transform=place.transform @ np.linalg.inv(turn))
        for path, content in sidecars(mask, place, self._legend).items():
            if content:
                write_atomically(path, content)
            else:  # it would misplace the mask that replaces its own
                path.unlink(missing_ok=True)

    def polygons(self, masks: np.ndarray) -> bytes:
        """Z×H×W class numbers as GeoJSON, in map coordinates if the image has any."""
        masks = self._within_footprint(masks)
        return geojson(self.path or Path(), masks, self.geometry, Legend(self._classes))
