"""`predict` against mmseg's own inference, and mmseg's inference on our pipelines."""

import itertools

import cv2
import nibabel
import numpy as np
import pytest
import tifffile
import torch
from mmengine.dataset import Compose, pseudo_collate
from mmseg.apis import MMSegInferencer, inference_model, init_model
from mmseg.registry import MODELS
from PIL import Image
from untrained import PHOTO, blotches, config_of, deep, saved

from mmseg_softsl import Predictor, predict
from mmseg_softsl.apis import prediction, tiled_logits
from mmseg_softsl.apis.tiled_logits import TiledLogits
from mmseg_softsl.data import ScribbleError

RESIZE = dict(type='Resize', scale=(64, 40), keep_ratio=True)
WINDOWS = [(0, 900), (0, 4000), (500, 2000)]


def softmax(result):
    return result.seg_logits.data.softmax(0).detach().numpy()


@pytest.mark.parametrize('corners', [False, True])
def test_a_photo_and_its_array_get_mmsegs_prediction(tmp_path, monkeypatch, corners):
    monkeypatch.setattr(prediction, '_BOX', 3 * 32**2)
    config = config_of([*PHOTO, RESIZE])
    config.model.decode_head.align_corners = corners
    files, photo = saved(tmp_path, config), blotches(53, 75, 3)
    Image.fromarray(photo).save(tmp_path / 'a.png')
    expected = inference_model(init_model(*files, 'cpu'), str(tmp_path / 'a.png'))
    for mask, probabilities in predict(*files, [tmp_path / 'a.png', photo], probabilities=True):
        assert np.allclose(probabilities, softmax(expected), atol=1e-5)
        assert np.array_equal(mask, expected.pred_sem_seg.data[0]) and len(np.unique(mask)) == 3


def test_one_output_channel_keeps_mmsegs_threshold(tmp_path):
    config = config_of()
    config.model.decode_head.update(num_classes=2, out_channels=1, threshold=0.48)
    files, photo = saved(tmp_path, config), blotches(32, 40, 3)
    expected = inference_model(init_model(*files, 'cpu'), photo[..., ::-1].copy()).pred_sem_seg.data
    assert np.array_equal(predict(*files, photo).mask, expected[0]) and 0 < expected.mean() < 1


def test_flips_average_as_mmsegs_test_time_augmentation(tmp_path):
    config = config_of()
    files, photo = saved(tmp_path, config), blotches(30, 41, 3)
    model, pack = init_model(*files, 'cpu'), dict(type='PackSegInputs')
    views = []
    for prob, direction in (0.0, 'horizontal'), (1.0, 'vertical'):
        steps = [
            dict(type='LoadImageFromNDArray'),
            dict(type='RandomFlip', prob=prob, direction=direction),
        ]
        sample = Compose([*steps, pack])(dict(img=photo[..., ::-1].copy()))
        views.append(model.test_step(pseudo_collate([sample])))
    plain = views[0][0].pred_sem_seg.data[0].clone()
    (merged,) = MODELS.build(dict(type='SegTTAModel', module=model)).merge_preds(list(zip(*views)))
    mask = predict(*files, photo, flip='vertical').mask
    assert np.array_equal(mask, merged.pred_sem_seg.data.squeeze())
    assert not np.array_equal(mask, plain)


def test_a_volume_is_scaled_as_in_training_from_a_file_or_an_array(tmp_path):
    files = saved(tmp_path, config_of([*deep(), RESIZE]))
    scan = blotches(5, 30, 44, 1, high=900, dtype=np.int16)[..., 0].transpose(1, 2, 0)
    scan = scan * np.arange(1, 6, dtype=np.int16)  # no slice has the volume's range
    nibabel.save(nibabel.Nifti1Image(scan, np.eye(4)), tmp_path / 'a.nii.gz')
    model = init_model(*files, 'cpu')
    pipeline = Compose(model.cfg.test_pipeline)
    samples = [pipeline(dict(img_path=str(tmp_path / 'a.nii.gz'), slice=n)) for n in range(5)]
    expected = np.stack([softmax(model.test_step(pseudo_collate([s]))[0]) for s in samples], 1)

    predictor, batches = Predictor(*files, batch_size=3), []
    predictor.model.backbone.register_forward_pre_hook(lambda _, x: batches.append(len(x[0])))
    found = predictor(tmp_path / 'a.nii.gz', probabilities=True)
    assert np.allclose(found.probabilities, expected, atol=1e-5) and batches == [3, 2]
    as_array = predictor(scan, axes='YXZ', probabilities=True)
    assert np.array_equal(as_array.mask, found.mask.transpose(1, 2, 0))
    assert as_array.probabilities.shape == (3, *scan.shape)
    with pytest.raises(ScribbleError, match="5 bands, and the model takes 3.*axes='ZYX'"):
        predictor(scan)
    with pytest.raises(ScribbleError, match="'auto'.*mmseg_softsl.predict"):
        inference_model(model, scan[..., 0])
    with pytest.raises(ScribbleError, match='is a volume.*mmseg_softsl.predict'):
        inference_model(model, str(tmp_path / 'a.nii.gz'))


