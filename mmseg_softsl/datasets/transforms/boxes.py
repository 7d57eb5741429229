"""How boxes pass through a pipeline.

They stay as they were read. A map of each pixel's place in the image is one more of the sample's
`seg_fields`, so every transform moves it with the labels, and it says where the boxes are now.
"""

from __future__ import annotations

import numpy as np

from ...data import UNLABELLED
from ...data.boxes.reading import read_boxes
from ...data.boxes.targets import BoxedImage, BoxTargets, box_targets, outlines
from ...data.orientation import Turn

PLACES = 'box_places'
IMAGES = 'boxed_images'  # one, or the tiles of a mosaic
RULE = 'box_rule'
TARGETS = 'softsl_boxes'  # in a packed sample's metainfo
_AROUND_BOXES = 0.5  # the share of crops; the others learn from the scribbles and the background


def load_boxes(results: dict, size: tuple[int, int]) -> None:
    """For a sample of `BoxDataset`, whose image is stored at this size."""
    boxes, path, relabel = [], results['box_path'], results.get('label_map') or {}
    if path is not None:
        reader, image = results['box_reader'], results['img_path']
        boxes = read_boxes(reader, path, image, size, results['box_entry'])
    boxes = [box._replace(label=relabel.get(box.label, box.label)) for box in boxes]
    boxed = BoxedImage([box for box in boxes if box.label not in results[RULE].unboxed], size)
    places = np.ascontiguousarray(results.get('turn', Turn()).apply(boxed.places()))
    if path is None:  # which is not to say that it shows no object
        places[:] = 0
    if 'no_data' in results:
        places[results['no_data'].all(2)] = 0
    results.update({PLACES: places, IMAGES: [boxed]})
    results['seg_fields'].append(PLACES)


def crop_targets(results: dict) -> np.ndarray:
    """The labels that a crop should show: the scribbles, or by chance one of the boxes."""
    labels = results['gt_seg_map']
    boxes = [(image, box) for image in results.get(IMAGES, ()) for box in image.boxes]
    if not boxes or np.random.rand() >= _AROUND_BOXES:
        return labels
    image, box = boxes[np.random.randint(len(boxes))]
    (left, top), (right, bottom) = box.corners.min(0), box.corners.max(0)
    places, width = results[PLACES].ravel(), image.size[1]
    first, last = (image.first_place + int(row) * width for row in (top, bottom))
    in_rows = np.flatnonzero((places >= first) & (places < last))
    columns = (places[in_rows] - image.first_place) % width
    targets = np.full(labels.shape, UNLABELLED, np.uint8)
    targets.ravel()[in_rows[(columns >= left) & (columns < right)]] = box.label
    return targets


def join_tiles(results: dict) -> None:
    """Give the places of a mosaic's other tiles numbers of their own."""
    images = list(results[IMAGES])
    results['mix_results'] = [dict(tile) for tile in results['mix_results']]
    for tile in results['mix_results']:
        shift = images[-1].end - tile[IMAGES][0].first_place
        shown = tile[PLACES] >= tile[IMAGES][0].first_place
        tile[PLACES] = np.where(shown, tile[PLACES] + np.int32(shift), 0)
        images += [each._replace(first_place=each.first_place + shift) for each in tile[IMAGES]]
    results[IMAGES] = images


def targets_of(results: dict, part: tuple = ()) -> BoxTargets:
    """Of the sample as it is now, or of a part of it."""
    places = results[PLACES]
    if places.shape != results['gt_seg_map'].shape:
        raise ValueError(
            'A transform has moved the labels and not the boxes, since it leaves out seg_fields. '
            'Remove it from the training pipeline.'
        )
    return box_targets(places[part], results[IMAGES], results[RULE])


def with_outlines(results: dict) -> np.ndarray:
    """The scribbles and the sides of any boxes, for pictures."""
    labels = results['gt_seg_map']
    if PLACES not in results:
        return labels
    return np.where(labels == UNLABELLED, outlines(results[PLACES], results[IMAGES]), labels)
