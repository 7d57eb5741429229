"""`softsl init`, `check`, `label`, `demo` and `doctor`."""

import csv
import shutil

import numpy as np
import pytest
from cases import ROOT, python, tiny_config
from mmengine.config import Config
from mmengine.runner import Runner
from PIL import Image

from mmseg_softsl.cli import doctor, main
from mmseg_softsl.data import read_scribbles

VOC_AUG = 'mmseg::deeplabv3plus/deeplabv3plus_r50-d8_4xb4-20k_voc12aug-512x512.py'


def softsl(*arguments):
    return main([str(argument) for argument in arguments])


def test_init_changes_all_heads_and_leaves_no_way_to_a_dense_mask(tmp_path):
    out = tmp_path / 'child.py'
    scribbles = tmp_path / 'it\'s {{ fileDirname }} "é" {{_base_.x}}'
    assert softsl('init', VOC_AUG, '--scribbles', scribbles, '--unlabelled', 21, '-o', out) == 0
    config = Config.fromfile(out)
    assert config.model.decode_head.loss_decode.type == 'SoftSelfLabelingLoss'
    assert config.model.auxiliary_head.loss_decode == dict(type='ScribbleLoss', loss_weight=0.4)
    assert len(config.train_dataloader.dataset.datasets) == 2
    for part in config.train_dataloader.dataset.datasets:
        assert part.data_prefix.seg_map_path == str(scribbles) and part.unlabelled == 21
    assert not any(
        word in str(config.train_dataloader) for word in ('SegmentationClass', 'cat_max')
    )
    assert config.val_dataloader.dataset.data_prefix.seg_map_path == 'SegmentationClass'
    written = out.read_text()
    assert softsl('init', VOC_AUG, '--scribbles', tmp_path, '-o', out) == 1
    assert out.read_text() == written


@pytest.mark.parametrize('name', ['a_gtFine_labelTrainIds.png', 'a_leftImg8bit.png', 'a.png'])
def test_init_pairs_cityscapes_names(tmp_path, capsys, name):
    for path in tmp_path / 'leftImg8bit/train/ulm/a_leftImg8bit.png', tmp_path / 'weak/ulm' / name:
        path.parent.mkdir(parents=True)
        Image.fromarray(np.uint8([range(19), [255] * 19])).save(path)
    base = 'mmseg::pidnet/pidnet-s_2xb6-120k_1024x1024-cityscapes.py'
    softsl('init', base, '--scribbles', tmp_path / 'weak', '-o', tmp_path / 'child.py')
    root = f'train_dataloader.dataset.data_root={tmp_path}'
    assert softsl('check', tmp_path / 'child.py', '--cfg-options', root) == 0
    assert '1 image, 50.00%' in capsys.readouterr().out


PYTHON_STYLE = """
from mmcv.transforms import LoadImageFromFile
from mmengine.config import read_base
from mmseg.datasets import BaseSegDataset, LoadAnnotations, PackSegInputs
from mmseg.models import EncoderDecoder, FCNHead, ResNet, SegDataPreProcessor

from mmseg_softsl import SoftSelfLabelingLoss

with read_base():
    from .schedule import *

model = dict(
    type=EncoderDecoder,
    data_preprocessor=dict(type=SegDataPreProcessor, size=(64, 64)),
    backbone=dict(type=ResNet, depth=18, stem_channels=8, base_channels=8),
    decode_head=dict(
        type=FCNHead, in_channels=64, channels=8, num_classes=4,
        loss_decode=dict(type=SoftSelfLabelingLoss),
    ),
)
steps = [dict(type=LoadImageFromFile), dict(type=LoadAnnotations), dict(type=PackSegInputs)]
train_dataloader = dict(
    batch_size=2,
    sampler=dict(type='InfiniteSampler'),
    dataset=dict(
        type=BaseSegDataset, data_root=ROOT, img_suffix='.png', pipeline=steps,
        metainfo=dict(classes=['a', 'b', 'c', 'd']),
        data_prefix=dict(img_path='images/train', seg_map_path='scribbles/train'),
    ),
)
"""
SCHEDULE = """
from torch.optim import SGD

default_scope = None
optim_wrapper = dict(optimizer=dict(type=SGD, lr=0.01))
train_cfg = dict(by_epoch=False, max_iters=2)
"""


def test_the_python_config_style_trains_and_can_be_a_base(generated, tmp_path):
    (tmp_path / 'schedule.py').write_text(SCHEDULE)
    (tmp_path / 'base.py').write_text(PYTHON_STYLE.replace('ROOT', repr(str(generated))))
    scribbles = generated / 'scribbles/train'
    assert (
        softsl('init', tmp_path / 'base.py', '--scribbles', scribbles, '-o', tmp_path / 'child.py')
        == 0
    )
    for name in 'base', 'child':
        config = Config.fromfile(tmp_path / f'{name}.py')
        config.work_dir = config.experiment_name = str(tmp_path / name)
        runner = Runner.from_cfg(config)
        runner.train()
        assert runner.message_hub.get_scalar('train/decode.coupling').current() > 0


@pytest.fixture
def project(generated, tmp_path):
    shutil.copytree(generated, tmp_path / 'data')
    tiny_config(tmp_path / 'data').dump(tmp_path / 'config.py')
    return tmp_path


