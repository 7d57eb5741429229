import json
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mmseg.datasets import PascalContextDataset, PascalVOCDataset
from PIL import Image, ImageDraw

from mmseg_softsl.data import ScribbleError, read_scribbles

CLASSES = ['road', 'café']
HOOK = [(3, 3), (20, 3), (20, 15)]


def labelme(shapes, size=(20, 30)):
    entries = [dict(label=label, shape_type=kind, points=points) for label, kind, points in shapes]
    document = dict(
        shapes=entries, imagePath='..\\photos\\a.jpg', imageHeight=size[0], imageWidth=size[1]
    )
    return json.dumps(document, ensure_ascii=False, indent=1)


def cvat(*images):
    body = ''.join(f'<image name="{n}" height="20" width="30">\n{s}</image>\n' for n, s in images)
    return f'<?xml version="1.0" encoding="utf-8"?>\n<annotations>{body}</annotations>'


def polyline(label, points, z=0):
    listed = ';'.join(f'{x},{y}' for x, y in points)
    return f'<polyline label="{label}" points="{listed}" z_order="{z}"/>'


def scribblesup(tag, points):
    listed = ''.join(f'<point><X>{x}</X><Y>{y}</Y></point>\n' for x, y in points)
    size = '<size><width>30</width><height>20</height></size>'
    return f'<annotation>{size}<polygon><tag>{tag}</tag>{listed}</polygon></annotation>'


def read(folder, text, classes=CLASSES, encoding='utf-8', **options):
    path = folder / ('a.XML' if '<' in text[:2] else 'a.json')
    path.write_bytes(text.encode(encoding))
    return read_scribbles(path, classes, **options)


def expected_hook(value):
    labels = np.full((20, 30), 255)
    labels[2:5, 2:22] = labels[2:17, 19:22] = value
    return labels


@pytest.mark.parametrize('newline', ['\n', '\r\n', '\r'])
@pytest.mark.parametrize(
    'encoding', ['utf-8', 'utf-8-sig', 'utf-16', 'utf-16-be', 'utf-16-le', 'cp1252']
)
def test_all_formats_and_encodings_draw_the_same_open_line(tmp_path, encoding, newline):
    for text in (
        labelme([('café', 'linestrip', HOOK)]),
        labelme([(' CAFÉ ', 'linestrip', HOOK)]),
        cvat(('a.jpg', polyline('café', HOOK))),
        scribblesup('café', HOOK),
    ):
        found = read(tmp_path, text.replace('\n', newline), encoding=encoding)
        assert np.array_equal(found, expected_hook(1))


@pytest.mark.parametrize(
    'name, page', [('дорога', 'cp1251'), ('道路表', 'cp932'), ('도로', 'cp949'), ('łąka', 'cp1250')]
)
def test_the_class_names_tell_the_code_page(tmp_path, name, page):
    found = read(tmp_path, labelme([(name, 'linestrip', HOOK)]), ['x', name], page)
    assert np.array_equal(found, expected_hook(1))


def test_a_code_page_in_doubt_is_asked_for(tmp_path):
    with pytest.raises(ScribbleError, match='encoding='):
        read(tmp_path, labelme([('ä', 'point', [(1, 1)])]), ['ä', 'д'], 'cp1252')
    assert read_scribbles(tmp_path / 'a.json', ['ä', 'д'], encoding='cp1251')[1, 1] == 1


def test_scribblesup_tags_are_voc_s_classes(tmp_path):
    for classes in None, PascalVOCDataset.METAINFO['classes']:
        for tag, number in ('plane', 1), ('table', 11), ('monitor', 20):
            assert np.array_equal(
                read(tmp_path, scribblesup(tag, HOOK), classes), expected_hook(number)
            )


points = st.lists(st.tuples(st.integers(-15, 45), st.integers(-15, 35)), min_size=1, max_size=5)


