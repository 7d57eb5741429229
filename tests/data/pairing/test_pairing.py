"""Which scribbles go with which image, and what `softsl init` finds out about a folder."""

import json
import re

import h5py
import numpy as np
import pytest
from drawn import CLASSES, photo, save, stored, strokes

from mmseg_softsl.data import Reader, ScribbleError
from mmseg_softsl.data.inspection.discovery import discover
from mmseg_softsl.data.pairing import find_pairs
from mmseg_softsl.data.pairing.unused import unused_files


def touch(root, *names):
    for name in names:
        save(root / name, '')


def paired(root, images='images', scribbles='labels', **options):
    matched = find_pairs(root / images, root / scribbles, **options).matched
    return {
        image.relative_to(root / images).as_posix(): source.entry or source.path.name
        for image, source in matched
    }


def test_files_of_different_subfolders_never_pair(tmp_path):
    touch(tmp_path, 'images/train/a.jpg', 'images/val/a.jpg', 'images/val/b.jpg', 'images/c.jpg')
    touch(tmp_path, 'labels/val/a.png', 'labels/train/b.png', 'labels/batch/c.png')
    assert paired(tmp_path) == {'val/a.jpg': 'a.png', 'c.jpg': 'c.png'}
    assert paired(tmp_path, 'images/train') == {}
    assert 'another subfolder' in find_pairs(tmp_path / 'images', tmp_path / 'labels').advice()
    with pytest.raises(ScribbleError, match='fits both'):
        paired(tmp_path, scribbles='labels/val')


def test_the_sidecars_of_gis_tools_are_neither_scribbles_nor_unused(tmp_path):
    touch(tmp_path, 'images/a.jpg', 'images/a.JGW', 'images/a.prj', 'images/other.prj')
    touch(tmp_path, 'labels/a.png', 'labels/a.pgw', 'labels/a.png.aux.xml')
    folders = tmp_path / 'images', tmp_path / 'labels'
    pairs = find_pairs(*folders)
    assert len(pairs.matched) == 1 and not pairs.orphans
    assert [reason.path.name for reason in unused_files(*folders, pairs)] == ['other.prj']


def test_a_renamed_labelme_file_stays_within_its_subfolder(tmp_path):
    touch(tmp_path, 'images/train/a.jpg', 'images/val/b.jpg')
    for name, image in ('x', 'a.jpg'), ('y', 'b.jpg'):
        save(tmp_path / f'labels/val/{name}.json', json.dumps(dict(shapes=[], imagePath=image)))
    assert paired(tmp_path) == {'val/b.jpg': 'y.json'}


def test_each_subset_of_a_cvat_project_has_its_own_images(tmp_path):
    entries = ('a', 'Train', 1), ('a', 'Test', 5), ('b', 'Test', 3)
    body = ''.join(
        f'<image name="{name}.png" subset="{subset}" width="96" height="64">'
        f'<points label="object" points="{x},0"/></image>'
        for name, subset, x in entries
    )
    save(tmp_path / 'annotations.xml', f'<annotations>{body}</annotations>')
    for name, subset, _ in entries:
        save(tmp_path / f'images/{subset}/{name}.png', photo())
    reader = Reader(CLASSES, stroke_width=1)
    for images, scribbles, columns in ('images', '', [5, 3, 1]), ('images/Train', '', [1]):
        matched = find_pairs(tmp_path / images, tmp_path / scribbles).matched
        found = [reader.read(s.path, image, entry=s.entry)[0].argmin() for image, s in matched]
        assert found == columns


@pytest.mark.parametrize(
    'images, labels',
    [
        ('images/{}.png', 'labels/{}_Labels.png'),
        ('images/{}_leftImg8bit.png', 'labels/{}_gtFine_labelIds.png'),
        ('images/{}_0000.nii.gz', 'labels/{}.nii.gz'),
        ('images/{}.nrrd', 'labels/{}.seg.nrrd'),
        ('images/{}.png', 'images/{}_label.png'),
        ('images/{}_img.tif', 'images/{}_mask.tif'),
        ('images/{}.jpg', 'images/{}.png'),
        ('images/{}_DE.nii.gz', 'images/{}_DE_scribble.nii.gz'),
    ],
)
def test_following_the_advice_on_suffixes_pairs_every_file(tmp_path, images, labels):
    names = 'case_1', 'case_2', 'case_1_b'
    touch(tmp_path, *(form.format(name) for form in (images, labels) for name in names))
    folders = [tmp_path / form.split('/')[0] for form in (images, labels)]
    advice = find_pairs(*folders).advice()
    pairs = find_pairs(*folders, **dict(re.findall(r"(\w+_suffix)='(.*?)'", advice)))
    assert {(image, source.path) for image, source in pairs.matched} == {
        (tmp_path / images.format(name), tmp_path / labels.format(name)) for name in names
    }
    assert not (pairs.unscribbled or pairs.orphans or pairs.advice())