def test_check_counts_what_the_runner_would_read(project, capsys):
    assert softsl('check', project / 'config.py') == 0
    labels = np.stack([np.array(Image.open(p)) for p in project.glob('data/scribbles/train/*')])
    report = ' '.join(capsys.readouterr().out.split())
    assert f'24 images, {(labels != 255).mean():.2%}' in report
    assert f'dots | {(labels == 2).sum()} | {(labels == 2).any((1, 2)).sum()} |' in report


@pytest.mark.parametrize('stock', [False, True])
@pytest.mark.parametrize(
    'change, options, finding',
    [
        (lambda x: np.indices(x.shape).sum(0) % 4, [], 'dense masks'),
        (lambda x: np.where(x == 255, 0, x), [], 'taken for a class: 0'),
        (lambda x: np.where(x == 255, 4, x), [], 'unlabelled=4'),
        (lambda x: np.where(x == 255, 0, x + 1), [], 'reduce_zero_label=True'),
        (lambda x: x, ['reduce_zero_label=True'], 'reduce_zero_label=True is wrong'),
        (lambda x: np.where(x == 2, 255, x), [], "never learned: ['dots']"),
        (lambda x: x[1:], [], '000.png'),
    ],
)
def test_check_flags_the_usual_mistakes(project, capsys, change, options, finding, stock):
    for path in project.glob('data/scribbles/train/*'):
        Image.fromarray(np.uint8(change(np.array(Image.open(path))))).save(path)
    if stock:
        options = [
            *options,
            'type=BaseSegDataset',
            'img_suffix=.png',
            'pipeline.1.type=LoadAnnotations',
        ]
    options = [f'train_dataloader.dataset.{option}' for option in [*options, 'test_mode=False']]
    assert softsl('check', project / 'config.py', '--cfg-options', *options) == 1
    assert finding in capsys.readouterr().err


def test_check_lists_missing_broken_and_empty_files(project, capsys):
    (project / 'data/scribbles/train/001.png').rename(project / 'data/scribbles/train/stray.png')
    (project / 'data/images/train/002.png').write_bytes(b'broken')
    Image.new('L', (64, 64), 255).save(project / 'data/scribbles/train/003.png')
    assert softsl('check', project / 'config.py') == 1
    notes, faults = capsys.readouterr()
    assert '001.png: no scribble file' in faults and '002.png' in faults
    assert 'stray matches no image' in notes and '003.png: it holds no scribble' in notes


def test_label_writes_masks_at_the_original_size_that_keep_the_scribbles(project):
    config = Config.fromfile(project / 'config.py')
    config.work_dir = str(project / 'run')
    Runner.from_cfg(config).train()
    config.test_dataloader.dataset.pipeline.insert(1, dict(type='Resize', scale=(32, 32)))
    config.dump(project / 'config.py')
    command = 'label', project / 'config.py', project / 'run/iter_4.pth', '--out', project / 'out'
    assert softsl(*command) == 0
    mask, scribbles = (
        read_scribbles(project / f / '005.png') for f in ('out/masks', 'data/scribbles/train')
    )
    assert mask.max() < 4 and ((mask == scribbles) | (scribbles == 255)).all()
    ranking = (project / 'out/uncertainty.csv').read_text()
    doubts = [float(row['uncertainty']) for row in csv.DictReader(ranking.splitlines())]
    assert len(doubts) == 24 == len(list(project.glob('out/pictures/*')))
    assert doubts == sorted(doubts, reverse=True) and doubts[0] > doubts[-1]

    assert softsl(*command) == 0 and (project / 'out/uncertainty.csv').read_text() == ranking
    Image.new('L', (64, 64)).save(project / 'out/masks/005.png')  # a user's correction
    assert softsl(*command) == 1 and not read_scribbles(project / 'out/masks/005.png').any()


def test_missing_data_says_what_to_download(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert softsl('train', 'deeplabv3plus_mobilenet-v2_voc_scribble') == 1
    assert 'pascal_2012_scribble.zip' in capsys.readouterr().err


def test_the_doctor_knows_the_clashes(capsys):
    assert softsl('doctor') == 0 and 'backend on cpu: numba' in capsys.readouterr().out
    sound = {'torch': '2.1.2+cu118', 'numpy': '1.26.4', 'mmcv': '2.1.0'}
    assert doctor.clashes(sound) == []
    for change, cure in (
        ({'mmcv': '2.2.0'}, 'mmcv<2.2'),
        ({'mmcv-lite': '2.1.0'}, 'overwrite each other'),
        ({'numpy': '2.0.1'}, 'numpy<2'),
    ):
        assert [cure in found for found in doctor.clashes({**sound, **change})] == [True]


def test_without_mmcv_the_import_says_what_to_install_and_the_doctor_still_runs():
    script = """
import sys, softsl_launcher
sys.modules['mmcv'], sys.argv, sys.stderr = None, ['softsl', 'doctor'], sys.stdout
print('status', softsl_launcher.main())
"""
    output = python('-c', script, cwd=ROOT)
    assert 'mmengine' in output and 'pip install "mmcv-lite' in output and 'status 1' in output
