"""Boxes, masks beside scribbles and further rounds, from `init` to the masks."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from boxed import SIZE, as_labelme, as_voc, as_yolo, scene, write_set
from cases import tiny_config
from mmengine.config import Config
from PIL import Image
from tiny_hub import use_tiny_backbones
from untrained import softsl

import mmseg_softsl
from mmseg_softsl.checks import training_time
from mmseg_softsl.data import synthesis
from mmseg_softsl.data.writing import write_png

INIT = 'init --images images -o a.py --overwrite'


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(training_time, 'training_seconds', lambda *_: 1)
    monkeypatch.setenv('SOFTSL_CACHE', str(tmp_path / 'cache'))
    use_tiny_backbones(monkeypatch)


@pytest.fixture
def run(capsys):
    def run(command, status=0):
        capsys.readouterr()
        outcome, printed = softsl(*command.split()), ''.join(capsys.readouterr())
        assert outcome == status, printed
        return printed

    return run


def write_strokes(seeds, keep=(0, 1, 2)):
    for seed in seeds:
        labels = synthesis.strokes(scene(seed)[1], np.random.default_rng(seed), 0.1)
        write_png(
            Path(f'strokes/{seed}.png'), np.where(np.isin(labels, keep), labels, np.uint8(255))
        )


def test_discs_are_learned_from_their_boxes_and_labelled_inside_them(tmp_path, run):
    write_set(tmp_path, 4, '.txt', as_yolo)
    printed = run(f'{INIT} --boxes boxes --backbone resnet18 --scale 1 --steps 60')
    assert '0 background, 1 red, 2 green' in printed and 'note' not in printed
    checked = mmseg_softsl.check('a.py', pictures='pictures')
    assert (checked.errors, checked.notes, checked.pictures) == ([], [], 4)
    assert checked.boxes == [0, 4, 4]
    options = {'randomness.seed': 0, 'optim_wrapper.optimizer.lr': 0.02}
    trained = mmseg_softsl.train('a.py', cfg_options=options).checkpoint
    for seed, path in enumerate(mmseg_softsl.label('a.py', trained).masks):
        found, (_, truth, boxes) = np.array(Image.open(path)), scene(seed)
        filled = np.zeros_like(truth)
        for name, left, top, right, bottom in boxes:
            filled[top:bottom, left:right] = 1 + (name == 'green')
        assert ((found == 0) | (found == filled)).all()
        assert (found != truth).sum() < (filled != truth).sum()

    (tmp_path / 'boxes/0.txt').write_text('')
    assert '--overwrite' in run(f'label a.py {trained}', 1)
    run(f'label a.py {trained} --overwrite')
    assert not np.array(Image.open('work_dirs/labels/masks/0.png')).any()


def test_the_classes_of_boxes_beside_scribbles(tmp_path, run):
    write_set(tmp_path, 3, spell=lambda boxes: as_voc([b for b in boxes if b[0] == 'green']))
    (tmp_path / 'boxes/2.xml').unlink()
    write_strokes([1, 2], keep=(0, 1))
    both = f'{INIT} --boxes boxes --scribbles strokes'
    assert '2 with scribbles, 2 with boxes' in run(f'{both} --values 0=soil 1=red --partial-boxes')
    dataset = Config.fromfile('a.py').train_dataloader.dataset
    assert dataset.metainfo.classes == ['soil', 'red', 'green']
    assert dataset.unboxed == ['soil', 'red'] and dataset.partial_boxes
    assert '3 images' in run('check a.py')
    assert '0 sky, 1 green' in run(f'{INIT} --boxes boxes --background sky')
    assert "names ['green']" in run(f'{both} --classes soil red', 1)
    assert 'needs --scribbles' in run(f'{INIT} --boxes boxes --partial-boxes', 1)
    assert 'init --boxes' in run(f'{INIT} --scribbles boxes', 1)
    assert '--scribbles or --boxes' in run(INIT, 1)


def test_rectangles_stay_regions_and_get_a_note(tmp_path, run):
    write_set(tmp_path, 2, '.json', as_labelme)
    run(f'{INIT} --scribbles boxes')
    checked = mmseg_softsl.check('a.py')
    assert checked.labelled_share > 0.2 and any('--boxes' in note for note in checked.notes)
    run(f'{INIT} --boxes boxes')
    checked = mmseg_softsl.check('a.py')
    assert (checked.labelled_share, checked.notes, checked.errors) == (0, [], [])


def test_yolo_s_polygons_are_regions_with_background_around_them(tmp_path, run):
    write_set(tmp_path, 2, '.txt', as_yolo)
    (tmp_path / 'boxes/1.txt').write_text('1 0 0 .5 0 .5 .25 .25 .25 .25 .5 0 .5')
    run(f'{INIT} --boxes boxes')
    checked = mmseg_softsl.check('a.py')
    assert [row.pixels for row in checked.classes] == [0, 0, 420] and checked.boxes == [0, 1, 2]
    assert checked.ok


def test_boxes_of_thin_lines_get_a_warning(tmp_path, run):
    write_set(tmp_path, 2, spell=lambda _: as_voc([('crack', 12, 6, 42, 36)]))
    for seed in 0, 1:
        image = np.random.default_rng(seed).integers(150, 160, SIZE, np.uint8)
        image[range(6, 36), range(12, 42)] = 20
        write_png(tmp_path / f'images/{seed}.png', image)
    assert 'do not suit' in run(f'{INIT} --boxes boxes') and 'do not suit' in run('check a.py')
    assert Config.fromfile('a.py').train_dataloader.dataset.box_fill == 0


def test_a_child_config_trains_its_base_s_heads_on_boxes(tmp_path, run):
    write_set(tmp_path, 2)
    base = tiny_config(tmp_path, iters=2)
    base.model.auxiliary_head = dict(base.model.decode_head)
    base.train_dataloader.dataset.update(
        data_prefix=dict(img_path='images', seg_map_path='masks'),
        metainfo=dict(classes=['soil', 'red', 'green', 'blue'], palette=[(0, 0, 0)] * 4),
    )
    base.val_cfg = base.val_dataloader = base.val_evaluator = None
    Path('base.py').write_text(''.join(f'{k} = {v!a}\n' for k, v in base.to_dict().items()))
    assert 'with --background' in run('init base.py --boxes boxes -o a.py')
    run('init base.py --boxes boxes --background soil -o b.py')
    mmseg_softsl.train('b.py', 'run')
    logged = json.loads(next(Path('run').rglob('scalars.json')).read_text().splitlines()[0])
    assert logged['decode.boxes'] > 0 and logged['aux.boxes'] > 0


def test_masks_are_accepted_beside_scribbles_and_not_alone(tmp_path, run):
    write_set(tmp_path, 6)
    shutil.copytree('masks', 'strokes')
    command = f'{INIT} --scribbles strokes --classes background red green'
    assert 'no scribbles' in run(command, 1)
    write_strokes([5])
    assert '5 of 6 are full masks' in run(command) and 'No errors' in run('check a.py')
    dataset = mmseg_softsl.checks.dataset.Survey(Config.fromfile('a.py').train_dataloader.dataset)
    flags = ['full_mask' in dataset.dataset[n]['data_samples'] for n in range(6)]
    assert flags == [True] * 5 + [False]


def test_carrying_on_keeps_the_weights_the_checkpoints_and_the_features(tmp_path, run):
    write_set(tmp_path, 2)
    write_strokes([0, 1], keep=(0, 2))
    plan = f'{INIT} --scribbles strokes --backbone dinov2-small --scale 1 --steps 8 --values'
    run(f'{plan} 0=background 2=green')
    assert 'no checkpoint to carry on' in run('train a.py --carry-on', 1)
    first = mmseg_softsl.train('a.py').checkpoint
    before = first.read_bytes()

    printed = run('train a.py --carry-on')
    assert 'round_2/iter_2.pth' in printed and 'computed for 0 images' in printed
    assert 'Nothing is left' in run('train a.py --carry-on --resume')
    second = Config.fromfile('work_dirs/a/round_2/a.py')
    assert second.model.decode_head.loss_decode.warmup == 0 and first.read_bytes() == before

    write_strokes([0])
    run(f'{plan} 0=background 1=red 2=green')
    frozen = {'optim_wrapper.optimizer.lr': 0, 'train_cfg.max_iters': 3}
    third = mmseg_softsl.train('a.py', carry_on=True, cfg_options=frozen)
    assert third.checkpoint.parts[-2:] == ('round_3', 'iter_3.pth')
    assert 'warmup' not in third.config.model.decode_head.loss_decode
    old, new = (
        torch.load(path, weights_only=False)['state_dict']
        for path in ('work_dirs/a/round_2/iter_2.pth', third.checkpoint)
    )
    for name in 'conv_seg.weight', 'conv_seg.bias':
        assert torch.equal(new[f'decode_head.{name}'][[0, 2]], old[f'decode_head.{name}'])

    run(f'{plan} 0=background 1=blue 2=green')
    planned = Config.fromfile('a.py').optim_wrapper.optimizer.lr
    assert mmseg_softsl.train('a.py', carry_on=True).config.optim_wrapper.optimizer.lr == planned

    deeper = '--cfg-options model.decode_head.num_convs=1'
    assert 'another model' in run(f'train a.py --carry-on {deeper}', 1)


def test_a_round_has_the_whole_schedule_in_short(generated, tmp_path):
    config = tiny_config(generated, iters=16, warmup=0)
    config.val_cfg = config.val_dataloader = config.val_evaluator = None
    config.param_scheduler = [dict(type='MultiStepLR', by_epoch=False, milestones=[8], end=16)]
    config.default_hooks.checkpoint.out_dir = str(tmp_path / 'saved')
    mmseg_softsl.train(config, 'run', cfg_options={'train_cfg.max_iters': 1})
    result = mmseg_softsl.train(config, 'run', carry_on=True)
    assert result.checkpoint == tmp_path / 'saved/run/round_2/iter_4.pth'
    lines = next(result.work_dir.rglob('scalars.json')).read_text().splitlines()
    rates = np.array([json.loads(line)['lr'] for line in lines])
    assert rates / config.optim_wrapper.optimizer.lr == pytest.approx([0.2, 0.2, 0.02, 0.02])


@pytest.mark.parametrize(
    'scheduler, options, highest, lowest',
    [
        (dict(type='PolyLR', eta_min=0.005), {}, 0.002, 0.001),
        (dict(type='PolyLR', eta_min=0.005), {'optim_wrapper.optimizer.lr': 0.02}, 0.02, 0.005),
        (dict(type='OneCycleLR', eta_max=0.1, pct_start=0.5, final_div_factor=1), {}, 0.02, 8e-4),
    ],
)
def test_a_round_has_lower_rates_unless_it_is_given_one(
    generated, scheduler, options, highest, lowest
):
    config = tiny_config(generated, iters=20, warmup=0)
    config.val_cfg = config.val_dataloader = config.val_evaluator = None
    config.optim_wrapper.optimizer.lr = 0.01
    mmseg_softsl.train(config, 'run', cfg_options={'train_cfg.max_iters': 2})
    config.param_scheduler = [dict(scheduler, by_epoch=False)]
    result = mmseg_softsl.train(config, 'run', carry_on=True, cfg_options=options)
    lines = next(result.work_dir.rglob('scalars.json')).read_text().splitlines()
    rates = [json.loads(line)['lr'] for line in lines]
    assert (max(rates), min(rates)) == pytest.approx((highest, lowest))
