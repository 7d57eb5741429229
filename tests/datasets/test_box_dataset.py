"""Boxes through real pipelines. The images show their discs, so a crop's truth can be read off."""

import numpy as np
import pytest
from boxed import CLASSES, SIZE, as_labelme, as_voc, scene, write_set
from mmseg.registry import DATASETS

from mmseg_softsl import BoxDataset
from mmseg_softsl.data.boxes.targets import RULED_OUT
from mmseg_softsl.data.writing import write_png
from mmseg_softsl.datasets.transforms.boxes import TARGETS
from mmseg_softsl.datasets.transforms.padding import record_padding

LOAD, PACK = (
    [dict(type='LoadImageFromFile'), dict(type='LoadScribbles')],
    dict(type='PackSegInputs'),
)
STEPS = dict(
    affine=[dict(type='ScribbleAffineCrop', crop_size=32, degree=180, ratio_range=(0.7, 1.5))],
    features=[dict(type='FeatureCrop', crop_size=28, stride=7, tile_size=70)],
    stock=[
        dict(type='RandomResize', resize_type='ScribbleResize', scale=SIZE, ratio_range=(0.7, 2)),
        dict(type='ScribbleCrop', crop_size=(36, 36)),
        dict(type='ScribbleRotate', prob=1, degree=40),
        dict(type='Pad', size=(44, 44)),
        dict(type='RandomFlip', prob=0.5),
    ],
    turned=[dict(type='ScribbleRotFlip', rotate_prob=0.5, flip_prob=1)],
)


def config(root, steps=(PACK,), scribbles=None, **options):
    folders = dict(img_path='images', box_path='boxes', seg_map_path=scribbles or '')
    return dict(
        data_root=str(root),
        data_prefix={name: path for name, path in folders.items() if path},
        metainfo=dict(classes=CLASSES),
        pipeline=[*LOAD, *steps],
        **options,
    )


def allowed(sample):
    maps, of_class = sample['data_samples'].get(TARGETS).log_weights(3)
    return maps[of_class] > RULED_OUT / 2


def check_promises(samples):
    from scipy.ndimage import binary_dilation, binary_erosion

    bands = ruled_out = 0
    for sample in samples:
        # Each resampling may move an outline by a pixel.
        discs, possible = sample['inputs'].numpy()[::-1] > 110, allowed(sample)
        pixels, owners, labels = sample['data_samples'].get(TARGETS).bands
        for label in 1, 2:
            assert possible[label][binary_erosion(discs[label - 1], iterations=2)].all()
            near = binary_dilation(discs[label - 1], np.ones((3, 3)), 2).ravel()
            assert all(near[pixels[owners == n]].any() for n in np.flatnonzero(labels == label))
        bands, ruled_out = bands + len(labels), ruled_out + (~possible[1:]).mean()
    assert bands > 4 * len(samples) and ruled_out > 0.4 * len(samples)


@pytest.mark.parametrize('name', STEPS)
def test_what_the_boxes_say_is_true_after_any_transform(tmp_path, name):
    write_set(tmp_path)
    np.random.seed(0)
    dataset = BoxDataset(**config(tmp_path, [*STEPS[name], PACK], cache_mb=1))
    check_promises([dataset[n % 4] for n in range(40)])


def test_each_tile_of_a_mosaic_keeps_its_own_boxes(tmp_path):
    write_set(tmp_path)
    np.random.seed(0)
    steps = record_padding([dict(type='ScribbleMosaic', prob=1, img_scale=SIZE), PACK], True)
    inner = dict(type='BoxDataset', **config(tmp_path, ()))
    dataset = DATASETS.build(dict(type='MultiImageMixDataset', dataset=inner, pipeline=steps))
    check_promises([dataset[n % 4] for n in range(12)])


def test_a_crop_that_cuts_a_box_keeps_only_the_bands_that_cross_it_whole(tmp_path):
    write_set(tmp_path, 1)
    (tmp_path / 'boxes/0.xml').write_text(as_voc([('red', 8, 4, 32, 28)]))

    def cut(results):
        return {**results, **{key: results[key][:, :20] for key in ['img', *results['seg_fields']]}}

    for steps, shapes in ([], {(2, 24): 12, (24, 2): 12}), ([cut], {(24, 2): 6}):
        sample = BoxDataset(**config(tmp_path, [*steps, PACK]))[0]
        pixels, owners, labels = sample['data_samples'].get(TARGETS).bands
        places = np.divmod(pixels, sample['inputs'].shape[2])
        found = [tuple(len(set(x[owners == n])) for x in places) for n in range(len(labels))]
        assert {shape: found.count(shape) for shape in found} == shapes


def test_what_may_lie_outside_the_boxes(tmp_path):
    write_set(tmp_path, 3)
    (tmp_path / 'boxes/1.xml').write_text(as_voc([]))
    (tmp_path / 'boxes/2.xml').unlink()
    write_png(tmp_path / 'strokes/2.png', np.where(np.eye(*SIZE), 0, 255).astype(np.uint8))

    def corners(**options):
        dataset = BoxDataset(**config(tmp_path, scribbles='strokes', **options))
        return [np.flatnonzero(allowed(sample)[:, 0, 0]).tolist() for sample in dataset]

    assert corners() == [[0], [0], [0, 1, 2]]
    assert corners(unboxed=['background', 'green']) == [[0, 2], [0, 2], [0, 1, 2]]
    assert corners(partial_boxes=True) == [[0, 1, 2]] * 3


def test_one_file_may_hold_both_kinds(tmp_path):
    line = dict(label='background', shape_type='line', points=[[1, 0], [5, 0]])
    write_set(tmp_path, 1, '.json', lambda boxes: as_labelme(boxes, line))
    sample = BoxDataset(**config(tmp_path, scribbles='boxes', stroke_width=1))[0]
    labels = sample['data_samples'].gt_sem_seg.data[0].numpy()
    assert np.argwhere(labels != 255).tolist() == [[0, x] for x in range(1, 6)]
    assert allowed(sample)[1].sum() == np.prod(np.ptp(np.argwhere(scene(0)[1] == 1), axis=0) + 1)


@pytest.mark.parametrize(
    'options, fault',
    [
        (dict(steps=[dict(type='CenterCrop', crop_size=9), PACK]), 'CenterCrop would move'),
        (dict(partial_boxes=True), 'Add some scribbles'),
        (dict(unboxed=['sky']), "unboxed names .'sky'"),
        (dict(box_fill=99), 'box_fill must'),
    ],
)
def test_bad_options(tmp_path, options, fault):
    with pytest.raises(ValueError, match=fault):
        BoxDataset(**config(tmp_path, **options))
