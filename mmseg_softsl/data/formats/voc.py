"""PASCAL VOC's XML of boxes, which LabelImg writes too: one file for each image."""

from __future__ import annotations

from xml.etree.ElementTree import Element

from ..shapes import Drawing, Shape, as_points, as_size, bbox

_CORNERS = ('xmin', 'ymin'), ('xmax', 'ymax')


def recognise(root: Element) -> bool:
    boxed = root.find('object') is not None and root.find('polygon') is None
    return root.tag == 'annotation' and boxed


def _box(element: Element) -> Shape:
    """Of the object itself. Its parts, such as a person's hands, have boxes of their own."""
    corners = as_points([[element.findtext(f'bndbox/{n}', '') for n in xy] for xy in _CORNERS])
    corners.sort(0)
    corners[0] -= 1  # pixels count from 1, and both ends belong to the box
    difficult = element.findtext('difficult', '').strip().lower() in ('1', 'true')
    return bbox(element.findtext('name', '').strip(), corners, loose=difficult)


def parse(root: Element) -> Drawing:
    sides = [root.findtext(f'size/{side}', '').strip() for side in ('height', 'width')]
    size = None if {'', '0'} & set(sides) else as_size(*sides)  # LabelImg's 0 is "unknown"
    shapes = list(map(_box, root.findall('object')))
    return Drawing(root.findtext('filename', '').strip(), size, shapes)
