"""The advice on files of shapes, and on sizes, is followed, and must give the right pixels."""

import json

import numpy as np
import pytest
import tifffile
from drawn import save
from PIL import Image
from scans import save_nifti, save_nrrd
from shape_files import (
    CLASSES,
    SIZE,
    archive,
    coco,
    corners,
    cvat,
    feature,
    labelme,
    labels_of,
    percent,
    read,
    region,
    roi,
    roi_set,
    tasks,
    write,
)

from mmseg_softsl.data import Reader, ScribbleError, read_image, read_scribbles
from mmseg_softsl.data.formats import refused

CLICKS = labels_of((0, 3, 7, 6, 10), (1, 42, 8, 45, 11))
SOIL, LEAF = ('soil', 'point', [[4, 8]]), ('leaf', 'point', [[43, 9]])
TABLE = 'x,y,class\n4,8,soil\n43,9,leaf'
AS_COCO = coco(('soil', [[4, 8]]), ('leaf', [[43, 9]]))
AS_TASKS = tasks(
    region('keypoint', 'soil', **percent(4, 8)), region('keypoint', 'leaf', **percent(43, 9))
)
AS_GEOJSON = [feature('soil', 'Point', [4, 8]), feature('leaf', 'Point', [43, 9])]
AS_ROIS = roi_set(roi('soil', 'POINT', [[4, 8]]), roi('leaf', 'POINT', [[43, 9]]))
AS_CVAT = cvat('<points label="soil" points="4,8"/>', '<points label="leaf" points="43,9"/>')
AS_RECORDS = [dict(image='a', x=4, y=8, label='soil'), dict(image='a', x=43, y=9, label='leaf')]
WITH_BOX = {**AS_COCO, 'annotations': [*AS_COCO['annotations'], dict(image_id=0, category_id=0)]}


def with_leaf(**changes):
    """AS_TASKS with these fields in its second region."""
    soil, leaf = AS_TASKS[0]['annotations'][0]['result']
    return tasks(soil, {**leaf, **changes})


def refusal(*arguments, **options):
    with pytest.raises(ScribbleError) as caught:
        read_scribbles(*arguments, **options)
    return caught.value


# The file, the options that fail, and what only the user can fill in.
BY_OPTION = {
    'boxes.json': (WITH_BOX, {}, {}),
    'unwanted.json': (
        labelme(
            SOIL,
            LEAF,
            ('pot', 'point', [[9, 9]]),
            ('tag', 'point', [[9, 9]]),
            ('leaf', 'cube', [[9, 9]]),
        ),
        dict(skip=['tag']),
        {},
    ),
    'names.json': (labelme(SOIL, LEAF), dict(classes=None), dict(classes=CLASSES)),
    'numbers.csv': ('x,y,class\n4,8,1\n43,9,2', {}, dict(values={1: 'soil', 2: 'leaf'})),
    'no size.csv': (TABLE, dict(size=None), dict(image='a.png')),
    'two images.csv': ('image,x,y,class\na,4,8,0\nb,1,1,0\na,43,9,1', {}, dict(image='a')),
    'code page.csv': (
        'x,y,class\n4,8,0\n43,9,д'.encode('cp1251'),
        dict(classes=['ä', 'д']),
        dict(encoding='cp1251'),
    ),
}


