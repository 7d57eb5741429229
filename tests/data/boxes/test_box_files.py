"""Each format's boxes, against the bounds of the discs that they were made from."""

import numpy as np
import pytest
from boxed import CLASSES, SIZE, as_coco, as_cvat, as_labelme, as_voc, as_yolo, scene
from hypothesis import given
from hypothesis import strategies as st

from mmseg_softsl.data import Reader, ScribbleError, read_scribbles
from mmseg_softsl.data.boxes.reading import read_boxes
from mmseg_softsl.data.pairing import find_pairs
from mmseg_softsl.data.writing import write_png

_, MASK, BOXES = scene(0)
FILES = {
    'voc.xml': as_voc(BOXES),
    'yolo.txt': as_yolo(BOXES),
    'coco.json': as_coco(BOXES, segmentation=[[0, 0, 3, 0, 3, 3]]),
    'labelme.json': as_labelme(
        BOXES, dict(label='red', shape_type='line', points=[[1, 1], [2, 2]])
    ),
    'cvat.xml': as_cvat(BOXES),
}


def read(folder, name, text, names='names: [red, green]', encoding='utf-8', classes=CLASSES):
    (folder / 'labels').mkdir(exist_ok=True)
    if names:
        (folder / 'data.yaml').write_bytes(names.encode(encoding))
    (folder / 'labels' / name).write_bytes(text.encode(encoding))
    return read_boxes(Reader(classes), folder / 'labels' / name, size=SIZE)


def bounds(boxes):
    return {box.label: [*box.corners.min(0), *box.corners.max(0)] for box in boxes}


@pytest.mark.parametrize(
    'encoding, ending', [('utf-8', '\n'), ('utf-16', '\r\n'), ('utf-8-sig', '\r')]
)
@pytest.mark.parametrize('name', FILES)
def test_a_box_holds_just_its_disc(tmp_path, name, encoding, ending):
    boxes = read(tmp_path, name.upper(), FILES[name].replace('\n', ending), encoding=encoding)
    places = {label: np.argwhere(label == MASK)[:, ::-1] for label in (1, 2)}
    assert bounds(boxes) == {n: [*xy.min(0), *xy.max(0) + 1] for n, xy in places.items()}
    assert len(boxes) == 2 and all(box.tight for box in boxes)


def test_crowds_and_difficult_boxes_are_not_tight_and_parts_are_no_objects(tmp_path):
    part = '<part><name>hand</name><bndbox><xmin>1</xmin></bndbox></part><difficult>1</difficult>'
    for name, text in ('a.xml', as_voc(BOXES, part)), ('a.json', as_coco(BOXES, iscrowd=1)):
        boxes = read(tmp_path, name, text)
        assert [box.tight for box in boxes] == [False, False]
        assert bounds(boxes) == bounds(read(tmp_path, 'b.xml', FILES['voc.xml']))


def test_a_turned_rectangle_stays_turned(tmp_path):
    (box,) = read(tmp_path, 'a.xml', as_cvat([('red', 20, 15, 41, 26)], rotation=30))
    x, y = box.corners[1] - box.corners[0]
    assert np.degrees(np.arctan2(y, x)) == pytest.approx(30)


@pytest.mark.parametrize(
    'names', ['names:\n  1: "007"\n  0: no\n', 'nc: 2\r\nnames:\r\n- no\r\n- 007 # a spy\r\n']
)
def test_yolo_s_names_stay_text(tmp_path, names):
    boxes = read(
        tmp_path, 'a.txt', '0 .5 .5 .1 .1\n1 .5 .5 .1 .1', names, classes=['a', '007', 'no']
    )
    assert [box.label for box in boxes] == [2, 1]


def test_yolo_s_other_lines(tmp_path):
    plain = bounds(read(tmp_path, 'a.txt', '1 .5 .5 .5 .5'))
    assert plain == {2: [14, 10, 42, 30]} and read(tmp_path, 'a.txt', '') == []
    assert bounds(read(tmp_path, 'a.txt', '1.0\t.5 .5 5e-1 .5 0.9\n\n')) == plain
    assert bounds(read(tmp_path, 'a.txt', '1 .25 .25 .75 .25 .5 .75')) == plain
    pose = 'kpt_shape: [2, 2]\nnames: [red, green]'
    assert bounds(read(tmp_path, 'a.txt', '1 .5 .5 .5 .5 .1 .1 .9 .9', pose)) == plain


@pytest.mark.parametrize(
    'text, names, fault',
    [
        ('0 .5 .5 .1 .1', None, 'need their names'),
        ('\n0 28 20 5 5', None, 'line 2 is not in shares'),
        ('0 0,5 0,5 0,1 0,1', None, 'decimal points'),
        ('0 .5 .5 nan .1', None, 'decimal points'),
        ('0 .5 .5 -.1 .1', None, 'negative'),
        ('2 .5 .5 .1 .1', 'names: [red, green]', 'data.yaml has no name for its class 2'),
        ('0 .5 .5 .1 .1', 'names: [red', 'data.yaml: it is not YAML'),
        ('0 .5 .5 .1 .1', 'names: {0: , 1: red}', 'no name for its class 0'),
        ('0 .5 .5 .1 .1', 'names: !!python/object/apply:os.getcwd [[]]', 'must list'),
        ('0 .5 .5 .1 .1', 'names: [rde]', "Did you mean 'red'"),
    ],
)
def test_what_is_wrong_with_yolo_s_files_is_named(tmp_path, text, names, fault):
    with pytest.raises(ScribbleError, match=fault):
        read(tmp_path, 'a.txt', text, names)


def test_yolo_s_polygons_pair_and_are_regions(tmp_path):
    write_png(tmp_path / 'a.png', np.zeros(SIZE, np.uint8))
    (tmp_path / 'classes.txt').write_text('green\nred\n')
    (tmp_path / 'a.txt').write_text('0 0 0 .5 0 .5 .25 .25 .25 .25 .5 0 .5')
    ((image, source),) = find_pairs(tmp_path, tmp_path).matched
    expected = np.full(SIZE, 255)
    expected[:10, :28] = expected[:20, :14] = 2
    assert np.array_equal(read_scribbles(source.path, CLASSES, image=image), expected)


def test_label_images_are_preferred_to_the_boxes_beside_them(tmp_path):
    for name in 'images/a.png', 'labels/a.png':
        write_png(tmp_path / name, MASK)
    (tmp_path / 'labels/a.xml').write_text(FILES['voc.xml'])
    (tmp_path / 'labels/a.txt').write_text(FILES['yolo.txt'])
    assert (
        find_pairs(tmp_path / 'images', tmp_path / 'labels').matched[0].source.path.name == 'a.png'
    )


@pytest.mark.filterwarnings('ignore::UserWarning')
@given(st.data())
def test_a_damaged_file_reads_or_is_refused(tmp_path_factory, data):
    folder = tmp_path_factory.mktemp('damaged')
    for name, text in FILES.items():
        start = data.draw(st.integers(0, len(text)))
        damaged = text[:start] + data.draw(st.text('09-e.", \n', max_size=3)) + text[start + 2 :]
        try:
            boxes = read(folder, name, damaged)
        except ScribbleError as error:
            assert name in str(error)
        else:
            assert all(np.ptp(box.corners, axis=0).min() > 0 for box in boxes)
