"""A photo with two strokes, as the tests of the label forms share it."""

import numpy as np
from PIL import Image

CLASSES = ['background', 'object']
RED, BLUE = (255, 0, 0), (0, 0, 255)


def strokes():
    labels = np.full((64, 96), 255, np.uint8)
    labels[30:33, 6:36], labels[30:33, 56:80] = 0, 1
    return labels


def stored(background, thing, canvas, dtype=np.uint8):
    """The strokes in these values, which may be colours."""
    return np.array([background, thing, canvas], dtype)[np.minimum(strokes(), 2)]


def photo(seed=0):
    rows, columns = np.indices((64, 96))
    smooth = np.dstack([60 + rows, 80 + columns, 170 - rows])
    return np.uint8(smooth + np.random.default_rng(seed).integers(-9, 10, smooth.shape))


def painted(background=BLUE, thing=RED):
    return np.where((strokes() == 255)[..., None], photo(), stored(background, thing, (0, 0, 0)))


def save(path, content, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, str):
        path.write_bytes(content.encode())
    elif isinstance(content, Image.Image):
        content.save(path, **options)
    else:
        Image.fromarray(content).save(path, **options)
    return path


def paletted(indices, colours):
    picture = Image.fromarray(np.uint8(indices)).convert('P')
    picture.putpalette(np.ravel(colours).tolist())
    return picture
