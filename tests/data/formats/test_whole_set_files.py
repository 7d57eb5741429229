"""Label Studio, COCO and lists of points, and the forms that are refused by name."""

import json

import numpy as np
import pytest
from drawn import CLASSES, save, strokes
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.path import Path as Outline
from PIL import Image

from mmseg_softsl.data import Reader, ScribbleError, read_scribbles
from mmseg_softsl.data.pairing import find_pairs


def read(folder, content, name='set.json', classes=CLASSES, **options):
    text = content if isinstance(content, str) else json.dumps(content, ensure_ascii=False)
    return read_scribbles(save(folder / name, text), classes, **options)


def coco(*notes, size=(64, 96)):
    return dict(
        images=[dict(id=7, file_name='a.png', height=size[0], width=size[1])],
        categories=[dict(id=1, name='object'), dict(id=5, name='background')],
        annotations=[{'image_id': 7, 'category_id': 1, **note} for note in notes],
    )


def test_coco_polygons_and_runs_give_the_same_pixels(tmp_path):
    runs = [6 * 64 + 30, *[3, 61] * 29, 3, 31 + 60 * 64]
    polygon = dict(segmentation=[[56, 30, 80, 30, 80, 33, 56, 33]])
    mask = dict(category_id=5, segmentation=dict(size=[64, 96], counts=runs))
    assert np.array_equal(read(tmp_path, coco(polygon, mask)), strokes())


def test_coco_s_packed_runs(tmp_path):
    packed = 'n`33m10000000000000000000000000WOZ1_O0i0fNa00000000000000Tc0NlF'  # by pycocotools
    expected = strokes() == 1
    expected[5:50, 70:72] = expected[2, 90] = True
    found = read(tmp_path, coco(dict(segmentation=dict(size=[64, 96], counts=packed))))
    assert np.array_equal(found == 1, expected)


@given(st.integers(0, 999))
def test_a_polygon_takes_the_pixels_whose_centres_it_holds(tmp_path_factory, seed):
    corners = np.random.default_rng(seed).uniform(-8, 38, (3, 2))
    centres = np.stack(np.indices((20, 30))[::-1], -1).reshape(-1, 2) + 0.5
    inside = Outline(corners).contains_points(centres).reshape(20, 30)
    if inside.any():
        content = coco(dict(segmentation=[corners.ravel().tolist()]), size=(20, 30))
        assert np.array_equal(read(tmp_path_factory.mktemp('coco'), content) == 1, inside)


def test_coco_s_slivers_and_visible_keypoints_are_kept_and_its_boxes_are_not_filled(tmp_path):
    sliver = dict(segmentation=[[10, 5.1, 20, 5.1, 20, 5.2]])
    points = dict(keypoints=[40, 40, 2, 50, 50, 1, 0, 0, 0], segmentation=[])
    box = dict(segmentation=[], bbox=[1, 1, 30, 30])
    with pytest.raises(ScribbleError, match=r"skip=\['bbox'\]"):
        read(tmp_path, coco(sliver, points, box))
    with pytest.warns(UserWarning, match='1 shape left out .a hidden keypoint'):
        found = read(tmp_path, coco(sliver, points, box), skip=['bbox'], stroke_width=1)
    assert np.argwhere(found == 1).tolist() == [*([5, x] for x in range(10, 21)), [40, 40]]


def region(kind, label, size=(64, 96), **value):
    sizes = dict(original_height=size[0], original_width=size[1], image_rotation=0)
    return dict(type=kind, value={**value, kind: [label]}, **sizes)


def task(*results, image='/data/upload/3/0a1b2c3d-a.png', **note):
    return dict(id=1, data=dict(image=image), annotations=[dict(result=list(results), **note)])


