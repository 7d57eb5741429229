"""`init` on the folders of nnU-Net, Slicer, napari and scanners, and its advice followed."""

import functools
import json
import re
import tempfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import torch
from cases import tiny_config
from mmengine.config import Config
from mmseg.registry import DATASETS, MODELS
from PIL import Image
from scans import (
    DRAWN,
    LPS,
    ON_ZERO,
    RAS,
    SCAN,
    save_dicom,
    save_nifti,
    save_nrrd,
    save_series,
    shifted,
)

from mmseg_softsl.cli import main
from mmseg_softsl.data import ScribbleError
from mmseg_softsl.data.imageio.volumes import open_volume
from mmseg_softsl.data.inspection.nnunet import read_description

IMAGES, SCRIBBLES = Path('images'), Path('scribbles')
CLASSES, VALUES = '--classes background liver', '--values 1=background 2=liver'
NAMED = [('background', 0, 1), ('liver', 0, 2)]
STACK, FLAT = SCAN.transpose(2, 0, 1), DRAWN[..., 1]


@functools.lru_cache
def base():
    return ''.join(f'{key} = {value!r}\n' for key, value in tiny_config('').to_dict().items())


@pytest.fixture(autouse=True)
def folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path('base.py').write_text(base())
    for folder in IMAGES, SCRIBBLES:
        folder.mkdir()


@pytest.fixture
def init(capsys):
    """Returns what it printed, once it has ended as expected."""

    def init(flags='', status=0):
        command = f'init base.py --images images --scribbles scribbles -o a.py --overwrite {flags}'
        found, printed = main(command.split()), ''.join(capsys.readouterr())
        assert found == status, printed
        return printed

    return init


def advice(printed):
    return re.findall(r'--(?:img-axes|axes|pages|channel-files) \w+', printed)


def dataset(loader='train_dataloader', **changes):
    config = Config.fromfile('a.py')[loader].dataset
    steps = [step for step in config.pipeline if step.type.startswith('Load')]
    return DATASETS.build({**config, 'pipeline': steps, **changes})


def loads(image, labels, loader='train_dataloader'):
    """Whether the samples are these: H×W×Z×C and H×W×Z, without the slices that have no label."""
    samples, labels = dataset(loader), np.atleast_3d(labels)
    image, drawn = image.reshape(*labels.shape, -1), (labels != 255).any((0, 1))
    found = [np.stack([s[key] for s in samples], 2) for key in ('img', 'gt_seg_map')]
    expected = np.broadcast_to(image[:, :, drawn], found[0].shape)
    return np.array_equal(found[0], expected) and np.array_equal(found[1], labels[..., drawn])


def describe(labels, **rest):
    Path('dataset.json').write_text(json.dumps(dict(labels=labels, **rest)))
    return Path('dataset.json')


def test_an_nnunet_dataset_needs_no_flag(init, capsys):
    for number in range(2):
        save_nifti(IMAGES / f'case_{number:04}.nii.gz', SCAN + number)
    save_nifti(SCRIBBLES / 'case.nii.gz', np.minimum(DRAWN, 2))
    describe(dict(liver=1, background=0, ignore=2))
    assert 'note:' not in init() and Config.fromfile('a.py').classes == ['background', 'liver']
    assert loads(np.stack([SCAN, SCAN + 1], -1), DRAWN)
    init('--classes liver background')
    assert loads(np.stack([SCAN, SCAN + 1], -1), np.where(DRAWN == 255, 255, DRAWN ^ 1))

    assert advice(init('--channel-files 1')) == ['--channel-files 2'] and loads(SCAN, DRAWN)
    assert main(['check', 'a.py']) == 0
    assert re.search('case_0001.*channel_files=2 in LoadImage', capsys.readouterr().out)
    save_nifti(IMAGES / 'case_0001.nii.gz', SCAN, RAS @ shifted(0, 0, 1))
    assert 'case_0001.nii.gz: it is a channel of' in init(status=1)
    save_nifti(IMAGES / 'case_0001.nii.gz', SCAN)
    save_nifti(IMAGES / 'other_0000.nii.gz', SCAN)
    save_nifti(SCRIBBLES / 'other.nii.gz', np.minimum(DRAWN, 2))
    assert 'other_0001.nii.gz is missing' in init(status=1)


