"""A checkpoint records its training set, and `predict`, `label` and testing hold new images to it.

The models are untrained and so follow every detail of their input. Two files of the same scene
therefore get the same mask only if the network is given the very same pixels.
"""

import copy
import itertools
import json
from pathlib import Path

import nibabel
import numpy as np
import onnx
import pytest
import tifffile
import torch
from PIL import Image
from runners import bare_runner
from untrained import CLASSES, PHOTO, blotches, config_of, deep, saved, softsl

from mmseg_softsl import Predictor, export, label, predict
from mmseg_softsl.data import ScribbleError, orientation
from mmseg_softsl.engine.record_hook import TrainingRecordHook

pytestmark = pytest.mark.filterwarnings('error:.*Other images like it', 'ignore:Detected call of')
FIT = dict(type='ScribbleResize', scale=(256, 32), keep_ratio=True)


def config_in(folder, steps):
    prefix = dict(img_path='images', seg_map_path='scribbles')
    config = config_of(steps, data_root=str(folder), data_prefix=prefix)
    pipeline = config.train_dataloader.dataset.pipeline
    pipeline.sort(key=lambda step: not step.type.startswith(('Load', 'Scale')))
    config.model.decode_head.loss_decode.solver = dict(backend='torch')
    config.model.data_preprocessor.size = (32, 32)
    config.train_cfg.max_iters = 1
    for name in prefix.values():
        (folder / name).mkdir()
    return config


def recorded(folder, config):
    """The files of an untrained model, with the record of a real Runner's checkpoint."""
    options = dict(
        custom_hooks=[TrainingRecordHook()], cfg=dict(test_pipeline=config.test_pipeline)
    )
    bare_runner(copy.deepcopy(config), folder / 'run', **options).train()
    files = saved(folder, config)
    content = torch.load(files[1])
    meta = torch.load(folder / 'run/iter_1.pth')['meta']
    content['meta']['training_record'] = meta['training_record']
    torch.save(content, files[1])
    return files


def strokes(*shape):
    labels = np.full(shape, 255, np.uint8)
    labels[3, 2:9], labels[12, 5:20], labels[20, 1:4] = 0, 1, 2
    return labels


def geotiff(path, values, metres):
    tags = [
        (33550, 'd', 3, (metres, metres, 0.0)),
        (33922, 'd', 6, (0.0, 0.0, 0.0, 500000.0, 4100000.0, 0.0)),
        (34735, 'H', 12, (1, 1, 0, 2, 1024, 0, 1, 1, 3072, 0, 1, 32633)),
    ]
    tifffile.imwrite(path, values, extratags=tags)
    return path


def seen_size(predictor, image):
    sizes = []
    watch = predictor.model.backbone.register_forward_pre_hook(lambda _, x: sizes.append(x[0]))
    predictor(image)
    watch.remove()
    return tuple(sizes[0].shape[2:])


def band(*shape, seed=0):
    return blotches(*shape, 1, low=1000, high=4000, dtype=np.uint16, seed=seed)[..., 0]


@pytest.fixture(scope='module')
def tiles(tmp_path_factory):
    """Trained on 16-bit tiles of 64 pixels of half a metre, which the pipeline halves."""
    folder = tmp_path_factory.mktemp('tiles')
    config = config_in(folder, [*deep((1000, 4000)), FIT])
    for seed in range(2):
        geotiff(folder / f'images/{seed}.tif', band(64, 64, seed=seed), 0.5)
        Image.fromarray(strokes(64, 64)).save(folder / f'scribbles/{seed}.png')
    return recorded(folder, config)


