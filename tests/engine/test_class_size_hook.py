"""Answered points in the real Runner: they set the classes' sizes, and they validate."""

import copy
import multiprocessing
from functools import partial

import nibabel
import numpy as np
import pytest
import torch
from answers import answer
from cases import tiny_config
from mmseg.apis import inference_model, init_model
from PIL import Image
from runners import bare_runner
from test_feature_cache import CROP, LOAD, PACK, tiny_vit
from untrained import blotches, config_of, deep

from mmseg_softsl import (
    ClassSizeHook,
    FeatureCacheHook,
    compat,
    draw_points,
    export,
    predict,
    score,
)
from mmseg_softsl.config_gen.with_points import point_entries
from mmseg_softsl.data import ScribbleError, textures
from mmseg_softsl.data.writing import write_png
from mmseg_softsl.engine.point_logits import PointLogits
from mmseg_softsl.engine.record_hook import TrainingRecordHook

NAMES = ['dark', 'bright']


@pytest.fixture(scope='module')
def root(tmp_path_factory):
    """The brightest tenth is a class. The scribbles, at both extremes, do not say where it ends."""
    root, masks = tmp_path_factory.mktemp('blotches'), {}
    for seed in range(3):
        image, name = blotches(32, 32, 1, seed=seed)[..., 0], f'{seed}.png'
        masks[name] = image > 190
        write_png(root / 'images/train' / name, image)
        strokes = np.select([image < 30, image > 220], [0, 1], 255).astype(np.uint8)
        write_png(root / 'scribbles/train' / name, strokes)
    draw_points(config_for(root), out=root / 'points', count=400)
    answer(root / 'points', lambda image, at: NAMES[int(masks[image][at])])
    return root