def test_nnunet_s_pictures_and_tiff_stacks(init):
    describe(dict(background=0, liver=1, ignore=2))
    bands = np.uint8(SCAN[..., :2])
    for number in range(2):
        Image.fromarray(bands[..., number]).save(IMAGES / f'a_{number:04}.png')
    Image.fromarray(np.minimum(FLAT, 2)).save(SCRIBBLES / 'a.png')
    assert 'note:' not in init() and loads(bands, FLAT)

    for path in Path().glob('*/a*.png'):
        path.unlink()
    tifffile.imwrite(IMAGES / 'a_0000.tif', STACK)
    tifffile.imwrite(SCRIBBLES / 'a.tif', np.minimum(DRAWN, 2).transpose(2, 0, 1))
    for folder in IMAGES, SCRIBBLES:
        (folder / 'a.json').write_text('{"spacing": [5, 1, 2]}')
    assert 'note:' not in init() and loads(SCAN, DRAWN)
    assert open_volume(IMAGES / 'a_0000.tif', pages='slices').spacing == (5, 1, 2)


def test_frames_with_labels_of_their_own_are_no_channels(init):
    for number in range(2):
        Image.fromarray(np.uint8(SCAN[..., number])).save(IMAGES / f'film_{number:04}.png')
        Image.fromarray(FLAT).save(SCRIBBLES / f'film_{number:04}.png')
    init(CLASSES)
    assert loads(np.uint8(SCAN[..., :2]), np.dstack([FLAT] * 2))


@pytest.mark.parametrize(
    'labels, rest, names',
    [
        ({'0': 'bg', '1': 'é'}, {}, {0: 'bg', 1: 'é'}),
        (dict(bg='0', b=5.0, a=[1]), {}, {0: 'bg', 1: 'a', 5: 'b'}),
        (dict(bg=0, a=[1, 2], b=2), dict(regions_class_order=[1, 2]), {0: 'bg', 1: 'a', 2: 'b'}),
        (dict(bg=0, a=[1, 2], b=2), {}, 'regions'),
        (dict(bg=0, a=1, b=1), {}, 'a value of their own'),
        (dict(bg=0, a=1, ignore=1), {}, 'a value of their own'),
        (dict(bg=0, a=1.5), {}, 'whole number'),
        (dict(bg=0, a=True), {}, 'whole number'),
        ([['a.png', 3]], {}, None),
    ],
)
def test_the_forms_of_dataset_json(labels, rest, names):
    if isinstance(names, str):
        with pytest.raises(ScribbleError, match=f'dataset.json: .*{names}'):
            read_description(describe(labels, **rest))
    else:
        assert getattr(read_description(describe(labels, **rest)), 'names', None) == names


def test_slicer_s_scribbles_and_masks_need_no_flag_and_can_be_converted(init):
    save_nrrd(IMAGES / 'a.nrrd', SCAN)
    save_nrrd(SCRIBBLES / 'a.seg.nrrd', ON_ZERO[6:, 3:, 1:2], LPS @ shifted(6, 3, 1), NAMED)
    save_nrrd(Path('masks/a.seg.nrrd'), np.uint8(DRAWN == 1) * 2, LPS, NAMED)
    one_slice = np.where(np.arange(6) == 1, DRAWN, 255)
    init('--masks masks')
    assert loads(SCAN, one_slice) and loads(SCAN, DRAWN == 1, 'val_dataloader')
    axes = advice(init('--img-axes XYZ', status=1))
    init(' '.join(axes))
    assert loads(SCAN.swapaxes(0, 1), one_slice.swapaxes(0, 1))

    assert main(f'convert scribbles out --images images --workers 1 {CLASSES}'.split()) == 0
    init(f'--scribbles out {CLASSES}')
    assert loads(SCAN, one_slice)


def test_segments_that_are_read_by_number_must_be_numbered_alike(init):
    for name, order in ('a', (1, 2)), ('b', (2, 1)):
        save_nrrd(IMAGES / f'{name}.nrrd', SCAN)
        segments = [('bg', 0, order[0]), ('Leber', 0, order[1])]
        save_nrrd(SCRIBBLES / f'{name}.seg.nrrd', np.uint8([0, *order])[ON_ZERO], LPS, segments)
    assert "Give the segments' names as --classes" in init(VALUES, status=1)
    init('--classes bg Leber')
    assert loads(np.dstack([SCAN] * 2), np.dstack([DRAWN] * 2))


