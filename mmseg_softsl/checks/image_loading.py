"""Whether a pipeline hands the model what an image file holds."""

from __future__ import annotations

import copy
from typing import Any, Sequence

import cv2
import numpy as np

from ..core.inputs import suits_bandwidth
from ..data.errors import Message
from ..data.imageio.axes import UnclearPages
from ..data.imageio.images import has_alpha, read_image
from ..data.imageio.intensity import missing, sample_pixels
from ..data.imageio.suffixes import is_array_file
from ..data.imageio.volumes import open_volume
from ..datasets.transforms.loading import CURE
from ..datasets.transforms.photometric import EIGHT_BIT_TRANSFORMS
from ..models.losses.solver import PseudoLabelSolver
from ..utils.configs import parts_of


def _levels(pixels: np.ndarray) -> int:
    return max(len(np.unique(band[~np.isnan(band)])) for band in pixels.T)


def _distinct_bands(pixels: np.ndarray) -> int:
    """Without repeats, as in grey saved as colour, or constants, as in an opaque alpha."""
    bands = np.nan_to_num(pixels).T
    return len({band.tobytes() for band in bands if band.min() < band.max()})


def loading_faults(path: str, loaded: np.ndarray) -> list[Message]:
    """What a loader other than ours lost of the file."""
    try:
        stored = read_image(path)
    except UnclearPages:
        return [Message(f'only the first of its pages is loaded. {CURE}', path=path)]
    except ValueError:  # a stack of slices, or a format that only the other loader reads
        slices = open_volume(path).slices if is_array_file(path) else 1
        if slices == 1:
            return []
        return [Message(f'only one of its {slices} slices is loaded. {CURE}', path=path)]
    held, got = (sample_pixels(np.atleast_3d(x), None, 2**16) for x in (stored, loaded))
    lost = []
    bands = _distinct_bands(held[:, :-1] if has_alpha(path, held) else held)
    if bands > got.shape[1]:
        lost.append(f'it has {stored.shape[2]} bands, and {got.shape[1]} are loaded')
    if stored.dtype != np.uint8 and _levels(got) < 0.9 * _levels(held):
        lost.append(
            f'its {stored.dtype} values, {np.nanmin(held):g} to {np.nanmax(held):g}, are loaded as '
            f'{np.nanmin(got):g} to {np.nanmax(got):g}, which merges levels'
        )
    if missing(loaded).any():
        lost.append('its no-data is loaded as it is, which makes the loss NaN')
    return [Message(f'{"; ".join(lost)}. {CURE}', path=path)] if lost else []


def needs_our_loader(path: str) -> bool:
    """Whether the file is sound, and yet beyond OpenCV, which mmseg loads with."""
    if not is_array_file(path):
        return False
    try:
        open_volume(path, unclear='slices')
    except (ValueError, OSError):
        return False
    return cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_COLOR) is None


def step_faults(steps: Sequence[Any], loaded: dict) -> list[Message]:
    """Run the steps that follow loading, and name the first that cannot take such an image."""
    results = copy.deepcopy(loaded)
    for step in steps:
        name, image = type(step).__name__, np.atleast_3d(results['img'])
        if name.startswith('Pack'):
            break
        kind = f'{image.shape[2]}-band {image.dtype} images'
        replacement = EIGHT_BIT_TRANSFORMS.get(name)
        cure = f'Replace it by dict(type={replacement!r}).' if replacement else 'Remove it.'
        lacks_colour = name == 'PhotoMetricDistortion' and image.shape[2] != 3
        if name in EIGHT_BIT_TRANSFORMS and (image.dtype != np.uint8 or lacks_colour):
            return [Message(f'{name} is made for 8-bit photos, and spoils {kind}. {cure}')]
        try:
            results = step(results)
        except Exception as error:  # OpenCV's and mmcv's errors are of many types
            reason = (str(error).strip().splitlines() or [type(error).__name__])[0]
            return [Message(f'{name} fails on {kind} ({reason}). {cure}')]
        if not isinstance(results, dict):
            break
    return []


def band_faults(bands: int, model: dict) -> list[Message]:
    backbone = model.get('backbone') or {}
    mean = (model.get('data_preprocessor') or {}).get('mean')
    faults = []
    if mean is not None and len(mean) not in (1, bands) and bands > 1:
        faults.append(f'The images have {bands} bands, and mean and std {len(mean)}. Give {bands}.')
    # A backbone that states no number may be a user's own, so only the mean can show its three.
    taken = backbone and backbone.get('bands', backbone.get('in_channels', 3 if faults else None))
    if taken and taken != bands and (bands > 1 or mean is None or len(mean) == 1):
        faults.append(
            f'The images have {bands} bands, and the backbone takes {taken}. Give it '
            f"type='WithBands', backbone={backbone.get('backbone', backbone['type'])!r}, "
            f'bands={bands}.'
        )
    return list(map(Message, faults))


def range_faults(span: float, model: dict) -> list[Message]:
    """For images that no transform rescales. The loss warns by the same rule."""
    given = [part['bandwidth'] for part in parts_of(model) if 'bandwidth' in part]
    for bandwidth in given or [PseudoLabelSolver().model.bandwidth]:
        if not suits_bandwidth(span, bandwidth):
            fault = (
                f"The intensities span {span:g}, which does not suit the loss's bandwidth of "
                f"{bandwidth:g}. Add dict(type='ScaleIntensity') after loading."
            )
            return [Message(fault)]
    return []
