"""`softsl predict`, the forms of its masks and of `label`'s, and `softsl test` beside them."""

import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image
from scans import save_nrrd
from skimage.measure import label
from untrained import CLASSES, PHOTO, blotches, config_of, deep, saved, softsl

from mmseg_softsl import Predictor, predict
from mmseg_softsl.data import read_image, read_scribbles

AFFINE = np.array([[0, -0.75, 0, 30], [0.75, 0, 0, -20], [0, 0, 5, 9], [0, 0, 0, 1]])
GEO = {
    33550: ('d', (10.0, 10.0, 0.0)),
    33922: ('d', (0.0, 0.0, 0.0, 500000.0, 4100000.0, 0.0)),
    34735: ('H', (1, 1, 0, 2, 1024, 0, 1, 1, 3072, 0, 1, 32633)),
    34737: ('s', 'WGS 84 / UTM zone 33N|'),
}
OWN_FOLDERS = dict(data_root='.', data_prefix=dict(img_path='images', seg_map_path='scribbles'))


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr('sys.argv', ['softsl'])
    for folder in 'images', 'scribbles':
        Path(folder).mkdir()


def photo(path, seed=0):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(blotches(30, 41, 3, seed=seed)).save(path)


def scan(path):
    values = blotches(4, 24, 32, 1, high=900, dtype=np.int16)[..., 0].transpose(1, 2, 0)
    nibabel.save(nibabel.Nifti1Image(values, AFFINE), path)


def written(folder='out'):
    paths = (path for path in Path(folder).rglob('*') if path.is_file() and path.name[0] != '.')
    return {path.relative_to(folder).as_posix(): path.stat().st_mtime_ns for path in paths}


def test_a_folder_with_bad_files_resumes_and_overwrites_nothing(tmp_path, capsys, monkeypatch):
    files = saved(tmp_path, config_of())
    for seed, name in enumerate(['images/a.v2.JPG', 'images/día 2/b.png', 'c.bmp', 'images/z.png']):
        photo(name, seed)
    Path('images/broken.png').write_bytes(b'\x89PNG')
    scan('images/scan.nii.gz')
    command = 'predict', *files, 'images', 'c.bmp', 'images/z.png', 'absent', '--out', 'images/out'
    command += '--overlays', '--probabilities'

    segment = Predictor.segment

    def interrupted(self, source, *arguments):
        result = segment(self, source, *arguments)
        if source.path.name == 'z.png':
            raise KeyboardInterrupt
        return result

    with monkeypatch.context() as patch:
        patch.setattr(Predictor, 'segment', interrupted)
        assert softsl(*command) == 130
    first = written('images/out')
    assert len(first) == 6 and not list(Path().rglob('*.part'))
    assert softsl(*command) == 1
    output = capsys.readouterr()
    assert '2 already done, 2 written' in output.out and '3 errors' in output.err
    assert all(name in output.err for name in ('broken.png', 'scan.nii.gz', 'absent'))
    assert first.items() <= written('images/out').items()
    masks = {'a.v2.png', 'día 2/b.png', 'c.png', 'z.png'}
    assert set(written('images/out/masks')) == set(written('images/out/overlays')) == masks
    expected = predict(*files, 'c.bmp', probabilities=True)
    assert np.array_equal(Image.open('images/out/masks/c.png'), expected.mask)
    assert np.array_equal(np.load('images/out/probabilities/c.npy'), expected.probabilities)

    before, again = written('images/out'), ('predict', *files, 'c.bmp', '--out', 'images/out')
    assert softsl(*again, '--flip') == 1 and '--overwrite' in capsys.readouterr().err
    assert written('images/out') == before
    assert softsl(*again, '--flip', '--overwrite') == 0
    assert not np.array_equal(Image.open('images/out/masks/c.png'), expected.mask)


