import numpy as np
from skimage.measure import label

from mmseg_softsl.data.regions import largest_components


def test_each_class_keeps_its_largest_region_in_a_volume():
    labels = np.random.default_rng(0).choice(
        np.uint8([0, 1, 2, 255]), (5, 9, 9), p=[0.7, *[0.1] * 3]
    )
    kept = largest_components(labels)
    for k in 1, 2:
        sizes = np.bincount(label(labels == k).ravel())[1:]
        assert len(sizes) > 1 and (kept == k).sum() == sizes.max() and label(kept == k).max() == 1
    assert np.array_equal(kept == 255, labels == 255) and not kept[kept != labels].any()
