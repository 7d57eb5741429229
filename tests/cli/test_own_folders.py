"""`softsl init --images` on deep images and volumes, and on to `check`, training and `label`."""

import copy
import csv
import functools
import shutil

import h5py
import nibabel
import numpy as np
import pytest
import tifffile
import torch
from cases import tiny_config
from mmengine.config import Config
from mmengine.model import revert_sync_batchnorm
from mmengine.runner import Runner
from mmseg.registry import DATASETS, MODELS
from PIL import Image

from mmseg_softsl import ScribbleDataset
from mmseg_softsl.apis import tiled_inference, tiled_logits
from mmseg_softsl.apis.inference import Labeller
from mmseg_softsl.cli import main
from mmseg_softsl.data import ScribbleError

CLASSES = '--classes', 'background', 'object'
AFFINE = np.array([[0, -0.7, 0, 30], [0.7, 0, 0, -20], [0, 0, 5, 9], [0, 0, 0, 1]])
MASK = np.pad(np.ones((24, 32), np.uint8), ((20, 20), (32, 32)))
STROKES = np.full(MASK.shape, 255, np.uint8)
STROKES[5:8, 10:40], STROKES[30:33, 36:60] = 0, 1


def softsl(*arguments):
    return main([str(argument) for argument in arguments])


def write(config, path):
    path.write_text(''.join(f'{key} = {value!r}\n' for key, value in config.to_dict().items()))
    return path


@functools.lru_cache
def small():
    """A base without bases of its own, which are slow to load."""
    return tiny_config('unused')


def init(root, *flags, images='images', scribbles='scribbles', base='small'):
    if base is not None:
        flags = write(small(), root / 'base.py') if base == 'small' else base, *flags
    folders = '--images', root / images, '--scribbles', root / scribbles
    return softsl('init', *folders, '-o', root / 'mine.py', '--overwrite', *flags)


def scene(bands=1, low=300, high=450, dtype=np.uint16):
    """Only the last band shows the object."""
    image = low + (high - low) * np.random.default_rng(0).normal(0, 0.05, (*MASK.shape, bands))
    image[..., -1] += float(high - low) * MASK
    return image.astype(dtype)


def folder(root, image, name='a', labels=STROKES, into='scribbles'):
    for each in 'images', into:
        (root / each).mkdir(parents=True, exist_ok=True)
    layout = dict(planarconfig='contig') if image.shape[2] > 1 else {}
    colour = 'rgb' if image.shape[2] in (3, 4) else 'minisblack'
    tifffile.imwrite(root / f'images/{name}.tif', image.squeeze(), photometric=colour, **layout)
    Image.fromarray(labels).save(root / f'{into}/{name}.png')


def samples(root, loader='train_dataloader'):
    return DATASETS.build(Config.fromfile(root / 'mine.py')[loader].dataset)


def train(root):
    config = Config.fromfile(root / 'mine.py')
    config.work_dir, config.train_dataloader.batch_size = str(root / 'run'), 2
    config.train_cfg.max_iters = config.train_cfg.val_interval = 2
    config.model.decode_head.loss_decode.warmup = 0
    config.custom_hooks = [dict(type='PseudoLabelHook', interval=2)]
    runner = Runner.from_cfg(config)
    runner.train()
    assert 0 < runner.message_hub.get_scalar('train/decode.coupling').current() < 1e4
    return runner


DEEP = dict(
    twelve_bits=scene(),
    four_bands=scene(4, 40, 200, np.uint8),
    eight_bands=scene(8, 3000, 9000),
    floats=scene(1, 0.2, 0.7, np.float32),
)


@pytest.mark.parametrize('kind', DEEP)
def test_mmsegs_loader_is_faulted_and_the_config_of_init_keeps_the_object(tmp_path, capsys, kind):
    folder(tmp_path, DEEP[kind])
    assert init(tmp_path, *CLASSES) == 0 and softsl('check', tmp_path / 'mine.py') == 0
    config = Config.fromfile(tmp_path / 'mine.py')
    steps = [s for s in config.test_pipeline if 'Resize' not in s.type]
    image = DATASETS.build({**config.train_dataloader.dataset, 'pipeline': steps})[0]['inputs']
    assert image[-1][MASK == 1].float().mean() - image[-1][MASK == 0].float().mean() > 150
    assert len(image) == len(config.model.data_preprocessor.mean) == max(DEEP[kind].shape[2], 3)

    stock = [dict(type='LoadImageFromFile'), dict(type='LoadScribbles')]
    config.train_dataloader.dataset.pipeline = [*stock, dict(type='PackSegInputs')]
    write(config, tmp_path / 'stock.py')
    assert softsl('check', tmp_path / 'stock.py') == 1
    faults = capsys.readouterr().err
    assert 'a.tif' in faults and "type='LoadImage'" in faults