@pytest.mark.parametrize('name', BY_OPTION)
def test_setting_the_options_that_an_error_names(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    save(tmp_path / 'a.png', CLICKS)
    content, given, known = BY_OPTION[name]
    path, options = write(tmp_path / name, content), {'classes': CLASSES, 'size': SIZE, **given}
    for _ in range(2 if name == 'unwanted.json' else 1):
        for option in refusal(path, **options).options:
            options[option.name] = known[option.name] if option.value is ... else option.value
    assert np.array_equal(read_scribbles(path, **options), CLICKS)


# The file, the advice, and the file that following it makes.
VOC_BOX = (
    '<annotation><object><name>leaf</name><bndbox><xmin>1</xmin><ymin>1</ymin><xmax>9</xmax>'
    '<ymax>9</ymax></bndbox></object></annotation>'
)
BY_EDITING = {
    'no header.csv': (
        '8,4,soil\n9,43,leaf',
        'in their order',
        'a.csv',
        'y,x,class\n8,4,soil\n9,43,leaf',
    ),
    'napari.csv': (
        'index,axis-0,axis-1\n0,8,4\n1,9,43',
        "column named 'class'",
        'a.csv',
        'index,axis-0,axis-1,class\n0,8,4,soil\n1,9,43,leaf',
    ),
    'shares.csv': (
        'x,y,class\n0.09,0.26,soil\n0.9,0.3,leaf',
        'Multiply them by its width and height',
        'a.csv',
        f'x,y,class\n{0.09 * 48},{0.26 * 32},soil\n{0.9 * 48},{0.3 * 32},leaf',
    ),
    'thousands.csv': (
        TABLE.replace('4,', '4.250,'),
        'two digits',
        'a.csv',
        TABLE.replace('4,', '4.25,'),
    ),
    'commas.csv': (
        TABLE.replace('4,', '4,5,'),
        'with a point',
        'a.csv',
        TABLE.replace('4,', '4.5,'),
    ),
    'twice.csv': (
        TABLE.replace('class', 'class,n,n'),
        'Rename one',
        'a.csv',
        TABLE.replace('class', 'class,n,m'),
    ),
    'misspelt.csv': (TABLE.replace('leaf', 'laef'), "Did you mean 'leaf'", 'a.csv', TABLE),
    'fiji.csv': (' ,Label,Area,X,Y\n1,a.png:leaf,9,43,9', 'ROI Manager', 'a.zip', AS_ROIS),
    'a.xlsx': (b'', 'Save it as CSV', 'a.csv', TABLE),
    'a.txt': ('0 0.1 0.2', 'COCO JSON', 'a.json', AS_COCO),
    'min.json': ([dict(annotator=1, annotation_id=2)], 'as "JSON"', 'a.json', AS_TASKS),
    'a.qpdata': (b'', 'as GeoJSON', 'a.geojson', AS_GEOJSON),
    'qupath.zip': (
        archive({'a.geojson': json.dumps(AS_GEOJSON)}),
        'Unpack it',
        'a.geojson',
        AS_GEOJSON,
    ),
    'video.xml': (
        '<annotations><track/></annotations>',
        'CVAT for images 1.1',
        'a.xml',
        AS_CVAT,
    ),
    'boxes.xml': (VOC_BOX, 'strokes or points', 'a.xml', AS_CVAT),
    'via.json': (dict(_via_img_metadata={}), 'or as COCO JSON', 'a.json', AS_COCO),
    'other.json': (dict(exposure=3), 'points as JSON. Convert it', 'a.json', AS_RECORDS),
}


@pytest.mark.parametrize('name', BY_EDITING)
def test_editing_or_exporting_as_an_error_says(tmp_path, name):
    content, advice, new_name, new_content = BY_EDITING[name]
    assert advice in str(refusal(write(tmp_path / name, content), CLASSES, size=SIZE))
    assert np.array_equal(read(tmp_path, new_content, new_name), CLICKS)


# The file, the advice, and the same file once it is corrected.
BY_CORRECTING = {
    'empty.json': (b'', 'Export it again', AS_COCO),
    'cut.json': (json.dumps(AS_COCO)[:-9], 'Save it again', AS_COCO),
    'cut.xml': (AS_CVAT[:-9], 'Export it again', AS_CVAT),
    'cut.zip': (AS_ROIS[:-9], 'Save it again', AS_ROIS),
    'cut.csv': (TABLE.encode('utf-16')[:-1], 'again as UTF-8', TABLE),
    'field.xml': (AS_CVAT.replace('points=', 'at='), 'Export it again', AS_CVAT),
    'runs.xml': (
        cvat('<mask label="soil" rle="0,8" left="3" top="7" width="3" height="3"/>'),
        'Export it again',
        AS_CVAT,
    ),
    'entity.xml': (
        '<!DOCTYPE a [<!ENTITY s "soil">]>' + AS_CVAT.replace('soil', '&s;'),
        'Write them out',
        AS_CVAT,
    ),
    'size.json': (labelme(SOIL, LEAF, size=(0, 48)), 'Correct it', labelme(SOIL, LEAF)),
    'pointless.json': (
        labelme(SOIL, LEAF, ('leaf', 'line', [])),
        'Delete or redraw it',
        labelme(SOIL, LEAF),
    ),
    'far.json': (labelme(SOIL, ('leaf', 'point', [[1e9, 9]])), 'Redraw', labelme(SOIL, LEAF)),
    'cube.json': (
        labelme(SOIL, ('leaf', 'cube', [[43, 9]])),
        'as lines, points',
        labelme(SOIL, LEAF),
    ),
    'ids.json': (dict(AS_COCO, images=AS_COCO['images'] * 2), 'Export it again', AS_COCO),
    'unlisted.json': (dict(AS_COCO, images=[]), 'List it', AS_COCO),
    'two images.json': (
        [dict(AS_TASKS[0], data=dict(left='a.png', right='b.png'))],
        'Keep the annotated one under "image"',
        [dict(AS_TASKS[0], data=dict(image='a.png', right='b.png'))],
    ),
    'both drawn.json': (with_leaf(to_name='right'), 'a task of its own', AS_TASKS),
    'gallery.json': (with_leaf(item_index=1), 'a task of its own', AS_TASKS),
    'two sizes.json': (with_leaf(original_width=96), 'Annotate it again', AS_TASKS),
    'two classes.json': (
        with_leaf(value=dict(percent(43, 9), keypointlabels=CLASSES)),
        'Leave it one of them',
        AS_TASKS,
    ),
    'nameless.json': ([AS_RECORDS[0], dict(AS_RECORDS[1], image='')], 'Name it', AS_RECORDS),
    'unnamed.json': ([AS_RECORDS[0], dict(x=43, y=9, label='leaf')], 'for each', AS_RECORDS),
    'words.csv': (TABLE.replace('43', 'n/a'), 'Correct it', TABLE),
    'separator.csv': (
        TABLE.replace('class', 'class,note') + ',big, green',
        'Quote a cell',
        TABLE.replace('class', 'class,note') + ',"big, green"',
    ),
}


@pytest.mark.parametrize('name', BY_CORRECTING)
def test_correcting_a_file_as_an_error_says(tmp_path, name):
    content, advice, corrected = BY_CORRECTING[name]
    assert advice in str(refusal(write(tmp_path / name, content), CLASSES, size=SIZE))
    assert np.array_equal(read(tmp_path, corrected, name), CLICKS)


def drawn(path):
    Image.fromarray(CLICKS).save(path)


def on_a_layer(path):
    Image.fromarray(np.dstack([CLICKS] * 3 + [np.uint8(CLICKS != 255) * 255])).save(path)


def as_slice(path):
    save_nifti(path, np.dstack([CLICKS, np.full_like(CLICKS, 255)]))


CANVAS = 'as class numbers from 0 on a canvas of 255'
# The file, the advice, and the labels that following it writes.
BY_DRAWING = {
    'map.geojson': (dict(type='FeatureCollection', crs={}, features=[]), CANVAS, 'a.png', drawn),
    'a.shp': (b'', CANVAS, 'a.png', drawn),
    'via.json': (dict(_via_img_metadata={}), 'as label images', 'a.png', drawn),
    'a.mat': (b'', 'as PNG', 'a.png', drawn),
    'a.xcf': (b'', "the strokes' layer as PNG", 'a.png', on_a_layer),
    'a.npz': (b'', 'as .npy', 'a.npy', lambda path: np.save(path, CLICKS)),
    'a.dcm': (b'', 'as NIfTI', 'a.nii', as_slice),
    'a.nhdr': (b'', 'one .nrrd file', 'a.nrrd', lambda path: save_nrrd(path, CLICKS[..., None])),
    'slices.csv': ('x,y,z,class\n4,8,0,0\n4,8,1,0', f'label volume, {CANVAS}', 'a.nii', as_slice),
}


@pytest.mark.parametrize('name', BY_DRAWING)
def test_turning_a_refused_format_into_label_images(tmp_path, name):
    content, advice, new_name, save_labels = BY_DRAWING[name]
    assert advice in str(refusal(write(tmp_path / name, content), CLASSES, size=SIZE))
    save_labels(tmp_path / new_name)
    assert np.array_equal(read_scribbles(tmp_path / new_name, CLASSES, slice=0), CLICKS)


def test_the_cure_of_every_refused_format_is_followed_here():
    followed = [case[1] for case in (*BY_EDITING.values(), *BY_DRAWING.values())] + ['as TIFF']
    cures = [each.cure for each in refused.REFUSED] + [c for _, c in refused._BY_NAME.values()]
    assert [cure for cure in cures if not any(words in cure for words in followed)] == []


@pytest.mark.parametrize(
    'name, content',
    [
        ('a.labeling', dict(interval=dict(min=[0, 0, 0], max=[47, 31, 1]), labels={})),
        ('a.csv', 'index,shape-type,vertex-index,axis-0,axis-1\n0,path,0,8,4'),
    ],
)
def test_saving_as_a_tiff_that_counts_from_1(tmp_path, name, content):
    assert 'as TIFF' in str(refusal(write(tmp_path / name, content), CLASSES, size=SIZE))
    path = tmp_path / 'a.tif'
    tifffile.imwrite(path, np.int32([CLICKS + np.uint8(1)] * 2), photometric='minisblack')
    assert 'values' in [option.name for option in refusal(path, CLASSES, slice=1).options]
    found = read_scribbles(path, CLASSES, slice=1, values={1: 'soil', 2: 'leaf'})
    assert np.array_equal(found, CLICKS)


def test_fiji_s_table_is_not_taken_for_pixels_if_the_image_has_a_scale(tmp_path):
    scaled, bare = tmp_path / 'scaled.tif', tmp_path / 'bare.tif'
    tifffile.imwrite(scaled, CLICKS, imagej=True, resolution=(2, 2), metadata=dict(unit='um'))
    tifffile.imwrite(bare, CLICKS)
    table = write(tmp_path / 'a.csv', ' ,X,Y,Counter,Count\n1,4,8,0,1\n2,43,9,1,1')
    assert np.array_equal(read_scribbles(table, image=bare), CLICKS)
    assert 'ROI Manager' in str(refusal(table, image=scaled))
    assert np.array_equal(read(tmp_path, AS_ROIS, 'a.zip', image=scaled), CLICKS)


def tagged(path, pixels, orientation):
    """The tests store labels as the image, so labels fit where they equal it as it is loaded."""
    exif = Image.Exif()
    exif[0x0112] = orientation
    return save(path, pixels, exif=exif)


@pytest.mark.parametrize('orientation', [5, 6, 7, 8])
def test_turning_a_label_image_as_its_photo_is_turned(tmp_path, orientation):
    image = tagged(tmp_path / 'a.png', CLICKS, orientation)
    advice = str(refusal(save(tmp_path / 'labels.png', CLICKS), CLASSES, image=image))
    turned = np.fliplr(CLICKS) if 'mirrored from left to right' in advice else CLICKS
    turned = np.rot90(turned, 1 if '90° anticlockwise' in advice else -1)
    found = read_scribbles(save(tmp_path / 'turned.png', turned), CLASSES, image=image)
    assert np.array_equal(found, read_image(image)[..., 0])


def test_removing_the_tag_for_a_tool_that_ignored_it(tmp_path):
    image, path = tagged(tmp_path / 'a.png', CLICKS, 6), write(tmp_path / 'a.json', AS_COCO)
    assert 'did not show it so, remove the tag' in str(refusal(path, CLASSES, image=image))
    found = read_scribbles(path, CLASSES, image=save(image, CLICKS))
    assert np.array_equal(found, read_image(image)[..., 0])


@pytest.mark.parametrize(
    'name, info', [('images/0a1b2c3d-a.png', {}), ('a.png', dict(contributor='Label Studio'))]
)
def test_label_studio_s_coco_of_a_turned_photo_is_to_be_exported_as_json(tmp_path, name, info):
    image = tagged(tmp_path / 'a.png', np.rot90(CLICKS), 6)
    stretched = coco(('soil', corners(2, 10.5, 4, 15)), size=SIZE[::-1], image=name)
    with pytest.raises(ScribbleError, match='as "JSON"') as caught:
        Reader(CLASSES).read(
            write(tmp_path / 'coco.json', dict(stretched, info=info)), image, entry=name
        )
    assert 'remove' not in str(caught.value)
    assert np.array_equal(
        read(tmp_path, AS_TASKS, image=image, size=None), read_image(image)[..., 0]
    )


def test_turning_back_an_image_that_has_no_tag(tmp_path):
    image, path = save(tmp_path / 'a.png', np.rot90(CLICKS)), write(tmp_path / 'a.json', AS_COCO)
    advice = str(refusal(path, CLASSES, image=image))
    assert 'turn the image' in advice and 'EXIF' not in advice
    assert np.array_equal(read_scribbles(path, CLASSES, image=save(image, CLICKS)), CLICKS)


def test_resizing_labels_by_nearest_neighbour(tmp_path):
    image, large = (
        save(tmp_path / 'a.png', CLICKS),
        Image.fromarray(CLICKS.repeat(2, 0).repeat(2, 1)),
    )
    assert 'nearest neighbour' in str(refusal(save(tmp_path / 'large.png', large), image=image))
    resized = save(tmp_path / 'resized.png', large.resize(SIZE[::-1], Image.NEAREST))
    assert np.array_equal(read_scribbles(resized, image=image), CLICKS)


def test_training_on_the_image_that_was_annotated(tmp_path):
    path, shrunk = write(tmp_path / 'a.json', AS_COCO), save(tmp_path / 'a.png', CLICKS[::2, ::2])
    assert 'Train on the image that was annotated' in str(refusal(path, CLASSES, image=shrunk))
    assert np.array_equal(read_scribbles(path, CLASSES, image=save(shrunk, CLICKS)), CLICKS)
