"""Through the real Runner and the shipped scripts."""

import json
import os
import pickle
import socket
import subprocess
import sys

import numpy as np
import pytest
import torch
from cases import ROOT, python, tiny_config
from mmengine.hooks import Hook
from mmengine.runner import Runner
from mmseg.apis import inference_model, init_model
from PIL import Image

from mmseg_softsl.data.writing import write_png


def runner_of(config, folder, **changes):
    config.merge_from_dict(dict(work_dir=str(folder), experiment_name=str(folder), **changes))
    config.visualizer.name = str(folder)
    return Runner.from_cfg(config)


def logged(folder, key):
    """By step, from the latest run in a folder."""
    lines = sorted(folder.glob('*/vis_data/scalars.json'))[-1].read_text().splitlines()
    return {record['step']: record[key] for record in map(json.loads, lines) if key in record}


def test_a_short_run_learns_and_its_checkpoint_serves_the_stock_model(generated, tmp_path):
    config = tiny_config(generated, iters=150)
    config.train_dataloader.batch_size = 4
    runner = runner_of(config, tmp_path)
    untrained = runner.val()['mIoU']
    runner.train()
    # Any constant answer scores under 18. So short a run scores 31 to 41, by thread count.
    assert untrained < 18 and runner.val()['mIoU'] > 22
    assert logged(tmp_path, 'decode.coupling')[150] > 0

    config.model.decode_head.loss_decode = dict(type='CrossEntropyLoss')
    model = init_model(config, str(tmp_path / 'iter_150.pth'), device='cpu')
    result = inference_model(model, str(generated / 'images/val/000.png'))
    assert len(result.pred_sem_seg.data.unique()) > 1


def test_the_loss_beats_the_scribbles_alone(tmp_path):
    """Discs with a click at the centre, and one far off: only the image tells where they end."""
    rng, (rows, columns) = np.random.default_rng(0), np.indices((48, 48))
    for split, count in ('train', 16), ('val', 8):
        for number in range(count):
            row, column = rng.integers(16, 32, 2)
            mask = (np.hypot(rows - row, columns - column) < rng.uniform(6, 10)).astype(np.uint8)
            image = 90 + 60 * mask[..., None] + rng.normal(0, 4, (48, 48, 3))
            clicks = np.full_like(mask, 255)
            clicks[row, column - 1 : column + 2], clicks[3, 22:25] = 1, 0
            write_png(tmp_path / f'images/{split}/{number}.png', image.astype(np.uint8))
            write_png(tmp_path / f'scribbles/{split}/{number}.png', clicks)
            write_png(tmp_path / f'masks/{split}/{number}.png', mask)

    def score(loss, **options):
        config = tiny_config(tmp_path, iters=60, type=loss, **options)
        config.model.data_preprocessor.size = 48, 48
        runner = runner_of(config, tmp_path / f'{loss}{len(options)}')
        runner.train()
        return runner.message_hub.get_scalar('val/mIoU').current()

    alone = score('ScribbleLoss')
    assert score('SoftSelfLabelingLoss', shrink=True) > max(90, alone + 5)
    # The default cannot know that these discs are too large, so it is not held to 90.
    assert score('SoftSelfLabelingLoss') > alone + 5


class Kill(Hook):
    def __init__(self, iteration):
        self.iteration = iteration

    def before_train_iter(self, runner, batch_idx, data_batch=None):
        if runner.iter == self.iteration:
            raise KeyboardInterrupt


@pytest.mark.parametrize('killed_at', [2, 6])
def test_a_killed_run_resumes_in_the_right_phase(generated, tmp_path, killed_at):
    def build(name, **changes):
        config = tiny_config(generated, iters=8, warmup=0.5, ramp=0)
        config.default_hooks.checkpoint.interval = 2
        return runner_of(config, tmp_path / name, **changes)

    first = build('first')
    first.register_hook(Kill(killed_at))
    with pytest.raises(KeyboardInterrupt):
        first.train()
    build('second', resume=True, load_from=str(tmp_path / f'first/iter_{killed_at}.pth')).train()
    coupling = logged(tmp_path / 'second', 'decode.coupling')
    assert {n: value > 0 for n, value in coupling.items()} == {
        n: n > 4 for n in range(killed_at + 1, 9)
    }


def test_two_runners_in_one_process_keep_their_own_phase(generated, tmp_path):
    first, second = (runner_of(tiny_config(generated, warmup=2), tmp_path / name) for name in 'ab')
    second.train()
    first.train()
    assert [value > 0 for value in logged(tmp_path / 'a', 'decode.coupling').values()] == [
        0,
        0,
        1,
        1,
    ]


def test_a_seeded_run_repeats_exactly_with_or_without_pictures(generated, tmp_path):
    hooks = dict(custom_hooks=[dict(type='PseudoLabelHook', interval=2)])
    plain, pictured = (
        runner_of(tiny_config(generated, warmup=1), tmp_path / name, **changes).train().state_dict()
        for name, changes in (('plain', {}), ('pictured', hooks))
    )
    assert all(torch.equal(plain[key], pictured[key]) for key in plain)
    sheets = sorted(tmp_path.glob('pictured/*/vis_data/vis_image/*'))
    assert [path.name for path in sheets] == ['pseudo_labels_2.png', 'pseudo_labels_4.png']
    assert Image.open(sheets[0]).width > 5 * 64


