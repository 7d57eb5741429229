"""Images of bright discs on a dark ground, with their boxes in several formats."""

import json

import numpy as np

from mmseg_softsl.data.writing import write_png

CLASSES = ['background', 'red', 'green']
SIZE = 40, 56


def scene(seed):
    """An image, its mask, and each disc's name, left, top, right and bottom."""
    rng, (rows, columns) = np.random.default_rng(seed), np.indices(SIZE)
    image, mask, boxes = rng.integers(0, 40, (*SIZE, 3), np.uint8), np.zeros(SIZE, np.uint8), []
    for half, label in enumerate(rng.permutation([1, 2]).tolist()):
        y, x, radius = rng.integers([12, 28 * half + 12, 7], [28, 28 * half + 17, 11]).tolist()
        disc = np.hypot(rows - y, columns - x) <= radius
        mask[disc], image[disc, label - 1] = label, 220
        boxes.append((CLASSES[label], x - radius, y - radius, x + radius + 1, y + radius + 1))
    return image, mask, boxes


def as_voc(boxes, more=''):
    objects = ''.join(
        f'<object><name>{name}</name>{more}<bndbox><xmin>{left + 1}</xmin><ymin>{top + 1}</ymin>'
        f'<xmax>{right}</xmax><ymax>{bottom}</ymax></bndbox></object>\n'
        for name, left, top, right, bottom in boxes
    )
    size = '<size><height>{}</height><width>{}</width></size>'.format(*SIZE)
    return f'<annotation>\n{size}\n{objects}</annotation>\n'


def as_yolo(boxes):
    lines = []
    for name, *sides in boxes:
        low, high = np.reshape(sides, (2, 2)) / SIZE[::-1]
        shares = ' '.join(f'{share:.6f}' for share in [*(low + high) / 2, *high - low])
        lines.append(f'{CLASSES.index(name) - 1} {shares}\n')
    return ''.join(lines)


def as_coco(boxes, **more):
    notes = [
        dict(image_id=1, category_id=name, bbox=[x, y, right - x, bottom - y], **more)
        for name, x, y, right, bottom in boxes
    ]
    images, names = [dict(id=1, file_name='0.png')], [dict(id=n, name=n) for n in CLASSES]
    return json.dumps(dict(images=images, annotations=notes, categories=names))


def as_labelme(boxes, *others):
    shapes = [
        dict(label=name, shape_type='rectangle', points=[[right - 1, y], [x, bottom - 1]])
        for name, x, y, right, bottom in boxes
    ]
    return json.dumps(dict(shapes=[*shapes, *others]))


def as_cvat(boxes, rotation=0):
    shapes = ''.join(
        f'<box label="{name}" xtl="{x}" ytl="{y}" xbr="{right}" ybr="{low}" rotation="{rotation}"/>'
        for name, x, y, right, low in boxes
    )
    return f'<annotations><image name="0.png">{shapes}</image></annotations>'


def write_set(root, count=4, suffix='.xml', spell=as_voc):
    (root / 'boxes').mkdir(parents=True)
    for seed in range(count):
        image, mask, boxes = scene(seed)
        write_png(root / f'images/{seed}.png', image)
        write_png(root / f'masks/{seed}.png', mask)
        (root / f'boxes/{seed}{suffix}').write_text(spell(boxes))
    if spell is as_yolo:
        (root / 'data.yaml').write_text('names: [red, green]')