@pytest.mark.parametrize(
    'bands, steps', [(1, deep((0, 4000), nodata=7)), (5, deep(WINDOWS, bands=[4, 0, 2]))]
)
def test_mmsegs_inference_takes_a_deep_array_as_its_file(tmp_path, bands, steps):
    files, path = saved(tmp_path, config_of(steps)), str(tmp_path / 'a.tif')
    image = blotches(32, 40, bands, high=4000, dtype=np.uint16).squeeze()
    image[:5] = 7
    layout = dict(planarconfig='contig') if bands > 1 else {}
    tifffile.imwrite(path, image, photometric='minisblack', **layout)
    model, before = init_model(*files, 'cpu'), image.copy()
    from_array, from_file = inference_model(model, image), inference_model(model, path)
    assert np.array_equal(softmax(from_array), softmax(from_file)) and np.array_equal(image, before)
    found = MMSegInferencer(*files, device='cpu')([path, image], out_dir=str(tmp_path / 'out'))
    assert (np.array(found['predictions']) == from_file.pred_sem_seg.data.numpy()).all()
    assert len(list(tmp_path.glob('out/vis/*'))) == 2


def test_deep_colour_is_rgb_in_predict_and_refused_by_inference_model(tmp_path):
    files = saved(tmp_path, config_of(deep(WINDOWS)))
    image = blotches(32, 40, 3, high=4000, dtype=np.uint16)
    tifffile.imwrite(tmp_path / 'a.tif', image)
    model = init_model(*files, 'cpu')
    with pytest.raises(ScribbleError, match='RGB.*BGR'):
        inference_model(model, image)
    expected = inference_model(model, str(tmp_path / 'a.tif')).pred_sem_seg.data[0]
    assert np.array_equal(predict(*files, image).mask, expected)


@pytest.mark.parametrize('test_set', [False, True])
@pytest.mark.parametrize('loader', ['LoadImageFromFile', 'LoadImage'])
def test_the_inferencer_takes_photos_with_or_without_a_test_set(tmp_path, loader, test_set):
    config, path = config_of([dict(type=loader)]), str(tmp_path / 'a.png')
    config.test_dataloader = config.train_dataloader if test_set else None
    files = saved(tmp_path, config)
    Image.fromarray(blotches(32, 40, 3)).save(path)
    found = MMSegInferencer(*files, device='cpu')([path, cv2.imread(path)])['predictions']
    assert (np.array(found) == predict(*files, path).mask).all()


@pytest.fixture
def in_tiles(monkeypatch):
    monkeypatch.setattr(tiled_logits, '_SEEN', 2 * 256**2)


def test_tiles_give_the_whole_images_logits_in_any_box(tmp_path, in_tiles, monkeypatch):
    model = Predictor(*saved(tmp_path, config_of())).model
    seen, size = torch.from_numpy(blotches(300, 520, 3)).permute(2, 0, 1), (333, 700)
    whole = TiledLogits(model, seen, size, 3, tiled=False).on([slice(0, n) for n in size])
    passes = []
    model.backbone.register_forward_pre_hook(lambda _, x: passes.append(x[0].shape))
    tiled = TiledLogits(model, seen, size, 3, batch_size=8)
    spans = [slice(0, 150), slice(150, 333)], [slice(0, 1), slice(1, 400), slice(400, 700)]
    for box in itertools.product(*spans):
        assert torch.allclose(tiled.on(box), whole[(..., *box)], atol=1e-3)
    assert sum(n for n, *_ in passes) == 8 and max(n for n, *_ in passes) == 2
    assert max(n * h * w for n, _, h, w in passes) <= tiled_logits._SEEN

    monkeypatch.setattr(tiled_logits, '_KEPT', 1)
    forgetful = TiledLogits(model, seen, size, 3)
    assert torch.allclose(forgetful.on(box), whole[(..., *box)], atol=1e-3)
    assert len(forgetful.kept) == 1


def test_tiles_that_disagree_leave_no_seam(tmp_path, in_tiles, monkeypatch):
    model = Predictor(*saved(tmp_path, config_of())).model
    # As with global pooling, each tile's logits depend on all of it.
    monkeypatch.setattr(model, 'inference', lambda x, _: x.mean((2, 3), True).expand_as(x))
    ramp = (torch.arange(400.0)[:, None] + torch.arange(700.0)).expand(3, -1, -1) / 5
    logits = TiledLogits(model, ramp, (400, 700), 3).on([slice(0, 400), slice(0, 700)])[0, 0]
    steepest = max(logits.diff(dim=axis).abs().max() for axis in (0, 1))
    assert steepest < (logits.max() - logits.min()) / 200
