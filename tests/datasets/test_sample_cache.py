import numpy as np
import pytest
from drawn import CLASSES, photo, save, strokes

from mmseg_softsl import ScribbleDataset


def spoil(results):
    """As a transform may, in place."""
    results['img'] += 1
    results['gt_seg_map'][:, :8] += 1
    results['seg_fields'].append('gt_seg_map')
    return results


def dataset(root, cache_mb):
    for n, image in enumerate([photo(), photo()[..., 0], photo(1)]):
        save(root / f'images/{n}.png', image), save(root / f'labels/{n}.png', strokes())
    pipeline = [
        dict(type='LoadImage'),
        dict(type='LoadScribbles'),
        dict(type='ScribbleResize', scale=(48, 32)),
        spoil,
        dict(type='RandomFlip', prob=0.5),
        dict(type='ScribbleResize', scale=(24, 16)),
    ]
    return ScribbleDataset(
        data_root=str(root),
        data_prefix=dict(img_path='images', seg_map_path='labels'),
        metainfo=dict(classes=CLASSES),
        pipeline=pipeline,
        cache_mb=cache_mb,
    )


def test_samples_are_those_of_an_uncached_dataset(tmp_path):
    def epochs(cache_mb):
        np.random.seed(0)
        samples = dataset(tmp_path, cache_mb)
        keys = 'img', 'gt_seg_map', 'seg_fields', 'img_path'
        return [[sample[key] for key in keys] for sample in (samples[n % 3] for n in range(12))]

    np.testing.assert_equal(epochs(1), epochs(0))


def test_files_are_read_once_up_to_the_limit(tmp_path):
    samples = dataset(tmp_path, 6 * 48 * 32 / 2**20)  # a colour image, a grey one, and their labels
    for n in range(3):
        samples[n]
        save(tmp_path / f'images/{n}.png', np.zeros_like(photo()))
    assert [samples[n]['img'].max() > 1 for n in range(3)] == [True, True, False]
    with pytest.raises(ValueError, match='cache_mb'):
        dataset(tmp_path, -1)