@pytest.mark.filterwarnings('ignore:.*outside the image')
@given(points, st.sampled_from([1, 3, 5, 9]))
def test_a_stroke_covers_what_is_within_half_its_width(tmp_path_factory, points, width):
    text = labelme([('road', 'linestrip', points)])
    drawn = read(tmp_path_factory.mktemp('stroke'), text, stroke_width=width) == 0
    path = np.concatenate([np.linspace(a, b, 300) for a, b in zip(points[:1] + points, points)])
    pixels = np.stack(np.indices((20, 30))[::-1], -1)
    distance = np.linalg.norm(pixels[:, :, None] - path, axis=-1).min(-1)
    assert drawn[distance < width / 2 - 1].all() and not drawn[distance > width / 2 + 1].any()


def test_points_areas_and_drawing_order(tmp_path):
    shapes = [
        ('road', 'rectangle', [(2, 2), (12, 8)]),
        ('café', 'point', [(5.9, 5.2)]),
        ('café', 'polygon', [(20, 2), (28, 2), (28, 10), (20, 10)]),
        ('__ignore__', 'line', [(24, 0), (24, 19)]),
        ('road', 'circle', [(8.5, 15.5), (8.5, 18.5)]),
    ]
    found, expected = read(tmp_path, labelme(shapes)), np.full((12, 30), 255)
    expected[2:9, 2:13], expected[4:7, 4:7], expected[2:11, 20:29] = 0, 1, 1
    expected[:, 23:26] = 255
    assert np.array_equal(found[:12], expected)
    assert (found[13:18, 6:11] == 0).all() and (found[12:, 13:] == 255).all()


def test_a_cvat_file_with_many_images(tmp_path):
    layers = polyline('café', HOOK, z=2) + polyline('road', HOOK, z=-1) + '<tag label="day"/>'
    others = (
        '<points label="road" points="1,1;9,1"/><box label="café" xtl="4" ytl="6" xbr="8" ybr="9"/>'
        '<mask label="road" rle="1, 3, 2" left="20" top="10" width="3" height="2"/>'
    )
    text = cvat(('day\\a.jpg', layers), ('night/a.jpg', others), ('B.PNG', ''))
    assert np.array_equal(read(tmp_path, text, image='/data/day/a.jpg'), expected_hook(1))
    assert (read(tmp_path, text, image='b') == 255).all()
    expected = np.full((20, 30), 255)
    expected[:3, :3] = expected[:3, 8:11] = expected[10, 21:23] = expected[11, 20] = 0
    expected[6:9, 4:8] = 1
    assert np.array_equal(read(tmp_path, text, image='night/a.jpg'), expected)
    for image in None, 'a.jpg', 'c.jpg':
        with pytest.raises(ScribbleError, match='3 images.*image='):
            read(tmp_path, text, image=image)


def test_vector_strokes_shorten_around_their_middle(tmp_path):
    text = labelme([('road', 'linestrip', [(4, 5), (10, 5), (24, 5)])])
    for length, first, last in (1, 4, 24), (0.5, 9, 19), (0, 14, 14):
        row = read(tmp_path, text, length=length, stroke_width=1)[5]
        assert np.flatnonzero(row == 0).tolist() == list(range(first, last + 1))


def test_a_shape_outside_the_image_is_reported(tmp_path):
    with pytest.warns(UserWarning, match='a.json.*outside'):
        read(tmp_path, labelme([('road', 'point', [(99, 99)])]))


REFUSED = {
    'misspelt': (labelme([('raod', 'line', HOOK)]), "Did you mean 'road'"),
    'undrawable': (
        labelme([('road', kind, HOOK) for kind in ('spline', 'line')]),
        r"skip=\['spline'\]",
    ),
    'no points': (labelme([('road', 'line', [])]), 'no x, y points'),
    'not a number': (labelme([('road', 'point', [(float('nan'), 1)])]), 'coordinate'),
    'huge': (labelme([], (10**6, 10**6)), 'past the limit'),
    'truncated json': (labelme([])[:-5], 'truncated'),
    'truncated xml': (scribblesup('road', HOOK)[:-5], 'truncated'),
    'other json': ('{"images": []}', 'none of these: LabelMe'),
    'other xml': ('<html/>', 'none of these: CVAT'),
    'boxes': (
        '<annotation><object><name>road</name></object></annotation>',
        'no x, y points|malformed',
    ),
    'video': ('<annotations><track/></annotations>', 'video'),
    'decimal comma': (scribblesup('road', [('1,5', 2)]), 'malformed'),
    'entity': ('<!DOCTYPE a [<!ENTITY r "road">]>' + scribblesup('&r;', HOOK), 'entities'),
}