def test_label_studio_s_percentages(tmp_path):
    corners = (np.array([[56, 30], [80, 30], [80, 33], [56, 33]]) / [0.96, 0.64]).tolist()
    # Three pixels wide and thirty high, then a quarter turn about its first corner.
    box = dict(x=36 / 0.96, y=30 / 0.64, width=3 / 0.96, height=30 / 0.64, rotation=90)
    results = [
        region('polygonlabels', 'object', points=corners),
        region('rectanglelabels', 'background', **box),
        region('keypointlabels', 'object', x=50, y=75, width=0.3),
        dict(type='choices', value=dict(choices=['day'])),
        dict(type='relation', from_id='a', to_id='b'),
    ]
    expected = strokes()
    expected[47:50, 47:50] = 1
    assert np.array_equal(read(tmp_path, [task(*results)]), expected)
    oval = region('ellipselabels', 'object', x=50, y=50, radiusX=25, radiusY=12.5, rotation=0)
    assert (read(tmp_path, [task(oval)]) == 1).sum() == pytest.approx(np.pi * 24 * 8, rel=0.02)


def test_label_studio_s_brush_without_its_soft_edge(tmp_path):
    # By label-studio-converter, from a row of opacities 0, 40, 255, 255, 200, 0.
    rle = [0, 0, 0, 96, 57, 27, 254, 27, 0, 140, 162, 127, 248, 242, 49, 152, 0]
    brush = region('brushlabels', 'object', (4, 6), format='rle', rle=rle)
    bare = dict(brush, id='r', type='brush', value=dict(format='rle', rle=rle))
    named = dict(region('labels', 'object', (4, 6), format='rle', rle=rle), id='r')
    for results in [brush], [bare, named]:
        found = read(tmp_path, [task(*results)])
        assert np.argwhere(found != 255).tolist() == [[1, 2], [1, 3], [1, 4]] and found[1, 2] == 1
    with pytest.raises(ScribbleError, match='not of the size'):
        read(tmp_path, [task(dict(brush, original_width=7))])


def test_label_studio_s_tasks_find_their_images(tmp_path):
    click = region('keypointlabels', 'object', x=50, y=50)
    addresses = {
        'my photo.png': '/data/upload/3/0a1b2c3d-my_photo.png',
        'day/b.png': '/data/local-files/?d=photos%5Cday%5Cb.png',
        'night/b.png': 'https://example.com/night/b.png?token=1',
        'é.png': 's3://bucket/%C3%A9.png',
    }
    tasks = [task(click, image=address) for address in addresses.values()]
    tasks.append(task(click, image='skipped.png', was_cancelled=True))
    for name in [*addresses, 'skipped.png']:
        save(tmp_path / 'images' / name, strokes())
    pairs = find_pairs(tmp_path / 'images', save(tmp_path / 'set.json', json.dumps(tasks)))
    assert [path.name for path in pairs.unscribbled] == ['skipped.png'] and not pairs.orphans
    for image, source in pairs.matched:
        assert Reader(CLASSES).read(source.path, image, entry=source.entry)[32, 48] == 1


NAMES = ['road', 'café']
POINTS = {
    'by image.json': '{"a": [{"x": 4.5, "y": 2, "cls": 1},\n{"x": 9, "y": 7, "cls": 0}], "b": []}',
    'records.json': '[{"image": "a.png", "x": 4.5, "y": 2, "label": "café"},\n'
    '{"image": "a.png", "x": 9, "y": 7, "label": "road"}]',
    'own.json': '{"points": [{"X": 4, "Y": 2, "class": "café"}, {"X": 9, "Y": 7, "class": 0}]}',
    'commas.csv': 'image,x,y,class\na.png,4.5,2,café\nb.png,1,1,road\na.png,9,7,road\n',
    'excel.CSV': 'sep=;\nMy clicks\n\nFile name;Class;Y;X;\na;café;2;4,5;\n;;;\na;road;7;9;\n',
    'pandas.tsv': '\tx\ty\tlabel\n0\t4.5\t2.0\t1.0\n1\t9.0\t7.0\t0.0\n',
    'quoted.csv': '"row", "col", "class"\n"2", "4,5", "CAFÉ"\n7, 9, road',
}


@pytest.mark.parametrize('name', POINTS)
def test_points_read_alike_in_any_layout_encoding_and_line_ending(tmp_path, name):
    expected = np.full((10, 12), 255)
    expected[2, 4], expected[7, 9] = 1, 0
    for encoding in 'utf-8', 'utf-8-sig', 'utf-16', 'utf-16-be', 'cp1252':
        for newline in '\n', '\r\n', '\r':
            path = tmp_path / f'{encoding}{len(newline)}{ord(newline[0])} {name}'
            path.write_bytes(POINTS[name].replace('\n', newline).encode(encoding))
            found = read_scribbles(path, NAMES, image='a.png', size=(10, 12), stroke_width=1)
            assert np.array_equal(found, expected), path.name