def test_numbered_files_are_not_paired_by_a_guess(tmp_path):
    touch(tmp_path, 'images/a_1.png', 'labels/a_2.png', 'labels/a_1_slice_3.png')
    assert not find_pairs(tmp_path / 'images', tmp_path / 'labels').advice()


def test_by_products_do_not_get_in_the_way(tmp_path):
    touch(
        tmp_path, 'images/a.jpg', 'images/a.npy', 'images/mean.npy', 'labels/a.png', 'labels/a.txt'
    )
    save(tmp_path / 'labels/sizes.csv', 'image,width\na.jpg,96')
    save(tmp_path / 'labels/clicks.csv', 'image,x,y,class\na.jpg,4,4,1')
    with pytest.warns(UserWarning, match='clicks.csv: it gives way'):
        matched, *left = find_pairs(tmp_path / 'images', tmp_path / 'labels')
    assert [source.path.name for _, source in matched] == ['a.png'] and left == [[], []]
    assert paired(tmp_path, seg_map_suffix='.csv') == {'a.jpg': 'a.jpg'}


def test_the_images_names_tell_a_table_s_code_page(tmp_path):
    save(tmp_path / 'images/улица.png', photo())
    (tmp_path / 'all.csv').write_bytes('image;x;y;class\nулица.png;4;4;1'.encode('cp1251'))
    ((image, source),) = find_pairs(tmp_path / 'images', tmp_path / 'all.csv').matched
    assert Reader().read(source.path, image, entry=source.entry)[4, 4] == 1


def test_discovery_finds_the_suffix_and_a_canvas_that_is_no_class(tmp_path):
    for name in 'ab':
        save(tmp_path / f'{name}.png', photo())
        save(tmp_path / f'{name}_scribble.png', stored(0, 1, 2))
        save(tmp_path / f'{name}_mask.png', stored(0, 1, 0))
    with pytest.raises(ScribbleError, match='classes='):
        discover(tmp_path, tmp_path)
    found = discover(tmp_path, tmp_path, classes=CLASSES)
    assert found.options['seg_map_suffix'] == '_scribble.png' and found.options['unlabelled'] == 2
    masks = discover(tmp_path, tmp_path, classes=CLASSES, dense=True)
    assert masks.options['seg_map_suffix'] == '_mask.png' and 'unlabelled' not in masks.options


def test_discovery_never_guesses_which_value_is_which_class(tmp_path):
    folders = save(tmp_path / 'images/a.png', photo()).parent, tmp_path / 'labels'
    save(tmp_path / 'labels/a.png', stored(2, 1, 0))
    with pytest.raises(ScribbleError, match="values={1: 'object', 2: 'background'}"):
        discover(*folders, classes=CLASSES)
    found = discover(*folders, values=[(1, 'object'), (2, 'background')])
    assert found.classes == CLASSES
    assert np.array_equal(Reader(CLASSES, **found.options).read(folders[1] / 'a.png'), strokes())


def test_discovery_takes_names_from_all_the_files(tmp_path):
    for name, labels in ('a', ['zebra', '__ignore__']), ('b', ['Zebra ', 'ant', 'background']):
        shapes = [dict(label=label, shape_type='point', points=[[4, 4]]) for label in labels]
        save(tmp_path / f'{name}.json', json.dumps(dict(shapes=shapes)))
        save(tmp_path / f'{name}.jpg', photo())
    found = discover(tmp_path, tmp_path)
    assert found[:3] == ('LabelMe JSON', ['background', 'ant', 'zebra'], {})


def test_an_hdf5_file_holds_its_own_scribbles_and_masks(tmp_path):
    with h5py.File(tmp_path / 'a.h5', 'w') as file:
        file.update(
            image=photo()[None, ..., 0], scribble=[stored(0, 1, 2)], label=[stored(0, 1, 0)]
        )
    assert discover(tmp_path, tmp_path, classes=CLASSES).options == dict(unlabelled=2)
    assert discover(tmp_path, tmp_path, classes=CLASSES, dense=True).options == dict(key='label')