def test_a_series_pairs_by_its_folder_and_single_files_by_their_names(init):
    save_series(IMAGES)
    save_nrrd(SCRIBBLES / 'p1.nrrd', DRAWN)
    assert 'move them into a subfolder' in init(CLASSES, status=1)
    (IMAGES / 'p1/study/3').mkdir(parents=True)
    for path in list(IMAGES.glob('*.dcm')):
        path.rename(IMAGES / 'p1/study/3' / path.stem)
    assert 'note:' not in init(CLASSES) and loads(SCAN, DRAWN)
    save_series(Path('flat/p1'))
    (SCRIBBLES / 'p1.nrrd').rename(SCRIBBLES / 'p1_label.nrrd')
    init(f'--images flat {CLASSES}')
    assert loads(SCAN, DRAWN)

    (SCRIBBLES / 'p1_label.nrrd').unlink()
    for index in 1, 2:
        save_dicom(Path(f'singles/train/{index}.dcm'), index)
        Image.fromarray(DRAWN[..., index].T).save(SCRIBBLES / f'{index}.png')
    init(f'--images singles {CLASSES}')
    assert loads(SCAN[..., 1:3].swapaxes(0, 1), DRAWN[..., 1:3].swapaxes(0, 1))


def geotiff(path, values, east=0, epsg=32633, point=False, matrix=False):
    keys = 1, 1, 0, 2, 1025, 0, 1, 2 if point else 1, 3072, 0, 1, epsg
    x, y = 500_000 + east + 5 * point, 4_000_000 - 5 * point
    tags = [(33550, 'd', 3, (10, 10, 0)), (33922, 'd', 6, (2, 3, 0, x + 20, y - 30, 0))]
    if matrix:
        tags = [(34264, 'd', 16, (10, 0, 0, x, 0, -10, 0, y, 0, 0, 0, 0, 0, 0, 0, 1))]
    tifffile.imwrite(path, values, extratags=[*tags, (34735, 'H', 12, keys)])


@pytest.mark.parametrize('dtype', [np.uint8, np.int16])
def test_geotiff_labels_must_lie_on_their_image_s_grid(init, dtype):
    image, path = SCAN[..., 0].astype(dtype), SCRIBBLES / 'a.tif'
    geotiff(IMAGES / 'a.gtif', image)
    geotiff(path, FLAT, east=100)
    assert 'up to 10 pixels' in init(CLASSES, status=1)
    tifffile.imwrite(path, FLAT)
    init(CLASSES)
    for place in {}, dict(point=True, east=3), dict(matrix=True):
        geotiff(path, FLAT, **place)
        assert loads(image, FLAT)
    for place, fault in (dict(east=6), '0.6 pixels'), (dict(epsg=32634), 'EPSG:32634'):
        geotiff(path, FLAT, **place)
        with pytest.raises(ScribbleError, match=fault):
            dataset()


@pytest.mark.parametrize('stored', [(1, 2, 0), (1, 2, 255), (3, 7, 9), (128, 255, 0), (0, 1, 4)])
def test_the_advice_on_names_works(init, stored):
    tifffile.imwrite(IMAGES / 'a.tif', SCAN[..., 0])
    tifffile.imwrite(SCRIBBLES / 'a.tif', np.int32(stored)[np.minimum(FLAT, 2)])
    printed = init(status=1)
    values = re.search(r'--values( \d+=\w+)+', printed)[0]
    offers = [values.replace('NAME', 'background', 1).replace('NAME', 'liver')]
    for flags in offers + [CLASSES] * ('--classes' in printed):
        init(flags)
        assert loads(SCAN[..., 0], FLAT)