def test_the_checkpoint_and_the_onnx_file_hold_the_record(tiles, tmp_path, capsys):
    record = torch.load(tiles[1])['meta']['training_record']
    assert (record['classes'], record['bands'], record['depths']) == (CLASSES, [1], ['uint16'])
    assert record['intensity'] == pytest.approx([1000, 4000], abs=200) and record['scale'] == 0.5
    (grid,) = record['grids']
    assert (grid['size'], grid['pixel_size'], grid['unit']) == ((64, 64), (500, 500), 'mm')
    capsys.readouterr()
    report = export(*tiles, tmp_path / 'model.onnx')
    assert capsys.readouterr().out == '' and report.classes == CLASSES
    assert 'pixels of 0.5 m' in report.notes[0] and 'uint16' in report.notes[1]
    stored = {each.key: each.value for each in onnx.load(report.files[0]).metadata_props}
    assert json.loads(stored['training_record']) == json.loads(json.dumps(record))


@pytest.mark.parametrize(
    'side, metres, options, seen',
    [
        (64, 0.5, {}, 32),
        (256, 0.5, {}, 128),  # a mosaic
        (128, 0.25, {}, 32),
        (64, 1.0, {}, 64),
        (72, 0.5, {}, 32),  # within what augmentation covers, the pipeline stands
        (256, 0.5, dict(ignore_record=True), 32),
        (64, 500.0, dict(scale=0.75), 48),
    ],
)
def test_the_network_sees_the_pixel_size_that_it_knows(
    tiles, tmp_path, side, metres, options, seen
):
    path = geotiff(tmp_path / 'a.tif', band(side, side), metres)
    assert seen_size(Predictor(*tiles, **options), path) == (seen, seen)


