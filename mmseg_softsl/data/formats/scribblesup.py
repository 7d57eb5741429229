"""ScribbleSup's XML (Lin et al. 2016): one file for each image."""

from __future__ import annotations

from typing import Sequence
from xml.etree.ElementTree import Element

from ..names import find_class, plain
from ..shapes import Drawing, Shape, as_points, as_size

SCRIBBLESUP_TAGS = (
    'background', 'plane', 'bike', 'bird', 'boat', 'bottle', 'bus', 'car', 'cat', 'chair', 'cow',
    'table', 'dog', 'horse', 'motorbike', 'person', 'plant', 'sheep', 'sofa', 'train', 'monitor',
)  # fmt: skip
# The 39 classes that PASCAL-Context adds to VOC's.
_CONTEXT_TAGS = (
    'bag bed bedclothes bench book building cabinet ceiling cloth computer cup curtain door fence '
    'floor flower food grass ground keyboard light mountain mouse plate platform road rock shelves '
    'sidewalk sign sky snow track tree truck wall water window wood'
).split()


def recognise(root: Element) -> bool:
    return root.tag == 'annotation'


def parse(root: Element) -> Drawing:
    shapes = [Shape(element.findtext('name', ''), 'object') for element in root.findall('object')]
    for line in root.findall('polygon'):  # open lines, despite the name
        points = [
            [point.findtext('x', ''), point.findtext('y', '')] for point in line.iter('point')
        ]
        shapes.append(Shape(line.findtext('tag', ''), 'stroke', as_points(points)))
    size = as_size(root.findtext('size/height'), root.findtext('size/width'))
    return Drawing(root.findtext('filename', '').strip(), size, shapes)


def explain(unknown: Sequence[str], classes: Sequence[str]) -> str:
    """ScribbleSup has scribbles for two datasets, in files that look alike."""
    theirs = [name for name in unknown if plain(name) in _CONTEXT_TAGS]
    for_voc = all(find_class(tag, classes) == n for n, tag in enumerate(SCRIBBLESUP_TAGS))
    if not (theirs and for_voc):
        return ''
    return (
        f"its tags {theirs} are PASCAL-Context's, not VOC's: it is one of ScribbleSup's scribbles "
        'for that dataset. For VOC, take its scribbles for VOC 2012 instead; for PASCAL-Context, '
        "give that dataset's classes, as like='PascalContextDataset' does."
    )