def test_napari_s_plane_for_each_channel_is_merged(init):
    planes = np.int32([FLAT == 0, 2 * (FLAT == 1)])
    tifffile.imwrite(IMAGES / 'a.tif', STACK[:2], imagej=True, metadata=dict(axes='CYX'))
    tifffile.imwrite(SCRIBBLES / 'a.tif', planes)
    doubt = advice(init(VALUES))
    assert loads(SCAN[..., :2], FLAT)
    with pytest.raises(ScribbleError, match="merge them with axes='LYX'"):
        dataset(axes=None)
    init(f'{VALUES} {doubt[0]}')
    assert loads(SCAN[..., :2], np.uint8(planes.transpose(1, 2, 0) - 1))

    both = np.stack([STACK, -STACK], 1)
    tifffile.imwrite(IMAGES / 'a.tif', both, imagej=True, metadata=dict(axes='ZCYX'))
    drawn = ON_ZERO.transpose(2, 0, 1)
    tifffile.imwrite(SCRIBBLES / 'a.tif', np.stack([drawn * (drawn == 1), drawn], 1))
    init(VALUES)
    assert loads(np.stack([SCAN, -SCAN], -1), DRAWN)


def test_a_long_stack_that_imagej_calls_channels_is_asked_about(init):
    scan, drawn = np.dstack([SCAN] * 2), np.dstack([DRAWN] * 2)
    tifffile.imwrite(IMAGES / 'a.tif', scan.transpose(2, 0, 1), imagej=True)
    tifffile.imwrite(SCRIBBLES / 'a.tif', drawn.transpose(2, 0, 1))
    merge, slices = advice(init(CLASSES, status=1))
    init(f'{CLASSES} {slices}')
    assert loads(scan, drawn)
    init(f'{CLASSES} {merge}')
    assert loads(scan, FLAT)


def save(path, values):
    if path.suffix == '.png':
        Image.fromarray(values).save(path)
    elif path.suffix == '.h5':
        with h5py.File(path, 'w') as file:
            file['anything'] = values
    else:
        {'.nii': save_nifti, '.npy': np.save, '.tif': tifffile.imwrite}[path.suffix](path, values)


LAYOUTS = [  # the two files, which of the offers to take each time, and what must be loaded
    ('.nii', SCAN, '.tif', DRAWN.transpose(2, 0, 1), [0], SCAN, DRAWN),
    ('.nii', SCAN, '.tif', DRAWN.T, [0], SCAN, DRAWN),
    ('.nii', SCAN, '.npy', DRAWN, [0], SCAN, DRAWN),
    ('.h5', SCAN.T, '.nii', DRAWN, [0], SCAN, DRAWN),
    ('.npy', SCAN, '.tif', DRAWN.transpose(2, 0, 1), [0], SCAN, DRAWN),
    ('.nii', SCAN, '.png', FLAT, [0, 1], SCAN, FLAT),
    ('.nii', SCAN, '.png', FLAT.T, [0, 0], SCAN.swapaxes(0, 1), FLAT.T),
    ('.nii', SCAN, '.nii', FLAT, [0], SCAN, FLAT),
    ('.png', np.uint8(SCAN[..., 0]), '.nii', FLAT.T, [0], np.uint8(SCAN[..., 0]), FLAT),
    ('.tif', SCAN[..., 0], '.nii', FLAT.T, [0], SCAN[..., 0].T, FLAT.T),
    ('.tif', SCAN[..., 0], '.tif', DRAWN.transpose(2, 0, 1), [0], SCAN[..., 0], FLAT),
    ('.tif', STACK, '.png', FLAT, [0], SCAN, FLAT),
    ('.tif', STACK, '.npy', np.stack([DRAWN.transpose(2, 0, 1)] * 2, 1), [0], SCAN, DRAWN),
    ('.nii', SCAN, '.nii', np.stack([DRAWN] * 2, -1), [0], SCAN, DRAWN),
    ('.npy', STACK[:2], '.npy', DRAWN[..., 1:3], [1], SCAN[..., :2], DRAWN[..., 1:3]),
]


@pytest.mark.parametrize('layout', LAYOUTS, ids=[f'{each[0]}{each[2]}' for each in LAYOUTS])
def test_the_advice_on_axes_gives_the_right_pixels(init, layout):
    image_form, image, labels_form, labels, choices, *expected = layout
    save(IMAGES / f'a{image_form}', image)
    save(SCRIBBLES / f'a{labels_form}', labels)
    flags = CLASSES
    for choice in choices:
        flags += ' ' + advice(init(flags, status=1))[choice]
    init(flags)
    assert loads(*expected)