def config_for(root, iters=12, **head):
    config = tiny_config(root, iters, solver=dict(backend='torch'))
    config.train_dataloader.dataset.metainfo = dict(classes=NAMES)
    del config.train_dataloader.dataset.pipeline[2:-1]
    config.model.data_preprocessor.size = (32, 32)
    config.model.decode_head.update(num_classes=2, **head)
    for part in config.model.backbone, config.model.decode_head:
        part.norm_cfg = dict(type='GN', num_groups=1)
    config.val_dataloader = config.test_dataloader = None
    config.default_hooks.checkpoint.update(interval=iters // 2, max_keep_ckpts=2)
    return config


def with_points(config, root):
    """As `init` adds them."""
    entries = point_entries(config, root / 'points', root / 'x.py', config_classes(config), root)
    return copy.deepcopy(entries)


def config_classes(config):
    return config.train_dataloader.dataset.metainfo['classes']


def train(config, folder, **options):
    runner = bare_runner(config, folder, cfg=config, **options)
    runner.train()
    return runner


def area(config, checkpoint, root):
    """Predicted over true, by mmseg's own inference."""
    model, paths = init_model(config, str(checkpoint), 'cpu'), sorted(root.glob('images/*/*'))
    found = sum(int(inference_model(model, str(path)).pred_sem_seg.data.sum()) for path in paths)
    return found / sum((np.array(Image.open(path)) > 190).sum() for path in paths)


@pytest.mark.filterwarnings('ignore:For binary segmentation', 'ignore:threshold is not defined')
@pytest.mark.parametrize('head', [{}, dict(out_channels=1, threshold=0.3)], ids=['two', 'sigmoid'])
def test_the_weights_hold_the_true_size_and_the_scores_say_so(root, tmp_path, head):
    config = config_for(root, **head)
    plain = train(config, tmp_path / 'plain')
    runner = train(config, tmp_path / 'points', **with_points(config, root))
    assert list(runner.model.state_dict()) == list(plain.model.state_dict())
    without, checkpoint = (tmp_path / name / 'iter_12.pth' for name in ('plain', 'points'))
    assert area(config, without, root) > 1.5 and 0.8 < area(config, checkpoint, root) < 1.2

    learned, unlearned = score(config, [checkpoint, without], root / 'points').models
    assert learned.miou.low > unlearned.miou.value
    assert '400 of these points have trained the model' in learned.remarks[-1]
    assert 'cross-fitting' in learned.remarks[-1] and 'trained' not in ''.join(unlearned.remarks)
    logged = [runner.message_hub.get_scalar(f'val/mIoU{end}').current() for end in ('', '_low')]
    assert logged == pytest.approx(learned.miou[:2], abs=0.01)


def test_both_exports_draw_the_sizes_that_predict_does(root, tmp_path):
    onnxruntime = pytest.importorskip('onnxruntime')
    config, image = config_for(root), root / 'images/train/0.png'
    runner = train(config, tmp_path, **with_points(config, root))
    assert runner.model.decode_head.loss_decode.offsets.diff().abs() > 0.1
    checkpoint = tmp_path / 'iter_12.pth'
    expected = predict(config, checkpoint, image, probabilities=True).probabilities

    (onnx,) = export(config, checkpoint, tmp_path / 'model.onnx', size=(32, 32)).files
    pixels = np.array(Image.open(image).convert('RGB'), np.float32).transpose(2, 0, 1)
    (logits,) = onnxruntime.InferenceSession(onnx).run(['logits'], dict(image=pixels[None]))
    np.testing.assert_allclose(torch.tensor(logits[0]).softmax(0), expected, atol=1e-4)

    plain = export(config, checkpoint, tmp_path / 'plain', plain=True).files
    stock = inference_model(init_model(*map(str, plain), 'cpu'), str(image))
    np.testing.assert_allclose(stock.seg_logits.data.softmax(0), expected, atol=1e-4)


def test_a_resumed_run_ends_with_the_same_weights(root, tmp_path):
    config = config_for(root)
    config.train_dataloader.batch_size = 3  # so that the sampler's order does not matter
    config.train_dataloader.sampler.shuffle = False
    hooks = dict(custom_hooks=with_points(config, root)['custom_hooks'])
    whole = train(config, tmp_path / 'whole', **hooks)
    start = dict(load_from=str(tmp_path / 'whole/iter_6.pth'), resume=True)
    resumed = train(config, tmp_path / 'resumed', **start, **hooks)
    torch.testing.assert_close(resumed.model.state_dict(), whole.model.state_dict(), rtol=0, atol=0)


def train_rank(config, root, folder, rank):
    torch.set_num_threads(1)
    meeting = dict(init_method=f'file://{folder}/ranks', rank=rank, world_size=2)
    torch.distributed.init_process_group = partial(torch.distributed.init_process_group, **meeting)
    compat.start_cpu_ranks()
    model = train(config, folder, launcher='pytorch', **with_points(config, root)).model.module
    head = model.decode_head
    torch.save([head.conv_seg.bias.detach(), head.loss_decode.offsets], folder / f'{rank}.pt')


@pytest.mark.skipif(torch.cuda.is_available(), reason='CUDA does not survive a fork')
def test_two_processes_agree(root, tmp_path, monkeypatch):
    monkeypatch.setenv('LOCAL_RANK', '0')
    config, fork = config_for(root), multiprocessing.get_context('fork')
    arguments = [(config, root, tmp_path, rank) for rank in range(2)]
    workers = [fork.Process(target=train_rank, args=each, daemon=True) for each in arguments]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join(300)
    first, second = (torch.load(tmp_path / f'{rank}.pt') for rank in range(2))
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    assert 0.8 < area(config, tmp_path / 'iter_12.pth', root) < 1.2


def test_a_frozen_backbone_runs_no_more_than_without_points(tmp_path, monkeypatch):
    monkeypatch.setattr('mmseg_softsl.engine.feature_cache.has_bfloat16', lambda: False)
    textures.write_data_set(tmp_path, train=2, val=0, size=45, density=0.03)
    config = tiny_config(tmp_path)
    config.model, config.train_dataloader.dataset.pipeline = tiny_vit(), [*LOAD, CROP, PACK]
    draw_points(config, out=tmp_path / 'points', count=20)
    answer(tmp_path / 'points', lambda _, at: at[0] % 4)
    cache, hook = FeatureCacheHook(str(tmp_path / 'cache')), ClassSizeHook(str(tmp_path / 'points'))
    model = train(config, tmp_path / 'run', custom_hooks=[cache, hook]).model.eval()
    cached, direct = (
        at(hook.dataset[0]) for at in (hook.logits_at, PointLogits(model, None, None))
    )
    assert cache.cache.computed == 2 and np.abs(cached - direct).max() < 0.05 * direct.std(0).min()


def test_points_are_found_in_a_turned_and_resized_scan(tmp_path):
    """One of three scans is stored transposed and mirrored, and the run turns it."""
    steps = [*deep(), dict(type='ScribbleResize', scale_factor=2.0)]
    folders = dict(img_path='images', seg_map_path='scribbles')
    config = config_of(steps, data_root=str(tmp_path), data_prefix=folders)
    pipeline = config.train_dataloader.dataset.pipeline
    pipeline.insert(2, pipeline.pop(3))
    config.model.decode_head.loss_decode = dict(type='ScribbleLoss')
    config.model.data_preprocessor.size = (48, 48)
    config.train_cfg.update(max_iters=1, val_interval=1)
    turned = np.array([[0, -1, 0, 0], [1, 0, 0, 0], [0, 0, 5, 0], [0, 0, 0, 1]])
    for seed, affine in enumerate([np.diag([1, 1, 5, 1])] * 2 + [turned]):
        scan = blotches(2, 24, 16, 1, seed=seed)[..., 0].transpose(1, 2, 0)
        for name, values in ('images', scan), ('scribbles', scan // 86):
            (tmp_path / name).mkdir(exist_ok=True)
            nibabel.save(nibabel.Nifti1Image(values, affine), tmp_path / name / f'{seed}.nii')
    draw_points(config, out=tmp_path / 'points', count=90)
    answer(tmp_path / 'points', lambda _, at: sum(at) % 3)
    entries = with_points(config, tmp_path)
    entries['custom_hooks'] = [TrainingRecordHook(), ClassSizeHook(str(tmp_path / 'points'))]
    runner, hook = train(config, tmp_path / 'run', **entries), entries['custom_hooks'][1]
    checkpoint = tmp_path / 'run/iter_1.pth'
    expected = score(config, checkpoint, tmp_path / 'points').models[0].miou.value
    assert runner.message_hub.get_scalar('val/mIoU').current() == pytest.approx(expected, abs=0.01)
    points, logits = hook._observe()
    soft = predict(config, checkpoint, tmp_path / 'images/2.nii', probabilities=True).probabilities
    for point, own in zip(points, torch.from_numpy(logits).softmax(1)):
        if point.image.name == '2.nii':
            assert np.allclose(own, soft[:, point.slice, point.y, point.x], atol=1e-5)


def test_only_the_tiles_with_points_are_seen_of_a_large_image(root, tmp_path, monkeypatch):
    hook = ClassSizeHook(str(root / 'points'), updates=1)
    model = train(config_for(root, 2), tmp_path, custom_hooks=[hook]).model.eval()
    model.backbone.forward = lambda x: [x.repeat(1, 4, 1, 1)] * 3  # which needs no context
    whole = hook.logits_at(hook.dataset[0])
    monkeypatch.setattr('mmseg_softsl.engine.point_logits._WHOLE', 100)
    monkeypatch.setattr('mmseg_softsl.engine.point_logits._TILE', 12)
    assert np.allclose(PointLogits(model, None, None)(hook.dataset[0]), whole, atol=1e-5)


def test_a_stock_loss_is_refused(root, tmp_path):
    config = config_for(root)
    config.model.decode_head.loss_decode = dict(type='CrossEntropyLoss')
    with pytest.raises(ScribbleError, match="needs one of this package's losses"):
        train(config, tmp_path, custom_hooks=[ClassSizeHook(str(root / 'points'))])
