"""Which shape keeps a pixel that several cover, and which shapes have no class."""

from itertools import permutations

import numpy as np
import pytest
from shape_files import (
    coco,
    corners,
    cvat,
    feature,
    labelme,
    labels_of,
    percent,
    polygon_region,
    read,
    region,
    roi,
    roi_set,
    tasks,
)

WALL, WINDOW, CLICK = (4, 4, 18, 14), (6, 6, 12, 12), (8, 8)
NESTED = labels_of((0, *WALL), (1, *WINDOW), (0, 7, 7, 10, 10))


def cvat_box(label, box, z=0):
    return '<box label="{}" xtl="{}" ytl="{}" xbr="{}" ybr="{}" z_order="{}"/>'.format(
        label, *box, z
    )


# The file's name, what joins its shapes, a box and a click.
UNORDERED = dict(
    coco=('a.json', coco, lambda c, b: (c, corners(*b)), lambda c: (c, [CLICK])),
    cvat=('a.xml', cvat, cvat_box, lambda c: f'<points label="{c}" points="8,8"/>'),
    label_studio=(
        'a.json',
        tasks,
        lambda c, b: polygon_region(c, corners(*b)),
        lambda c: region('keypoint', c, **percent(*CLICK)),
    ),
    qupath=(
        'a.geojson',
        lambda *features: features,
        lambda c, b: feature(c, 'Polygon', [corners(*b)]),
        lambda c: feature(c, 'Point', CLICK),
    ),
    imagej=(
        'a.zip',
        roi_set,
        lambda c, b: roi(c, 'POLYGON', corners(*b)),
        lambda c: roi(c, 'POINT', [CLICK]),
    ),
)


@pytest.mark.parametrize('name, join, box, click', UNORDERED.values(), ids=UNORDERED)
def test_without_an_order_the_smaller_shape_wins(tmp_path, name, join, box, click):
    shapes = box('soil', WALL), box('leaf', WINDOW), click('soil')
    for n, order in enumerate(permutations(shapes)):
        assert np.array_equal(read(tmp_path / str(n), join(*order), name), NESTED)


@pytest.mark.parametrize('name, join, box, click', UNORDERED.values(), ids=UNORDERED)
def test_a_region_with_no_class_is_no_class(tmp_path, name, join, box, click):
    with pytest.warns(UserWarning, match=r'1 shape left out \(no class\)'):
        found = read(tmp_path, join(box('soil', WALL), box('', WINDOW)), name)
    assert np.array_equal(found, labels_of((0, *WALL)))


def test_an_order_holds_for_regions_but_buries_no_stroke_or_click(tmp_path):
    expected = labels_of((0, *WALL), (1, 4, 4, 16, 7), (0, 9, 4, 12, 7))
    by_list = labelme(
        ('soil', 'point', [[10, 5]]),
        ('leaf', 'line', [[5, 5], [14, 5]]),
        ('leaf', 'rectangle', [[6, 6], [11, 11]]),
        ('soil', 'rectangle', [[4, 4], [17, 13]]),
    )
    by_z_order = cvat(
        cvat_box('soil', WALL, 3),
        cvat_box('leaf', WINDOW, 2),
        '<polyline label="leaf" points="5,5;14,5" z_order="1"/>',
        '<points label="soil" points="10,5" z_order="0"/>',
    )
    assert np.array_equal(read(tmp_path, by_list), expected)
    assert np.array_equal(read(tmp_path, by_z_order, 'a.xml'), expected)


def test_ignore_erases_what_was_drawn_before_it(tmp_path):
    shapes = labelme(
        ('leaf', 'line', [[5, 5], [14, 5]]),
        ('__ignore__', 'rectangle', [[10, 0], [20, 9]]),
        ('soil', 'rectangle', [[12, 0], [20, 9]]),
    )
    assert np.array_equal(read(tmp_path, shapes), labels_of((1, 4, 4, 10, 7), (0, 12, 0, 21, 10)))


@pytest.mark.parametrize(
    'name, content',
    [
        ('a.json', labelme((None, 'point', [[9, 9]]), ('leaf', 'point', [[1, 1]]))),
        ('a.json', coco((None, [[9, 9]]), ('leaf', [[1, 1]]))),
        ('a.csv', 'x,y,class\n9,9, \n1,1,leaf'),
        ('a.csv', 'index,axis-0,axis-1,label\n0,9,9,nan\n1,1,1,leaf'),
    ],
)
def test_a_missing_name_is_no_class(tmp_path, name, content):
    with pytest.warns(UserWarning, match='no class'):
        assert np.array_equal(read(tmp_path, content, name), labels_of((1, 0, 0, 3, 3)))