def test_the_advice_on_colours_keys_and_rival_files_works(init):
    with h5py.File(IMAGES / 'a.h5', 'w') as file:
        file.update(t1=SCAN[..., 0], t2=SCAN[..., 1])
    colours = np.uint8([(0, 0, 255), (255, 0, 0), (0, 0, 0)])[np.minimum(FLAT, 2)]
    for name in 'a.png', 'a.bmp':
        Image.fromarray(colours).save(SCRIBBLES / name)
    flags = ''
    for asked, answer in (
        ('--seg-map-suffix', '--seg-map-suffix .bmp'),
        ('--values 0,0,255=NAME 255,0,0=NAME.', '--values 0,0,255=background 255,0,0=liver'),
        ('--img-key', '--img-key t2'),
    ):
        assert asked in init(flags, status=1)
        flags += f' {answer}'
    init(flags)
    assert loads(SCAN[..., 1], FLAT)


def test_every_file_is_used_or_listed_with_its_reason(init, capsys):
    for name in 'abc':
        Image.fromarray(np.uint8(SCAN[..., 0])).save(IMAGES / f'{name}.png')
    (SCRIBBLES / 'b.png.paint').write_text('?')
    assert 'b.png.paint: it has the name of images/b.png, but its format' in init(CLASSES, status=1)
    (IMAGES / 'd.czi').write_text('?')
    Image.fromarray(FLAT).save(SCRIBBLES / 'd.png')
    (SCRIBBLES / 'b.png.paint').rename('b.paint')
    assert 'd.czi: it has the name of scribbles/d.png, but its format' in init(CLASSES, status=1)

    Path('b.paint').rename(SCRIBBLES / 'b.png.paint')
    Image.fromarray(FLAT).save(SCRIBBLES / 'a.png')
    np.save(IMAGES / 'a.npy', FLAT)
    (SCRIBBLES / 'a.json').write_text('{"exposure": 3}')
    reasons = {
        'images/c.png': 'no scribble file',
        'images/d.czi': 'its format, .czi',
        'images/a.npy': 'data about the pictures',
        'scribbles/a.json': 'none of these',
        'scribbles/d.png': 'matches no image',
        'scribbles/b.png.paint': 'its format, .paint',
    }
    by_init = init(CLASSES)
    assert main(['check', 'a.py']) == 0
    for printed in by_init, capsys.readouterr().out:
        assert not re.search(r'/a\.png[:,]', printed)
        for name, reason in reasons.items():
            assert re.search(f'note: .*{name}.*{reason}', printed), printed


def trained(command, capsys):
    """The masks that a command writes with the config's model."""
    torch.save(MODELS.build(Config.fromfile('a.py').model).state_dict(), 'a.pth')
    name, *rest = command.split()
    out = Path(tempfile.mkdtemp(dir='.'))
    assert main([name, 'a.py', 'a.pth', *rest, '--out', str(out)]) == 0, capsys.readouterr()
    return {path.name: path for path in (out / 'masks').glob('[!.]*')}


@pytest.mark.parametrize('form', ['channels', 'series'])
def test_several_files_give_one_mask_that_lies_on_them(init, capsys, form):
    save_nrrd(SCRIBBLES / 'p.1.seg.nrrd', ON_ZERO, LPS, NAMED)
    if form == 'series':
        name, inputs = 'p.1.nrrd', save_series(IMAGES / 'p.1')
    else:
        name, inputs = 'p.1.nii.gz', save_nifti(IMAGES / 'p.1_0000.nii.gz', SCAN)
        save_nifti(IMAGES / 'p.1_0001.nii.gz', -SCAN)
    init()
    for command in 'predict images', f'predict {inputs}', 'label':
        masks = trained(command, capsys)
        mask = open_volume(masks[name], labels=True)
        assert len(masks) == 1 and np.allclose(mask.stored.affine, RAS, atol=1e-5)
    found = mask.array()[..., 0].transpose(1, 2, 0)
    assert np.array_equal(found[DRAWN != 255], DRAWN[DRAWN != 255])


def test_a_model_of_single_dicom_files_predicts_each(init, capsys):
    for index in 1, 2:
        save_dicom(IMAGES / f'{index}.dcm', index)
        Image.fromarray(FLAT.T).save(SCRIBBLES / f'{index}.png')
    init(CLASSES)
    assert set(trained('predict images', capsys)) == {'1.nrrd', '2.nrrd'}