@pytest.mark.parametrize('encoding', ['utf-8', 'utf-16'])
@pytest.mark.parametrize('text, cure', REFUSED.values(), ids=REFUSED)
def test_what_is_ambiguous_is_refused_by_name(tmp_path, text, cure, encoding):
    with pytest.raises(ScribbleError, match=rf'a\.(json|XML): .*{cure}'):
        read(tmp_path, text, encoding=encoding)


def test_names_are_never_numbered_by_guess(tmp_path):
    with pytest.raises(ScribbleError, match="'road'.*classes="):
        read(tmp_path, labelme([('road', 'line', HOOK)]), None)


@given(st.data())
def test_a_damaged_file_reads_or_is_refused_but_never_crashes(tmp_path_factory, data):
    texts = (
        labelme([('road', 'circle', HOOK)]),
        cvat(('a', polyline('road', HOOK))),
        scribblesup('road', HOOK),
    )
    text = data.draw(st.sampled_from(texts))
    start = data.draw(st.integers(2, len(text)))
    damaged = text[:start] + data.draw(st.text('0-"<[,e', max_size=2)) + text[start + 2 :]
    try:
        assert read(tmp_path_factory.mktemp('damaged'), damaged).dtype == np.uint8
    except ScribbleError as error:
        assert 'damaged' in str(error)


def test_real_labelme_files_follow_pillow_s_lines(real_data):
    paths = sorted(real_data.glob('labelme/JSONScribble/*.json'))
    assert len(paths) == 3
    for path in paths:
        document = json.loads(path.read_bytes())
        classes = sorted({shape['label'] for shape in document['shapes']})
        found = read_scribbles(path, classes)
        reference = Image.new('L', found.shape[::-1], 255)
        for shape in document['shapes']:
            ImageDraw.Draw(reference).line(sum(shape['points'], []), classes.index(shape['label']))
        centre = np.array(reference)
        assert (found == centre)[centre != 255].mean() > 0.99
        assert 2.5 < (found != 255).sum() / (centre != 255).sum() < 4.5


def test_the_real_cvat_file(real_data):
    path, classes = real_data / 'cvat/images_1.1.xml', ['label1', 'label2']
    with pytest.raises(ScribbleError, match='skeleton'):
        read_scribbles(path, classes, image='img0.jpg')
    with pytest.warns(UserWarning, match='no class'):
        found = read_scribbles(path, classes, image='img0.jpg', skip=['skeleton'], stroke_width=1)
    assert (found[2:4, :4] == 0).all() and found[4, 3] == found[6, 5] == 255


def test_real_scribblesup_files_and_the_one_for_pascal_context(real_data):
    voc, context = (real_data / f'scribblesup/xml/2007_{n}.xml' for n in ('001834', '000243'))
    found = read_scribbles(voc, image=voc.with_suffix('.jpg'))
    assert np.unique(found).tolist() == [0, 11, 255]
    first = ElementTree.parse(voc).find('polygon')
    number = dict(background=0, table=11)[first.findtext('tag')]
    for point in first.iter('point'):
        assert found[int(point.findtext('Y')), int(point.findtext('X'))] == number
    for classes in None, PascalVOCDataset.METAINFO['classes']:
        with pytest.raises(ScribbleError, match="PASCAL-Context's") as error:
            read_scribbles(context, classes)
        assert 'skip' not in str(error.value)
    classes = PascalContextDataset.METAINFO['classes']
    found = read_scribbles(context, classes)
    assert [classes[n] for n in np.unique(found)[:-1]] == ['aeroplane', 'sky']


def test_all_unknown_names_are_told_at_once(tmp_path):
    text = labelme([(name, 'line', HOOK) for name in ('tree', 'road', 'sky')])
    with pytest.raises(ScribbleError, match=r"skip=\['car', 'sky', 'tree'\]"):
        read(tmp_path, text, skip=['car'])