def test_check_names_the_step_that_cannot_take_the_depth(tmp_path, capsys):
    folder(tmp_path, scene(3, 1000, 7000))
    config = copy.deepcopy(small())
    config.train_dataloader.dataset.update(
        data_root=str(tmp_path),
        data_prefix=dict(img_path='images', seg_map_path='scribbles'),
        pipeline=[
            dict(type='LoadImageFromFile', color_type='unchanged'),
            *(dict(type=step) for step in ('LoadScribbles', 'PhotoMetricDistortion')),
        ],
    )
    write(config, tmp_path / 'config.py')
    assert softsl('check', tmp_path / 'config.py') == 1
    assert 'PhotoMetricDistortion is made for 8-bit' in capsys.readouterr().err


def test_eight_bands_with_no_data_train_after_a_move(tmp_path, monkeypatch):
    image = scene(8, 0.1, 0.6, np.float32)
    image[:, 80:] = -9999
    folder(tmp_path / 'here', image)
    assert init(tmp_path / 'here', *CLASSES, base=None) == 0
    assert str(tmp_path) not in (tmp_path / 'here/mine.py').read_text()
    root = shutil.move(str(tmp_path / 'here'), tmp_path / "Zoë's disk")
    monkeypatch.chdir(tmp_path)
    train(root)
    assert softsl('label', root / 'mine.py', root / 'run/iter_2.pth', '--out', 'out') == 0
    mask = np.array(Image.open('out/masks/a.png'))
    assert (mask[:, 80:] == 255).all() and mask[:, :80].max() == 1


@pytest.mark.parametrize(
    'base',
    [
        'stdc/stdc1_in1k-pre_4xb12-80k_cityscapes-512x1024',
        'cgnet/cgnet_fcn_4xb8-60k_cityscapes-512x1024',
    ],
)
def test_a_stock_base_gets_the_classes_and_bands(tmp_path, base):
    folder(tmp_path, scene(5))
    assert init(tmp_path, *CLASSES, base=f'mmseg::{base}') == 0
    config = Config.fromfile(tmp_path / 'mine.py')
    with torch.device('meta'):
        model = revert_sync_batchnorm(MODELS.build(config.model))
        model.extract_feat(torch.empty(2, 5, 64, 64))
    assert {m.num_classes for m in model.modules() if hasattr(m, 'cls_seg')} == {2}
    assert len(samples(tmp_path)[0]['inputs']) == 5 and 'class_weight' not in str(config.model)


def test_init_asks_what_pages_hold(tmp_path, capsys):
    folder(tmp_path, scene())
    tifffile.imwrite(tmp_path / 'images/a.tif', scene(5).transpose(2, 0, 1))
    assert init(tmp_path, *CLASSES) == 1 and '--pages' in capsys.readouterr().err
    assert init(tmp_path, *CLASSES, '--pages', 'slices') == 1
    assert not (tmp_path / 'mine.py').exists()
    assert init(tmp_path, *CLASSES, '--pages', 'channels') == 0
    assert len(samples(tmp_path)[0]['inputs']) == 5


def test_validation_takes_the_images_that_are_not_trained_on(tmp_path):
    for name in 'train', 'val':
        for each in 'images', 'masks', 'scribbles':
            (tmp_path / each / name).mkdir(parents=True)
        folder(tmp_path, scene(), f'{name}/{name}', MASK, 'masks')
    folder(tmp_path, scene(), 'train/train')
    assert init(tmp_path, *CLASSES, '--masks', tmp_path / 'masks') == 0
    scored = samples(tmp_path, 'val_dataloader')
    sample = scored[0]['data_samples']
    assert len(scored) == 1 and sample.img_path.endswith('val.tif')
    assert np.array_equal(sample.gt_sem_seg.data[0], MASK)


def nifti(path, planes, affine=AFFINE):
    path.parent.mkdir(exist_ok=True)
    nibabel.save(nibabel.Nifti1Image(np.dstack(planes), affine), path)


def test_nifti_volumes_train_validate_and_come_back_as_nifti(tmp_path, capsys):
    strokes = [STROKES, np.full_like(STROKES, 255), STROKES]
    nifti(tmp_path / 'images/a.nii.gz', [scene()] * 3)
    nifti(tmp_path / 'scribbles/a.nii.gz', strokes)
    nifti(tmp_path / 'masks/a.nii.gz', [MASK] * 3)
    assert init(tmp_path, *CLASSES, '--masks', tmp_path / 'masks') == 0
    assert 'the score will flatter' in capsys.readouterr().out
    assert [samples(tmp_path).get_data_info(n)['slice'] for n in (0, -1)] == [0, 2]
    runner = train(tmp_path)
    assert (len(runner.train_dataloader.dataset), len(runner.val_dataloader.dataset)) == (2, 3)
    assert runner.message_hub.get_scalar('val/mIoU').current() > 0

    command = 'label', tmp_path / 'mine.py', tmp_path / 'run/iter_2.pth', '--out', tmp_path / 'out'
    assert softsl(*command) == 0
    path, drawn = tmp_path / 'out/masks/a.nii.gz', np.dstack(strokes)
    mask, written = nibabel.load(path), path.stat().st_mtime_ns
    assert np.allclose(mask.affine, AFFINE) and mask.get_fdata().max() == 1
    assert np.array_equal(mask.get_fdata()[drawn != 255], drawn[drawn != 255])
    rows = csv.DictReader((tmp_path / 'out/uncertainty.csv').read_text().splitlines())
    assert sorted(row['slice'] for row in rows) == ['0', '1', '2']
    assert softsl(*command) == 0 and path.stat().st_mtime_ns == written
    nifti(path, [MASK] * 3)  # a user's correction
    assert softsl(*command) == 1 and np.array_equal(nibabel.load(path).dataobj[..., 1], MASK)

    nifti(tmp_path / 'scribbles/a.nii.gz', strokes, AFFINE @ np.diag([-1, 1, 1, 1]))
    with pytest.raises(ScribbleError, match='orientation'):
        samples(tmp_path)
    for status in softsl('check', tmp_path / 'mine.py'), init(tmp_path, *CLASSES):
        assert status == 1
    assert capsys.readouterr().err.count('its orientation') == 2


