"""From a file's own values to the scale of a photo, 0 to 255, on which all defaults were chosen."""

from __future__ import annotations

import numpy as np

SAMPLE = 2**18  # pixels are plenty for a percentile
TAIL = 0.1  # the per cent of pixels, at each end, that a window leaves out
SPREAD = 3  # and the most deviations that it reaches from the mean
KNEE = 128  # how fast levels outside a window draw together


def missing(values: np.ndarray, nodata: float | None = None) -> np.ndarray:
    """True on no-data: NaN, infinity, the extremes of float32, and the given value."""
    absent = np.zeros(values.shape, bool) if nodata is None else values == nodata
    if values.dtype.kind == 'f':
        limit = values.dtype.type(min(1e30, float(np.finfo(values.dtype).max)))
        absent |= ~((values >= -limit) & (values <= limit))
    return absent


def some_pixels(values: np.ndarray, most: int) -> np.ndarray:
    """Up to `most` pixels of …×C values, as n×C."""
    shape, count = values.shape[:-1], int(np.prod(values.shape[:-1]))
    if count > most:  # at random, since a stride could fall in step with the rows
        values = values[np.unravel_index(np.random.default_rng(0).integers(0, count, most), shape)]
    return values.reshape(-1, values.shape[-1])


def as_floats(values: np.ndarray, nodata: float | None) -> np.ndarray:
    """With NaN for no-data."""
    return np.where(missing(values, nodata), np.nan, values.astype(float))


def sample_pixels(values: np.ndarray, nodata: float | None, most: int = SAMPLE) -> np.ndarray:
    """Up to `most` pixels of …×C values, as n×C floats with NaN for no-data."""
    return as_floats(some_pixels(values, most), nodata)


def window_of(pixels: np.ndarray) -> np.ndarray:
    """C×2: for each band of `sample_pixels`, the range that holds all but its outliers."""
    window = []
    for band in pixels.T:
        band = band[~np.isnan(band)]
        low, high = np.percentile(band, [TAIL, 100 - TAIL]) if band.size else (0, 1)
        if low == high:  # a few specks on a blank ground
            low, high = band.min(), band.max()
        elif band.size:  # a long tail, as near an MRI coil, would leave the rest dark
            body = band.clip(low, high)
            reach = SPREAD * body.std()
            low, high = max(low, body.mean() - reach), min(high, body.mean() + reach)
        window.append((low, high if high > low else low + max(abs(low), 1)))
    return np.array(window, float)


def rescale(values: np.ndarray, window: np.ndarray) -> np.ndarray:
    """float32, with each band's window at 0 to 255 and no-data at 0.

    Levels outside the window stay apart, but grow only as a logarithm, so that a hot pixel cannot
    swamp a batch's statistics.
    """
    window = np.asarray(window, float).reshape(-1, 2)
    low, high = window[0] if (window == window[0]).all() else window.T  # scalars are faster
    low, gain = (np.asarray(x, np.float32) for x in (low, 255 / (high - low)))
    scaled = np.empty(values.shape, np.float32)
    for top in range(0, len(values), 256):  # in strips, which bound the temporaries
        strip, out = values[top : top + 256], scaled[top : top + 256]
        with np.errstate(over='ignore', invalid='ignore'):
            np.multiply(strip - low, gain, out=out)
        out[missing(strip)] = 0
        out = out.reshape(-1)
        outside = np.flatnonzero((out < 0) | (out > 255))  # few, so found once
        edge = out[outside].clip(0, 255)
        excess = (out[outside] - edge).clip(-1e30, 1e30)
        out[outside] = edge + np.sign(excess) * KNEE * np.log1p(np.abs(excess) / KNEE)
    return scaled
