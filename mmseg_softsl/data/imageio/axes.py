"""What the stored axes of an array mean, and which way up it lies."""

from __future__ import annotations

import operator

import numpy as np

from ..errors import Option, ScribbleError, counted
from .stored import Stored

PAGES = ('channels', 'slices')
_AXES = ('XY', 'XYZ', 'CXY', 'CXYZ', 'TXYZ', 'CTXYZ')  # sorted


class UnclearPages(ScribbleError):
    """A file that does not say whether it holds channels or slices."""


def check_layout(pages: str | None = None, axes: str | None = None) -> None:
    if pages not in (None, *PAGES):
        raise ValueError(f"pages must be 'channels' or 'slices', not {pages!r}.")
    if axes is not None and ''.join(sorted(axes.replace('L', 'C'))) not in _AXES:
        raise ValueError(
            "axes must hold Y, X and perhaps Z, T beside Z, and C or L, once each, as in 'ZYX'; "
            f'not {axes!r}.'
        )


def axes_of(stored: Stored, pages: str | None, unclear: str | None, labels: bool) -> str:
    """T, Z, Y, X or C for each stored axis. The arguments are those of `open_volume`."""
    if stored.axes == 'PYX':
        return 'ZYX' if (pages or unclear) == 'slices' else 'CYX'
    shape, axes = stored.shape, list(stored.axes)
    free = [n for n, axis in enumerate(axes) if axis in 'QZC' and shape[n] > 1]
    if pages and not labels and not free and 'S' in axes:
        free = [axes.index('S')]
    # A last axis of labels that is called channels is their colour.
    settled = labels and stored.axes[:2] == 'YX'
    if len(free) == 1 and (pages or axes[free[0]] == 'Q') and not settled:
        meaning = pages or unclear
        if meaning is None:
            raise UnclearPages(
                f'its shape is {shape}, and it does not say whether that holds channels or slices. '
                'Set ',
                Option('pages', 'channels'),
                ' or ',
                Option('pages', 'slices'),
                '. In Python, ',
                Option('slice'),
                ' also tells.',
            )
        axes[free[0]] = 'Z' if meaning == 'slices' else 'C'
        if stored.axes == 'QYX' and meaning == 'channels' and shape[2] < min(shape[:2]):
            axes = list('YXC')
    elif len(free) > 1 and sorted(axes[n] for n in free) != ['C', 'Z']:
        raise ScribbleError(
            f'the meaning of its axes, {shape}, is unclear. Name them, as in ',
            Option('axes', 'ZLYX') if labels else Option('axes', 'ZCYX', owner='LoadImage'),
            ': Z slices, ',
            'L planes to merge, such as one for each channel' if labels else 'C channels',
            ', Y rows, X columns, and T for time points that each have slices.',
        )
    return ''.join(axes).replace('S', 'C').replace('Q', 'C')  # a Q that is left has length 1


def slice_index(slice: int | None, slices: int, holder: str = 'it') -> int:
    """The only slice need not be named."""
    index = 0 if slice is None and slices == 1 else slice
    if index is None or not 0 <= operator.index(index) < slices:
        raise ScribbleError(
            f'{holder} holds {counted(slices, "slice")}. Give ',
            Option('slice'),
            f', from 0 to {slices - 1}.',
        )
    return index


def upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """H×W×C as an EXIF or TIFF orientation tag says that it should be shown."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    rows, columns = orientation in (3, 4, 7, 8), orientation in (2, 3, 6, 7)
    return pixels[:: -1 if rows else 1, :: -1 if columns else 1]
