"""Whether a pipeline hands the model what an image file holds."""

from __future__ import annotations

import copy
from typing import Any, Sequence

import cv2
import numpy as np

from ..data.imageio.images import read_image
from ..data.imageio.intensity import missing, sample_pixels
from ..data.imageio.volumes import UnclearPages, is_array_file, open_volume
from ..datasets.transforms.loading import CURE

# These work in bytes, and on other input give a wrong image sooner than an error.
_BYTE_STEPS = ('PhotoMetricDistortion', 'CLAHE', 'AdjustGamma')


def _levels(pixels: np.ndarray) -> int:
    return max(len(np.unique(band[~np.isnan(band)])) for band in pixels.T)


def _distinct_bands(pixels: np.ndarray) -> int:
    """Without repeats, as in grey saved as colour, or constants, as in an opaque alpha."""
    bands = np.nan_to_num(pixels).T
    return len({band.tobytes() for band in bands if band.min() < band.max()})


def loading_faults(path: str, loaded: np.ndarray) -> list[str]:
    """What a loader other than ours lost of the file."""
    try:
        stored = read_image(path)
    except UnclearPages:
        return [f'{path}: only the first of its pages is loaded. {CURE}']
    except ValueError:  # a stack of slices, or a format that only the other loader reads
        slices = open_volume(path).slices if is_array_file(path) else 1
        return [f'{path}: only one of its {slices} slices is loaded. {CURE}'] * (slices > 1)
    held, got = (sample_pixels(np.atleast_3d(x), None, 2**16) for x in (stored, loaded))
    lost = []
    # In a PNG or WebP file, a last band of two or four is opacity.
    alpha = stored.shape[2] in (2, 4) and not is_array_file(path)
    bands = _distinct_bands(held[:, :-1] if alpha and len(np.unique(held[:, -1])) <= 2 else held)
    if bands > got.shape[1]:
        lost.append(f'it has {stored.shape[2]} bands, and {got.shape[1]} are loaded')
    if stored.dtype != np.uint8 and _levels(got) < 0.9 * _levels(held):
        lost.append(
            f'its {stored.dtype} values, {np.nanmin(held):g} to {np.nanmax(held):g}, are loaded as '
            f'{np.nanmin(got):g} to {np.nanmax(got):g}, which merges levels'
        )
    if missing(loaded).any():
        lost.append('its no-data is loaded as it is, which makes the loss NaN')
    return [f'{path}: {"; ".join(lost)}. {CURE}'] if lost else []


def needs_our_loader(path: str) -> bool:
    """Whether the file is sound, and yet beyond OpenCV, which mmseg loads with."""
    if not is_array_file(path):
        return False
    try:
        open_volume(path, unclear='slices')
    except (ValueError, OSError):
        return False
    return cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_COLOR) is None


def step_faults(steps: Sequence[Any], loaded: dict) -> list[str]:
    """Run the steps that follow loading, and name the first that cannot take such an image."""
    results = copy.deepcopy(loaded)
    for step in steps:
        name, image = type(step).__name__, np.atleast_3d(results['img'])
        if name.startswith('Pack'):
            break
        kind = f'{image.shape[2]}-band {image.dtype} images'
        cure = "Replace it by dict(type='BandJitter')." if name == _BYTE_STEPS[0] else 'Remove it.'
        if name in _BYTE_STEPS and (
            image.dtype != np.uint8 or (name == _BYTE_STEPS[0] and image.shape[2] != 3)
        ):
            return [f'The step {name} is made for 8-bit photos, and spoils {kind}. {cure}']
        try:
            results = step(results)
        except Exception as error:  # OpenCV's and mmcv's errors are of many types
            reason = (str(error).strip().splitlines() or [type(error).__name__])[0]
            return [f'The step {name} fails on {kind} ({reason}). {cure}']
        if not isinstance(results, dict):
            break
    return []


def band_faults(bands: int, model: dict) -> list[str]:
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
    return faults


def range_faults(span: float, model: dict) -> list[str]:
    """For images that no step rescales, unless the config has a bandwidth of its own for them."""
    if not span or 16 <= span <= 1024 or 'bandwidth' in str(model):
        return []
    return [
        f'The intensities span {span:g}, and the bandwidth of the loss assumes about 255. Add '
        "dict(type='ScaleIntensity') after loading."
    ]
