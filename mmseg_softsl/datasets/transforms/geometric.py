"""mmseg's geometric transforms, changed so that they lose no stroke and invent no label.

Each takes its stock transform's arguments. All but the crop give the same image from the same
random numbers.
"""

from __future__ import annotations

from typing import Any

import cv2
import mmcv
import numpy as np
from mmseg.datasets import transforms as stock
from mmseg.datasets.transforms import RandomCrop, Resize
from mmseg.registry import TRANSFORMS

from ...data import UNLABELLED
from ...data.regions import regions
from ...utils.configs import call_text
from .boxes import PLACES, crop_targets, join_tiles
from .padding import RECORD, TrackPadding

_MOST_BANDS = 128  # that OpenCV resizes at once
_TILES = 'top_left', 'top_right', 'bottom_left', 'bottom_right'


def resize_scribbles(labels: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """Nearest-neighbour resizing that also carries over the pixels that it would pass by."""
    (height, width), (new_height, new_width) = labels.shape, size

    def centres(count: int, other: int) -> np.ndarray:
        return (2 * np.arange(count) + 1) * other // (2 * count)

    resized = labels[centres(new_height, height)][:, centres(new_width, width)]
    if new_height >= height and new_width >= width:
        return resized
    to_row, to_column = centres(height, new_height), centres(width, new_width)
    rows, columns = np.divmod(np.flatnonzero(labels != UNLABELLED), width)
    target, classes = (to_row[rows], to_column[columns]), labels[rows, columns]
    carried = resized.copy()
    carried[target] = classes
    if (carried[target] == classes).all():  # no two classes meet in one pixel
        return carried
    # Smaller strokes come later, so that they win where two meet in one pixel.
    for stroke in sorted(regions(labels), key=lambda region: -region.area):
        rows, columns = np.nonzero(stroke.mask)
        target = to_row[stroke.box[0]][rows], to_column[stroke.box[1]][columns]
        there = resized[target]
        lost = not ((there == stroke.label) | (there == UNLABELLED)).any()
        resized[target] = np.where(lost | (there == UNLABELLED), stroke.label, there)
    return resized


@TRANSFORMS.register_module()
class ScribbleResize(Resize):
    """`Resize` that loses no stroke or click. It also serves as a `resize_type`.

    Required Keys:

    - img
    - gt_seg_map (optional)

    Modified Keys:

    - img
    - img_shape
    - gt_seg_map

    Added Keys:

    - scale
    - scale_factor
    - keep_ratio
    """

    def _resize_img(self, results: dict) -> None:
        image = results.get('img')
        if image is None or image.ndim < 3 or image.shape[2] <= _MOST_BANDS:
            return super()._resize_img(results)
        parts = []
        for part in np.array_split(image, -(-image.shape[2] // _MOST_BANDS), 2):
            results['img'] = part
            super()._resize_img(results)
            parts.append(results['img'])
        results['img'] = np.dstack(parts)

    def _resize_seg(self, results: dict) -> None:
        labels = results.get('gt_seg_map')
        super()._resize_seg(results)
        if labels is not None:
            results['gt_seg_map'] = resize_scribbles(labels, results['gt_seg_map'].shape)


@TRANSFORMS.register_module()
class ScribbleCrop(RandomCrop):
    """`RandomCrop` that holds a scribble whenever the image has one.

    Required Keys:

    - img
    - gt_seg_map

    Modified Keys:

    - img
    - img_shape
    - gt_seg_map
    """

    def crop_bbox(self, results: dict) -> tuple:
        top, bottom, left, right = box = super().crop_bbox(results)
        labelled = crop_targets(results) != self.ignore_index
        if labelled[top:bottom, left:right].any() or not labelled.any():
            return box
        pixel = np.unravel_index(np.random.choice(np.flatnonzero(labelled)), labelled.shape)
        top, left = (
            np.random.randint(max(at - crop + 1, 0), min(at, max(size - crop, 0)) + 1)
            for at, crop, size in zip(map(int, pixel), self.crop_size, labelled.shape)
        )
        return top, top + self.crop_size[0], left, left + self.crop_size[1]


@TRANSFORMS.register_module()
class ScribbleResizeShortestEdge(stock.ResizeShortestEdge):
    """`ResizeShortestEdge` for scribbles. It also serves as a `resize_type`.

    Required Keys:

    - img
    - gt_seg_map (optional)

    Modified Keys:

    - img
    - img_shape
    - gt_seg_map

    Added Keys:

    - scale
    - scale_factor
    - keep_ratio

    Args:
        scale: The length of the shorter side afterwards.
        max_size: The most that the longer side may then be.
    """

    def __init__(self, scale: int | tuple[int, int], max_size: int) -> None:
        super().__init__(scale, max_size)
        self.resize = ScribbleResize(scale=0, keep_ratio=True)

    def __repr__(self) -> str:
        return call_text(self, scale=self.scale, max_size=self.max_size)


def moved_pixels(
    rows: np.ndarray, columns: np.ndarray, matrix: np.ndarray, size: tuple[int, ...]
) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
    """Where OpenCV's 2×3 matrix takes the pixels that land within `size`, and which those are."""
    columns, rows = np.rint(matrix[:, :2] @ [columns, rows] + matrix[:, 2:]).astype(int)
    inside = (rows >= 0) & (rows < size[0]) & (columns >= 0) & (columns < size[1])
    return (rows[inside], columns[inside]), inside


def restore_strokes(warped: np.ndarray, labels: np.ndarray, matrix: np.ndarray) -> None:
    """Put back the clicks that nearest-neighbour rotation passed by: one in six, at 45 degrees."""
    for stroke in regions(labels):
        rows, columns = np.nonzero(stroke.mask)
        top, left = (side.start for side in stroke.box)
        target, _ = moved_pixels(rows + top, columns + left, matrix, warped.shape)
        if not (warped[target] == stroke.label).any():
            warped[target] = stroke.label


def _rotation_matrix(
    rotated: np.ndarray, labels: np.ndarray, angle: float, center: tuple | None
) -> np.ndarray:
    size, new_size = np.array(labels.shape[::-1]), np.array(rotated.shape[::-1])
    matrix = cv2.getRotationMatrix2D(center or tuple((size - 1) / 2), -angle, 1)
    matrix[:, 2] += (new_size - size) / 2
    return matrix


def _rotate(
    results: dict,
    angle: float,
    pad_val: Any = 0,
    seg_pad_val: int = UNLABELLED,
    center: tuple | None = None,
    auto_bound: bool = False,
) -> dict:
    frame = dict(angle=angle, center=center, auto_bound=auto_bound)
    results['img'] = mmcv.imrotate(results['img'], border_value=pad_val, **frame)
    for key in results.get('seg_fields', []):
        given = results[key]
        results[key] = mmcv.imrotate(
            given, border_value=seg_pad_val, interpolation='nearest', **frame
        )
        if key == 'gt_seg_map':
            matrix = _rotation_matrix(results[key], given, angle, center)
            restore_strokes(results[key], given, matrix)
    return results


@TRANSFORMS.register_module()
class ScribbleRotate(stock.RandomRotate):
    """`RandomRotate` for scribbles.

    Required Keys:

    - img
    - gt_seg_map

    Modified Keys:

    - img
    - gt_seg_map
    """

    def transform(self, results: dict) -> dict:
        rotate, angle = self.generate_degree()
        if not rotate:
            return results
        return _rotate(results, angle, self.pal_val, self.seg_pad_val, self.center, self.auto_bound)


@TRANSFORMS.register_module()
class ScribbleRotFlip(stock.RandomRotFlip):
    """`RandomRotFlip` for scribbles. The stock one blends labels, and fills corners with 0.

    Required Keys:

    - img
    - gt_seg_map

    Modified Keys:

    - img
    - gt_seg_map
    """

    def random_rotate(self, results: dict) -> dict:
        return _rotate(results, np.random.uniform(min(self.degree), max(self.degree)))


@TRANSFORMS.register_module()
class ScribbleMosaic(stock.RandomMosaic):
    """`RandomMosaic` for scribbles.

    Required Keys:

    - img
    - gt_seg_map
    - mix_results

    Modified Keys:

    - img
    - img_shape
    - ori_shape
    - gt_seg_map
    """

    def _mosaic_transform_seg(self, results: dict) -> dict:
        if RECORD in results:  # it may have begun only in this pipeline
            results['mix_results'] = list(map(TrackPadding(), results['mix_results']))
        if PLACES in results:
            join_tiles(results)
        tiles = [each['gt_seg_map'] for each in (results, *results['mix_results'])]
        results = super()._mosaic_transform_seg(results)
        for place, labels in zip(_TILES, tiles):
            ratio = min(side / given for side, given in zip(self.img_scale, labels.shape))
            height, width = (int(side * ratio) for side in labels.shape)
            (left, top, right, bottom), (x1, y1, x2, y2) = self._mosaic_combine(
                place, (self.center_x, self.center_y), (width, height)
            )
            resized = resize_scribbles(labels, (height, width))
            results['gt_seg_map'][top:bottom, left:right] = resized[y1:y2, x1:x2]
        return results
