"""The files of annotation tools, for an image a.png of 48×32, as the tests of shapes share them."""

import base64
import io
import json
import zipfile

import numpy as np
import roifile
from drawn import save
from PIL import Image

from mmseg_softsl.data import read_scribbles

SIZE = 32, 48
CLASSES = ['soil', 'leaf']


def read(folder, content, name='a.json', classes=CLASSES, **options):
    return read_scribbles(write(folder / name, content), classes, **{'size': SIZE, **options})


def write(path, content):
    if not isinstance(content, bytes):
        return save(path, content if isinstance(content, str) else json.dumps(content))
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
    return path


def labels_of(*boxes):
    """Each box is a class, left, top, right and bottom. The later lies on top."""
    labels = np.full(SIZE, 255, np.uint8)
    for number, left, top, right, bottom in boxes:
        labels[top:bottom, left:right] = number
    return labels


def corners(left, top, right, bottom):
    return [[left, top], [right, top], [right, bottom], [left, bottom]]


def coco(*shapes, size=SIZE, image='a.png'):
    """A shape is a class and its points: one for a keypoint, and else a polygon's."""
    names = list(dict.fromkeys(label for label, _ in shapes))
    notes = [
        dict(image_id=0, category_id=names.index(label), segmentation=[np.ravel(points).tolist()])
        if len(points) > 1
        else dict(image_id=0, category_id=names.index(label), keypoints=[*points[0], 2])
        for label, points in shapes
    ]
    return dict(
        images=[dict(id=0, file_name=image, height=size[0], width=size[1])],
        categories=[dict(id=n, name=name) for n, name in enumerate(names)],
        annotations=notes,
    )


def labelme(*shapes, size=SIZE):
    entries = [dict(label=label, shape_type=kind, points=points) for label, kind, points in shapes]
    return dict(shapes=entries, imageHeight=size[0], imageWidth=size[1])


def cvat(*elements):
    image = f'<image name="a.png" height="32" width="48">{"".join(elements)}</image>'
    return f'<annotations>{image}</annotations>'


def percent(x, y):
    return dict(x=x / 0.48, y=y / 0.32)


def region(tool, label, **value):
    value[f'{tool}labels'] = [label] if label else []
    return dict(type=f'{tool}labels', value=value, original_height=32, original_width=48)


def polygon_region(label, points):
    return region('polygon', label, points=[list(percent(*point).values()) for point in points])


def vertices(*points):
    return [
        dict(id=f'v{n}', prevPointId=f'v{n - 1}' if n else None, **percent(*point))
        for n, point in enumerate(points)
    ]


def data_url(mask):
    pixels, content = np.zeros((*mask.shape, 4), np.uint8), io.BytesIO()
    pixels[mask, 3] = 255
    Image.fromarray(pixels).save(content, 'PNG')
    return 'data:image/png;base64,' + base64.b64encode(content.getvalue()).decode()


def tasks(*results, **fields):
    return [{'id': 7, 'data': {'image': 'a.png'}, 'annotations': [{'result': results}], **fields}]


def feature(label, kind, coordinates, **geometry):
    properties = dict(objectType='annotation', classification=label and dict(name=label))
    geometry.update(type=kind, coordinates=coordinates)
    return dict(type='Feature', geometry=geometry, properties=properties)


def roi(name, kind, points=None, **fields):
    made = roifile.ImagejRoi() if points is None else roifile.ImagejRoi.frompoints(points)
    for key, value in dict(name=name, roitype=roifile.ROI_TYPE[kind], **fields).items():
        setattr(made, key, value)
    return made.tobytes()


def archive(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, 'w') as file:
        for name, member in members.items():
            file.writestr(name, member)
    return content.getvalue()


def roi_set(*rois):
    return archive({f'0001-{n:04}.roi': each for n, each in enumerate(rois)})