def test_what_cannot_be_settled_is_refused_or_warned_of_once(tiles, tmp_path):
    geotiff(tmp_path / 'coarse.tif', band(64, 64), 30.0)
    geotiff(tmp_path / 'bytes.tif', blotches(64, 64, 1)[..., 0], 0.5)
    geotiff(tmp_path / 'floats.tif', np.float32(band(64, 64)), 0.5)
    geotiff(tmp_path / 'dim.tif', band(64, 64) // 16, 0.5)
    geotiff(tmp_path / 'colour.tif', np.dstack([band(64, 64, seed=n) for n in range(3)]), 0.5)
    for name in 'plain1', 'plain2':
        tifffile.imwrite(tmp_path / f'{name}.tif', band(256, 256))
    report = predict(*tiles, tmp_path, out=tmp_path / 'out')
    faults, notes = ({Path(x.path).stem: x for x in xs} for xs in (report.faults, report.notes))
    assert set(faults) == {'coarse', 'bytes'} and len(report.written) == 5
    assert set(notes) == {'plain1', 'dim', 'colour'}
    assert all(words in faults['coarse'] for words in ('30 m', '0.5 m', 'scale=0.5'))
    assert all(words in faults['bytes'] for words in ('uint8', 'uint16', 'window'))
    assert all(words in notes['plain1'] for words in ('by 0.12', 'by 0.5', 'scale=0.5'))


def test_a_window_that_the_user_changed_is_the_cure(tiles, tmp_path):
    path, out = geotiff(tmp_path / 'a.tif', blotches(64, 64, 1)[..., 0], 0.5), tmp_path / 'out'
    cure = '--cfg-options', 'test_pipeline.1.window=(0,255)'
    assert softsl('predict', *tiles, path, '--out', out, *cure) == 0


@pytest.mark.parametrize('command', ['predict', 'label', 'export'])
def test_classes_in_another_order_are_refused(tiles, tmp_path, capsys, command):
    rest = dict(predict=[Path(tiles[0]).parent / 'images']).get(command, [])
    order = 'train_dataloader.dataset.metainfo.classes=[background,sky,Straße]'
    out = tmp_path / 'out.onnx'
    assert softsl(command, *tiles, *rest, '--out', out, '--cfg-options', order) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert 'sky, background, Straße' in line and 'background, sky, Straße' in line
    assert not out.exists()


def test_without_a_record_another_order_is_a_note(tmp_path):
    config = config_of(PHOTO)
    _, checkpoint = saved(tmp_path, config)
    config.train_dataloader.dataset.metainfo.classes = CLASSES[::-1]
    Image.fromarray(blotches(24, 32, 3)).save(tmp_path / 'a.png')
    report = predict(config, checkpoint, tmp_path / 'a.png', out=tmp_path / 'out')
    assert len(report.written) == 1 and "checkpoint's order" in report.notes[0]


SCAN = nibabel.Nifti1Image(band(8, 24, 28).transpose(1, 2, 0), np.diag([1, 1.1, 1.2, 1]))
MARKS = nibabel.Nifti1Image(strokes(24, 28, 8), SCAN.affine)


def stored_as(image, codes):
    """The same anatomy in another order of voxels, by nibabel."""
    ornt = nibabel.orientations
    own = ornt.io_orientation(image.affine)
    return image.as_reoriented(ornt.ornt_transform(own, ornt.axcodes2ornt(codes)))


def in_ras(path):
    return np.asarray(stored_as(nibabel.load(path), 'RAS').dataobj)


@pytest.fixture(scope='module')
def scans(tmp_path_factory):
    folder = tmp_path_factory.mktemp('scans')
    config = config_in(folder, deep())
    for name, codes in dict(a='PLS', b='RAS', c='RAS').items():
        nibabel.save(stored_as(SCAN, codes), folder / f'images/{name}.nii')
        nibabel.save(stored_as(MARKS, codes), folder / f'scribbles/{name}.nii')
    return folder, config, recorded(folder, config)


def test_a_scan_gets_the_same_mask_however_it_is_stored(scans, tmp_path):
    every = 'RAS', 'LAS', 'RPI', 'ARS', 'PRS', 'ALI', 'LIA', 'SPR'
    for codes in every:
        nibabel.save(stored_as(SCAN, codes), tmp_path / f'{codes}.nii')
    out = tmp_path / 'out'
    report = predict(*scans[2], tmp_path, out=out, probabilities=True, overlays=True)
    assert not report.faults and not report.notes
    expected = in_ras(out / 'masks/RAS.nii')
    assert len(np.unique(expected)) == 3
    for codes in every:
        mask, image = (nibabel.load(where / f'{codes}.nii') for where in (out / 'masks', tmp_path))
        assert np.allclose(mask.affine, image.affine)
        assert np.array_equal(in_ras(out / f'masks/{codes}.nii'), expected), codes
        likeliest = np.load(out / f'probabilities/{codes}.npy').argmax(0)
        assert np.array_equal(likeliest.transpose(1, 2, 0), mask.dataobj)
        assert len(list((out / 'overlays' / codes).iterdir())) == image.shape[2]
    unturned = predict(*scans[2], tmp_path / 'LAS.nii', ignore_record=True).mask
    assert not np.array_equal(unturned.transpose(1, 2, 0)[::-1], expected)


def test_thick_slices_in_another_plane_are_warned_of(scans, tmp_path):
    sagittal = np.array([[0, 0, 5, 0], [1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 1]])
    nibabel.save(nibabel.Nifti1Image(SCAN.dataobj, sagittal), tmp_path / 'a.nii')
    with pytest.warns(UserWarning, match='sagittal.*trained on axial'):
        assert predict(*scans[2], tmp_path / 'a.nii').mask.shape == (8, 24, 28)


def test_label_turns_the_scribbles_with_their_scan(scans, tmp_path, capsys):
    capsys.readouterr()
    report = label(*scans[2], tmp_path)
    assert capsys.readouterr().out == '' and not report.faults and len(report.ranking) == 24
    turned, usual, _ = map(in_ras, report.masks)
    drawn = MARKS.dataobj != 255
    assert np.array_equal(turned, usual) and np.array_equal(turned[drawn], MARKS.dataobj[drawn])


@pytest.mark.parametrize('workers', [0, 1])
def test_mixed_training_scans_reach_the_model_in_one_orientation(scans, tmp_path, workers):
    config, batches = copy.deepcopy(scans[1]), []
    config.train_dataloader.update(batch_size=24, num_workers=workers, persistent_workers=workers)
    runner = bare_runner(config, tmp_path, custom_hooks=[TrainingRecordHook()])
    runner.model.train_step = lambda data, optim_wrapper: batches.append(data) or {}
    runner.train()
    for sample in batches[0]['data_samples']:
        assert np.array_equal(sample.gt_sem_seg.data[0], MARKS.dataobj[..., 0])
    assert len({image.numpy().tobytes() for image in batches[0]['inputs']}) == 8


def scores(config, checkpoint, folder, **dataset):
    leaf = dict(copy.deepcopy(config.train_dataloader.dataset), **dataset)
    leaf['pipeline'] = [
        *config.test_pipeline[:-1],
        dict(type='LoadScribbles'),
        leaf['pipeline'][-1],
    ]
    return bare_runner(
        copy.deepcopy(config),
        folder,
        custom_hooks=[TrainingRecordHook()],
        load_from=checkpoint,
        test_cfg=dict(type='TestLoop'),
        test_evaluator=dict(type='IoUMetric'),
        test_dataloader=dict(dataset=leaf, sampler=dict(type='DefaultSampler', shuffle=False)),
    ).test()


def test_testing_turns_scans_and_checks_the_classes(scans, tmp_path):
    _, config, files = scans
    for name in 'images', 'scribbles':
        (tmp_path / name).mkdir()
    nibabel.save(stored_as(SCAN, 'ALS'), tmp_path / 'images/a.nii')
    truth = nibabel.Nifti1Image(
        predict(*files, scans[0] / 'images/b.nii').mask.transpose(1, 2, 0), SCAN.affine
    )
    nibabel.save(stored_as(truth, 'ALS'), tmp_path / 'scribbles/a.nii')
    assert scores(config, files[1], tmp_path / 'a', data_root=str(tmp_path))['mIoU'] == 100
    with pytest.raises(ScribbleError, match="checkpoint's order"):
        scores(config, files[1], tmp_path / 'b', metainfo=dict(classes=CLASSES[::-1]))


def test_a_resumed_run_must_keep_its_classes(scans, tmp_path):
    folder, config = scans[0], copy.deepcopy(scans[1])
    config.train_dataloader.dataset.metainfo.classes = CLASSES[::-1]
    config.train_cfg.max_iters = 2
    options = dict(load_from=str(folder / 'run/iter_1.pth'), custom_hooks=[TrainingRecordHook()])
    with pytest.raises(ScribbleError, match="checkpoint's order"), pytest.warns(UserWarning):
        bare_runner(config, tmp_path, resume=True, **options).train()


def test_testing_keeps_the_scale_of_a_mosaic(tiles, tmp_path):
    config = config_in(tmp_path, [*deep((1000, 4000)), FIT])
    path = geotiff(tmp_path / 'images/a.tif', band(128, 192), 0.5)
    Image.fromarray(predict(*tiles, path).mask).save(tmp_path / 'scribbles/a.png')
    assert scores(config, tiles[1], tmp_path / 'run')['mIoU'] > 99.9


@pytest.mark.parametrize('seed', range(5))
def test_any_storage_of_an_oblique_scan_is_turned_back(seed):
    random = np.random.default_rng(seed)
    wanted = np.linalg.qr(random.normal(size=(3, 3)))[0][:2]
    tilted = wanted + random.normal(scale=0.1, size=(2, 3))
    tilted /= np.linalg.norm(tilted, axis=1, keepdims=True)
    positions = np.stack(np.mgrid[:3, :4], -1) @ tilted
    for choice in itertools.product((False, True), repeat=3):
        stored = orientation.Turn(*choice).undo(positions)
        directions = np.stack([stored[1, 0], stored[0, 1]]) - stored[0, 0]
        assert np.array_equal(orientation.turn_towards(directions, wanted).apply(stored), positions)