def test_one_hdf5_file_holds_image_scribbles_and_mask(tmp_path):
    (tmp_path / 'scans').mkdir()
    with h5py.File(tmp_path / 'scans/a.h5', 'w') as file:
        file.update(image=[scene()[..., 0]] * 2, scribble=[STROKES] * 2, label=[MASK] * 2)
    flags = *CLASSES, '--masks', tmp_path / 'scans'
    assert init(tmp_path, *flags, images='scans', scribbles='scans') == 0
    assert (samples(tmp_path)[1]['data_samples'].gt_sem_seg.data == 255).float().mean() > 0.8
    scored = samples(tmp_path, 'val_dataloader')[1]['data_samples']
    assert np.array_equal(scored.gt_sem_seg.data[0], MASK)


def test_every_command_gives_the_limit(tmp_path, capsys):
    folder(tmp_path, scene(3, 40, 200, np.uint8))
    assert init(tmp_path, *CLASSES) == 0
    config = tmp_path / 'mine.py'
    torch.save(MODELS.build(Config.fromfile(config).model).state_dict(), tmp_path / 'model.pth')
    tifffile.imwrite(tmp_path / 'images/a.tif', shape=(13_500, 13_500), dtype=np.uint8)
    for command in (
        ['check', config],
        ['train', config, '--work-dir', tmp_path],
        ['label', config, tmp_path / 'model.pth', '--out', tmp_path / 'out'],
    ):
        assert softsl(*command) == 1 and 'past the limit' in capsys.readouterr().err
    assert init(tmp_path, *CLASSES) == 1 and 'past the limit' in capsys.readouterr().err


@pytest.mark.parametrize(
    'most_seen, solver',
    [(10**6, dict(strides=(16, 4), guard=1)), (100, dict(strides=(1,), guard=0))],
)
def test_tiles_give_the_mask_of_one_solve(tmp_path, monkeypatch, most_seen, solver):
    config = copy.deepcopy(small())
    config.model.decode_head.num_classes = 2
    config.model.decode_head.loss_decode.solver = solver
    config.test_dataloader.dataset.pipeline.insert(1, dict(type='Resize', scale=(448, 192)))
    torch.save(MODELS.build(config.model).state_dict(), tmp_path / 'model.pth')
    labeller = Labeller(config, tmp_path / 'model.pth', 'cpu')
    image, labels = np.tile(scene(3, 40, 200, np.uint8), (4, 9, 1)), np.tile(STROKES, (4, 9))
    sample = dict(img=image, gt_seg_map=labels, img_shape=labels.shape, ori_shape=labels.shape)

    def colour_logits(inputs, metas):  # of each pixel alone, so that tiling them changes nothing
        return torch.cat([-inputs[:, :1], inputs[:, :1]], 1)

    monkeypatch.setattr(labeller.model, 'inference', colour_logits)
    whole = labeller(sample)
    monkeypatch.setattr(tiled_inference, '_SIDE', 128)
    monkeypatch.setattr(tiled_logits, '_SEEN', most_seen)
    tiled = labeller(sample)
    assert 0.05 < whole.mask.mean() < 0.95 and (tiled.mask != whole.mask).mean() < 0.002
    assert np.allclose(tiled.preview[2], whole.preview[2], atol=1e-3)
    assert tiled.uncertainty == pytest.approx(whole.uncertainty, rel=0.1)
    assert tiled.picture([(0, 0, 0), (9, 9, 9)]).shape[1] < 5 * 804


def test_exclude_leaves_listed_images_out(tmp_path):
    for name in 'abc':
        folder(tmp_path, scene(), name)
    (tmp_path / 'scribbles/c.png').unlink()
    (tmp_path / 'val.txt').write_text('B\r\nc\r\nelsewhere\r\n')
    prefix = dict(img_path='images', seg_map_path='scribbles')
    options = dict(data_root=str(tmp_path), data_prefix=prefix, metainfo=dict(classes=['x', 'y']))
    pairs = ScribbleDataset(exclude='val.txt', **options).find_pairs()
    assert [image.name for image, _ in pairs.matched] == ['a.tif']
    assert not pairs.unscribbled and not pairs.orphans