@pytest.mark.parametrize(
    'arguments, said',
    [
        ('model.pth images', 'same name'),
        ('model.pth out/masks --overwrite', 'Choose another --out'),
        ('model.pth scribbles', 'holds no image'),
        ('config.py images', 'is no checkpoint'),
        ('model.pth images --device tpu9', '--device cpu'),
        ('model.pth images --largest-component --background sea', 'not one of the classes'),
        ('model.pth images/a.png --cfg-options model.data_preprocessor.test_cfg=None', 'size_div'),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(tmp_path, capsys, arguments, said):
    saved(tmp_path, config_of())
    for name in 'images/a.png', 'images/A.jpg', 'out/masks/mine.png':
        photo(name)
    before = written()
    assert softsl('predict', 'config.py', *arguments.split(), '--out', 'out') == 1
    assert said in capsys.readouterr().err and written() == before


@pytest.mark.parametrize(
    'options, stored',
    [
        (dict(reduce_zero_label=True), [1, 2, 3]),
        (dict(values={820: 'sky', 1: 'background', 205: 'Straße'}, unlabelled=0), [820, 1, 205]),
    ],
)
def test_a_volume_keeps_its_geometry_and_the_users_values(tmp_path, options, stored):
    files = saved(tmp_path, config_of(deep(), seg_map_suffix='_seg.nii.gz', **options))
    for name in 'a', 'a_seg':
        scan(f'images/{name}.nii.gz')
    flags = '--stored-values', '--largest-component', '--overlays'
    assert softsl('predict', *files, 'images', '--out', 'out', *flags) == 0
    assert set(written()) == {'masks/a.nii.gz', *(f'overlays/a/000{n}.png' for n in range(4))}
    mask = nibabel.load('out/masks/a.nii.gz')
    values, plain = np.asarray(mask.dataobj), predict(*files, 'images/a.nii.gz').mask
    assert np.array_equal(mask.affine, AFFINE) and values.dtype.kind == 'u'
    changed = values != np.array(stored)[plain.transpose(1, 2, 0)]
    assert changed.any() and (values[changed] == stored[1]).all()  # the class named background
    assert [label(values == stored[n]).max() for n in (0, 2)] == [1, 1]


@pytest.mark.filterwarnings('ignore:The training labels give')
@pytest.mark.parametrize('other, stored', [((7, 1, 2), (7, 1, 2)), ((1, 7, 2), (1, 2, 3))])
def test_slicers_values_come_from_its_headers(tmp_path, other, stored):
    files = saved(tmp_path, config_of(deep(), unlabelled=0, **OWN_FOLDERS))
    for name, values in dict(a=(7, 1, 2), b=other).items():
        scan(f'images/{name}.nii.gz')
        segments = [(each, 0, value) for each, value in zip(CLASSES, values)]
        save_nrrd(Path(f'scribbles/{name}.nrrd'), np.ones((24, 32, 4), np.uint8), segments=segments)
    plain, found = (predict(*files, 'images/a.nii.gz', stored_values=s).mask for s in (False, True))
    assert np.array_equal(found, np.array(stored)[plain])


def test_colours_come_back_as_colours(tmp_path):
    palette = [(9, 9, 200), (0, 90, 0), (250, 0, 0)]
    files = saved(tmp_path, config_of(palette=palette))
    photo('a.png')
    assert softsl('predict', *files, 'a.png', '--out', 'out', '--stored-values') == 0
    mask = predict(*files, 'a.png').mask
    assert np.array_equal(Image.open('out/masks/a.png'), np.array(palette)[mask])
    assert np.array_equal(read_scribbles('out/masks/a.png', palette=palette), mask)


@pytest.mark.parametrize('command', ['predict', 'label'])
@pytest.mark.parametrize('steps, orientation', [(PHOTO, 1), (deep((0, 255)), 6)])
def test_a_geotiff_keeps_its_place_and_no_data(tmp_path, command, steps, orientation):
    config = config_of(steps, reduce_zero_label=True, **OWN_FOLDERS)
    config.model.decode_head.loss_decode.solver = dict(backend='torch')
    files = saved(tmp_path, config)
    image = blotches(24, 32, 3, low=1)
    image[:, :5] = 0
    tags = [(code, kind, len(value), value) for code, (kind, value) in GEO.items()]
    tags += [(42113, 's', 0, '0'), (274, 'H', 1, orientation)]
    tifffile.imwrite('images/a.tif', image, extratags=tags)
    tifffile.imwrite('images/plain.tif', image)
    for name in 'a', 'plain':
        strokes = np.zeros(read_image(f'images/{name}.tif').shape[:2], np.uint8)
        strokes[10, 10:13] = 1, 2, 3
        Image.fromarray(strokes).save(f'scribbles/{name}.png')
    inputs = ['images'] if command == 'predict' else []
    assert softsl(command, *files, *inputs, '--out', 'out', '--stored-values') == 0
    assert set(written('out/masks')) == {'a.tif', 'plain.png'}
    with tifffile.TiffFile('out/masks/a.tif') as file:
        found, mask = {tag.code: tag.value for tag in file.pages[0].tags}, file.asarray()
    assert all(found[code] == value for code, (_, value) in GEO.items())
    assert (found[42113], found[274]) == ('255', orientation)
    assert (mask[:, :5] == 255).all() and set(np.unique(mask[:, 5:])) == {1, 2, 3}
    before = written('out/masks')
    assert softsl(command, *files, *inputs, '--out', 'out', '--stored-values') == 0
    assert written('out/masks') == before


@pytest.mark.parametrize('suffix', ['.npy', '.tif'])
def test_a_stack_that_does_not_name_its_axes_is_slices(tmp_path, suffix):
    files = saved(tmp_path, config_of(deep()))
    stack = blotches(6, 24, 32, 1, high=900, dtype=np.uint16)[..., 0]
    save, load = (np.save, np.load) if suffix == '.npy' else (tifffile.imwrite, tifffile.imread)
    save(f'a{suffix}', stack)
    assert softsl('predict', *files, f'a{suffix}', '--out', 'out') == 0
    assert np.array_equal(load(f'out/masks/a{suffix}'), predict(*files, stack, axes='ZYX').mask)


def test_test_without_masks_says_so_in_a_line(tmp_path, capsys):
    assert softsl('test', *saved(tmp_path, config_of())) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert 'masks' in line and 'softsl predict' in line


@pytest.mark.parametrize('flag', ['--out', '--show-dir'])
@pytest.mark.parametrize('volumes', [True, False])
def test_test_refuses_to_save_results_over_each_other(tmp_path, capsys, flag, volumes):
    config = config_of(deep(), **OWN_FOLDERS)
    config.test_dataloader = config.train_dataloader
    if volumes:
        scan('images/a.nii.gz')
        labels = nibabel.Nifti1Image(np.ones((24, 32, 4), np.uint8), AFFINE)
        nibabel.save(labels, 'scribbles/a.nii.gz')
    else:
        photo('images/one/a.png'), photo('images/two/a.png')
        shutil.copytree('images', 'scribbles', dirs_exist_ok=True)
    assert softsl('test', *saved(tmp_path, config), flag, 'out') == 1
    error = capsys.readouterr().err
    assert flag in error and 'softsl predict' in error and not Path('out').exists()
    if volumes and flag == '--out':
        config.test_evaluator = dict(type='VolumeMetric')
        config.test_dataloader.dataset.pipeline[-1] = dict(type='PackScribbleInputs')
        config.val_cfg = config.val_evaluator = config.test_dataloader.batch_sampler = None
        config.test_dataloader.update(batch_size=1, sampler=dict(type='DefaultSampler'))
        assert softsl('test', *saved(tmp_path, config), flag, 'out') == 0
        assert set(written()) == {'volume_scores.csv'}