def test_the_numbers_of_points_take_values_too(tmp_path):
    options = dict(size=(9, 9), stroke_width=1, values={1: 'object', 2: 'background'})
    found = read(tmp_path, 'x,y,class\n2,0,1\n3,0,2', 'a.csv', **options)
    assert found[0, 1:5].tolist() == [255, 1, 0, 255]


REFUSED = {
    'a.geojson': ('{"type": "FeatureCollection", "crs": {}, "features": []}', 'GeoJSON'),
    'map.json': ('[{"type": "Feature", "geometry": {}}]', 'GeoJSON'),
    'min.json': ('[{"image": "a.png", "annotator": 1, "annotation_id": 2}]', 'JSON-MIN.*"JSON"'),
    'via.json': ('{"a.png12": {"filename": "a.png", "regions": []}}', 'VGG Image Annotator'),
    'panoptic.json': (json.dumps(coco(dict(segments_info=[]))), 'panoptic'),
    'web.xml': ('<annotation><object><polygon><pt/></polygon></object></annotation>', 'web tool'),
    'slide.xml': ('<Annotations><Annotation><Regions/></Annotation></Annotations>', 'Aperio'),
    'task-1-annotation-1-by-1-tag-object-0.png': ('', 'Label Studio.*"JSON"'),
    'a.txt': ('0 0.5 0.5 0.1 0.1', 'init --boxes'),
    'lost.json': (json.dumps(coco(dict(image_id=8))), 'unlisted image'),
    'no header.csv': ('4,2,object', 'no header'),
    'no class.csv': ('x,y\n4,2', 'lacks its class'),
    'shifted.csv': ('x,y,class\n4,5,2,1', 'line 2 has more cells'),
    'thousands.csv': ('x;y;class\n1.200;3;object', 'decimals or for thousands'),
    'mixed.csv': ('x;y;class\n1,5;3.5;object', 'decimals or for thousands'),
    'shares.csv': ('x,y,class\n0.5,0.25,object', 'shares of the image'),
    'from one.csv': ('x,y,class\n4,2,1\n5,2,2', 'value 2 is neither.*values='),
    'slices.csv': ('x,y,z,class\n4,2,0,1\n5,2,1,1', 'several slices'),
}


@pytest.mark.parametrize('name', REFUSED)
def test_what_is_not_read_is_refused_by_name(tmp_path, name):
    text, cure = REFUSED[name]
    with pytest.raises(ScribbleError, match=f'{name}: .*{cure}'):
        read(tmp_path, text, name, size=(64, 96))


@pytest.mark.filterwarnings('ignore::UserWarning')
@given(st.data())
def test_a_damaged_file_reads_or_is_refused_but_never_crashes(tmp_path_factory, data):
    rle = [0, 0, 0, 96, 57, 27, 254, 27, 0, 140, 162, 127, 248, 242, 49, 152, 0]
    texts = {
        **POINTS,
        'coco.json': json.dumps(coco(dict(segmentation=dict(size=[64, 96], counts='n`33m1')))),
        'tasks.json': json.dumps([task(region('brushlabels', 'road', (4, 6), rle=rle))]),
    }
    for name, text in texts.items():
        start = data.draw(st.integers(0, len(text)))
        damaged = text[:start] + data.draw(st.text('09-"[,;\n', max_size=2)) + text[start + 2 :]
        try:
            found = read(tmp_path_factory.mktemp('damaged'), damaged, name, NAMES, size=(4, 6))
            assert found.dtype == np.uint8
        except ScribbleError as error:
            assert 'damaged' in str(error)


def test_real_clicks_give_the_label_images_that_were_drawn_from_them(real_data):
    pairs = find_pairs(real_data / 'voc21/images/train', real_data / 'voc21/clicks.json')
    assert len(pairs.matched) == 582 and not pairs.unscribbled and not pairs.orphans
    for image, source in pairs.matched[::20]:
        drawn = Image.open(real_data / f'voc21/clicks/train/{image.stem}.png')
        assert np.array_equal(Reader().read(source.path, image, entry=source.entry), drawn)
