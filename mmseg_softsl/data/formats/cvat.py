"""CVAT for images 1.1, of a job, a task or a project."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from typing import Iterator
from xml.etree.ElementTree import Element

import numpy as np

from ..names import image_key
from ..shapes import (
    EMPTY_MASK,
    Drawing,
    Shape,
    as_points,
    as_size,
    box,
    clicks,
    ellipse,
    from_runs,
    turned,
)


def recognise(root: Element) -> bool:
    return root.tag == 'annotations'


def images(root: Element) -> list[tuple[str, Element]]:
    """A name that several subsets of a project use is told apart as CVAT does: by their folders."""
    named = [(image.attrib['name'], image) for image in root.findall('image')]
    subsets = defaultdict(set)
    for name, image in named:
        subsets[image_key(name)].add(image.get('subset'))
    entries = []
    for name, image in named:
        if len(subsets[image_key(name)]) > 1:
            name = f'{image.get("subset") or "default"}/{name}'
        entries.append((name, image))
    return entries


def _shapes(element: Element) -> Iterator[Shape]:
    label, kind = element.get('label', ''), element.tag

    def pairs(*names: str) -> np.ndarray:
        return as_points(np.reshape([element.attrib[name] for name in names], (-1, 2)))

    def area(outline: np.ndarray) -> Shape:
        return Shape(label, 'area', turned(outline, element.get('rotation', 0), outline.mean(0)))

    if kind in ('polyline', 'polygon', 'points'):
        listed = element.attrib['points'].split(';')
        points = as_points([pair.split(',') for pair in listed if pair.strip()])
        if kind == 'points':
            yield from clicks(label, points)
        else:
            yield Shape(label, 'stroke' if kind == 'polyline' else 'area', points)
    elif kind == 'box':  # its sides run between pixels, so the outline goes half a pixel within
        yield area(box(pairs('xtl', 'ytl', 'xbr', 'ybr') + np.array([[0.5], [-0.5]])))
    elif kind == 'ellipse':
        yield area(ellipse(*pairs('cx', 'cy', 'rx', 'ry')))
    elif kind == 'mask':
        height, width = as_size(element.attrib['height'], element.attrib['width']) or (0, 0)
        runs = [int(run) for run in element.attrib['rle'].split(',')]
        bitmap = from_runs(runs, height * width).reshape(height, width)
        reason = '' if bitmap.any() else EMPTY_MASK
        yield Shape(label, 'bitmap', pairs('left', 'top'), bitmap, unused=reason)
    elif kind != 'tag':  # a tag describes the whole image and has no pixels
        yield Shape(label, kind)


def parse(image: Element) -> Drawing:
    shapes = [
        replace(shape, layer=float(element.get('z_order', 0)))
        for element in image
        for shape in _shapes(element)
    ]
    return Drawing(image.attrib['name'], as_size(image.get('height'), image.get('width')), shapes)
