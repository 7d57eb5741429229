import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from mmseg_softsl import ScribbleCrop, ScribbleDataset, ScribbleResize
from mmseg_softsl.data import ScribbleError

LOAD = [dict(type='LoadImageFromFile'), dict(type='LoadScribbles')]


def write(path, content=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, str):
        path.write_text(content)
    else:
        Image.fromarray(np.full((8, 9), content or 0, np.uint8)).save(path)


def click(label, image=''):
    shape = dict(label=label, shape_type='point', points=[[4, 4]])
    return json.dumps(dict(shapes=[shape], imagePath=image))


def dataset(root, images='images', scribbles='scribbles', **options):
    options.setdefault('metainfo', dict(classes=['a', 'b', 'c']))
    prefix = dict(img_path=images, seg_map_path=scribbles)
    return ScribbleDataset(data_root=str(root), data_prefix=prefix, pipeline=LOAD, **options)


def centres(data):
    return [data[n]['gt_seg_map'][4, 4] for n in range(len(data))]


def test_an_untidy_folder_trains_without_conversion(tmp_path):
    for name in '1.v2.JPG', '2.png', 'sub/3.jpeg', '4.bmp', '5.tif':
        write(tmp_path / 'images' / name)
    write(tmp_path / 'images/._2.png', 'a resource fork')
    write(tmp_path / 'scribbles/1.V2.PNG', 1)
    write(tmp_path / 'scribbles/2.json', click('c'))
    write(tmp_path / 'scribbles/renamed.json', click('b', '..\\images\\4.bmp'))
    entries = ''.join(
        f'<image name="{name}"><points label="a" points="4,4"/></image>'
        for name in ('sub\\3.jpeg', '5.tif')
    )
    write(tmp_path / 'scribbles/annotations.xml', f'<annotations>{entries}</annotations>')
    assert centres(dataset(tmp_path)) == [1, 2, 1, 0, 0]
    assert centres(
        dataset(tmp_path, scribbles='scribbles/annotations.xml', unscribbled='skip')
    ) == [0, 0]
    (tmp_path / 'list.txt').write_bytes('2\r\n\r\n1.v2.jpg \r\n'.encode('utf-16'))
    assert centres(dataset(tmp_path, ann_file='list.txt')) == [2, 1]


@pytest.mark.parametrize('name, page', [('été', 'cp1252'), ('улица', 'cp1251'), ('道路', 'gbk')])
def test_a_list_in_a_windows_code_page(tmp_path, name, page):
    for stem, label in (name, 'b'), ('other', 'a'):
        write(tmp_path / f'all/{stem}.png')
        write(tmp_path / f'all/{stem}.json', click(label))
    (tmp_path / 'list.txt').write_bytes(f'{name}\r\n'.encode(page))
    assert centres(dataset(tmp_path, 'all', 'all', ann_file='list.txt')) == [1]


def test_labelme_files_beside_their_images(tmp_path):
    write(tmp_path / 'all/x.png')
    write(tmp_path / 'all/x.json', click('b'))
    assert centres(dataset(tmp_path, 'all', 'all')) == [1]


def test_a_subset_of_another_data_set_s_classes(tmp_path):
    for name, value in ('x', 15), ('y', 3):
        write(tmp_path / f'images/{name}.jpg')
        write(tmp_path / f'scribbles/{name}.png', value)
    data = dataset(
        tmp_path, like='PascalVOCDataset', metainfo=dict(classes=['background', 'person'])
    )
    assert centres(data) == [1, 255] and data.metainfo['palette'][1] == [192, 128, 128]


def test_missing_and_doubled_files_are_named(tmp_path):
    with pytest.raises(FileNotFoundError, match='images.*Download it'):
        dataset(tmp_path, how_to_get='Download it.')
    for name in 'images/x.jpg', 'images/y.jpg', 'scribbles/x.png':
        write(tmp_path / name)
    with pytest.raises(FileNotFoundError, match="y.jpg.*unscribbled='skip'"):
        dataset(tmp_path)
    write(tmp_path / 'scribbles/x.json', click('a'))
    with pytest.raises(ScribbleError, match='x.json and .*x.png both'):
        dataset(tmp_path)


def sample(labels):
    return dict(
        img=np.zeros((*labels.shape, 3), np.uint8), gt_seg_map=labels, seg_fields=['gt_seg_map']
    )


@given(st.integers(0, 999), st.floats(0.1, 2.5))
def test_resizing_loses_no_click_and_leaves_it_in_place(seed, factor):
    labels = np.full((120, 160), 255, np.uint8)
    spots = np.mgrid[0:120:40, 0:160:40].reshape(2, -1).T + np.random.default_rng(seed).integers(
        0, 25, (12, 2)
    )
    labels[tuple(spots.T)] = range(12)
    resized = ScribbleResize(scale_factor=factor, keep_ratio=True)(sample(labels))
    assert resized['gt_seg_map'].shape == resized['img'].shape[:2]
    scale = np.divide(resized['gt_seg_map'].shape, labels.shape)
    for label, spot in enumerate(spots):
        place = np.argwhere(resized['gt_seg_map'] == label).mean(0)
        assert np.abs(place + 0.5 - (spot + 0.5) * scale).max() <= 0.51


@given(st.integers(0, 49), st.integers(0, 69), st.integers(1, 80))
def test_a_crop_holds_the_only_scribble(row, column, size):
    labels = np.full((50, 70), 255, np.uint8)
    labels[row, column] = 1
    np.random.seed(row)
    cropped = ScribbleCrop((size, size))(sample(labels))['gt_seg_map']
    assert (cropped == 1).any() and cropped.shape == (min(size, 50), min(size, 70))