def test_ema_and_mixed_precision_under_the_runner(generated, tmp_path):
    config = tiny_config(generated, warmup=1)
    config.optim_wrapper.accumulative_counts = 2
    runner = runner_of(config, tmp_path, custom_hooks=[dict(type='EMAHook')])
    with torch.autocast('cpu', torch.bfloat16, cache_enabled=False):  # AmpOptimWrapper wants a GPU
        runner.train()
    assert 0 < logged(tmp_path, 'decode.coupling')[4] < 100


RANK_HOOK = """
import torch
from mmengine.hooks import Hook
from mmseg.registry import HOOKS

@HOOKS.register_module()
class RankHook(Hook):
    def before_train_iter(self, runner, batch_idx, data_batch=None):
        if runner.rank == 1:
            for sample in data_batch['data_samples']:
                sample.gt_sem_seg.data.fill_(255)
        self.save(runner, f'before_{runner.iter}', data_batch)

    def after_train_iter(self, runner, batch_idx, data_batch=None, outputs=None):
        self.save(runner, f'after_{runner.iter}', None)

    def save(self, runner, name, batch):
        weights = [p.detach() for p in runner.model.parameters()]
        torch.save((weights, batch), f'{runner.work_dir}/{name}_{runner.rank}.pt')
"""


def test_two_ranks_average_their_own_losses_though_one_has_no_scribble(generated, tmp_path):
    from cases import step, tiny_model

    config = tiny_config(generated, iters=2, warmup=1, ramp=0)
    config.optim_wrapper = dict(type='OptimWrapper', optimizer=dict(type='SGD', lr=0.1))
    config.param_scheduler = []
    config.custom_imports.imports.append('rank_hook')
    config.custom_hooks = [dict(type='RankHook')]
    config.dump(tmp_path / 'config.py')
    (tmp_path / 'rank_hook.py').write_text(RANK_HOOK)
    with socket.socket() as probe:
        probe.bind(('127.0.0.1', 0))
        port = probe.getsockname()[1]
    subprocess.run(
        ['bash', ROOT / 'tools/dist_train.sh', tmp_path / 'config.py', '2', '--work-dir', tmp_path],
        env=dict(
            os.environ,
            PYTHON=sys.executable,
            PORT=str(port),
            PYTHONPATH=str(tmp_path),
            CUDA_VISIBLE_DEVICES='',
        ),
        check=True,
        timeout=600,
    )

    def saved(name):
        return [torch.load(tmp_path / f'{name}_{rank}.pt', weights_only=False) for rank in (0, 1)]

    (first, _), (second, _) = saved('after_1')
    assert all(map(torch.equal, first, second))
    model = tiny_model(ramp=0)
    for weights, batch in saved('before_1'):
        for parameter, weight in zip(model.parameters(), weights):
            parameter.data = weight
        (step(model, batch)['decode.loss_softsl'] / 2).backward()
    for parameter, weight in zip(model.parameters(), first):
        torch.testing.assert_close(
            parameter.data - 0.1 * parameter.grad, weight, atol=1e-4, rtol=1e-3
        )


def test_the_voc_config_trains_resumes_and_tests_on_real_photos(real_data, tmp_path):
    source, root = real_data / 'voc_sample/VOC2012', tmp_path / 'VOC2012'
    root.mkdir()
    for name in 'JPEGImages', 'pascal_2012_scribble', 'ImageSets':
        (root / name).symlink_to(source / name)
    options = [f'{part}_dataloader.dataset.data_root={root}' for part in ('train', 'test')]
    options += """
        train_dataloader.dataset.ann_file=ImageSets/Segmentation/train.txt
        train_dataloader.dataset.pipeline.3.crop_size=(65,65) model.data_preprocessor.size=(65,65)
        train_dataloader.batch_size=2 model.pretrained=None model.backbone.depth=50
        val_cfg=None val_dataloader=None val_evaluator=None default_hooks.logger.interval=1
        test_dataloader.dataset.indices=2 test_dataloader.dataset.pipeline.1.scale=(128,128)
    """.split()
    config = ROOT / 'configs/softsl/deeplabv3plus_r101_voc_scribble.py'
    common = ['--work-dir', tmp_path / 'run', '--cfg-options', *options]
    # Until the test, the tree holds no dense mask that training could open.
    python(ROOT / 'tools/train.py', config, *common, 'train_cfg.max_iters=2')
    output = python(ROOT / 'tools/train.py', config, '--resume', *common, 'train_cfg.max_iters=3')
    assert 'backend=numba' in output and list(logged(tmp_path / 'run', 'decode.energy')) == [3]
    (root / 'SegmentationClass').symlink_to(source / 'SegmentationClass')
    assert 'mIoU' in python(ROOT / 'tools/test.py', config, tmp_path / 'run/iter_3.pth', *common)


@pytest.mark.skipif(torch.__version__ < (2, 6), reason='older torch loads any pickle')
def test_checkpoints_still_cannot_run_code(tmp_path):
    class Reach:
        def __init__(self, *call):
            self.call = call

        def __reduce__(self):
            return self.call

    for payload in Reach(os.getcwd, ()), Reach(getattr, ('text', 'upper')):
        torch.save(payload, tmp_path / 'file.pth')
        with pytest.raises(pickle.UnpicklingError):
            torch.load(tmp_path / 'file.pth')
