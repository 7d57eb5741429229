"""Each transform's docstring lists the keys that it writes, and its `repr` names it."""

import copy
import re

import numpy as np
import pytest
from drawn import photo, save, strokes
from mmseg.registry import TRANSFORMS

from mmseg_softsl import exports
from mmseg_softsl.data.imageio.volumes import Spacing

OURS = sorted(set(vars(exports)) & set(TRANSFORMS.module_dict))
ARGUMENTS = dict(
    FeatureCrop=dict(crop_size=28, stride=14, tile_size=56),
    ResizeToSpacing=dict(spacing=2),
    ScribbleAffineCrop=dict(crop_size=32),
    ScribbleCrop=dict(crop_size=(32, 32)),
    ScribbleMosaic=dict(prob=1, img_scale=(32, 32)),
    ScribblePad=dict(size=(128, 128)),
    ScribbleResize=dict(scale=(32, 32)),
    ScribbleResizeShortestEdge=dict(scale=32, max_size=64),
    ScribbleRotate=dict(prob=1.0, degree=30),
)


@pytest.mark.parametrize('name', OURS)
def test_the_docstring_lists_the_keys(tmp_path, name):
    np.random.seed(0)
    transform = TRANSFORMS.build(dict(type=name, **ARGUMENTS.get(name, {})))
    assert re.match(rf'{name}\(', repr(transform))
    image, labels = save(tmp_path / 'a.png', photo()), save(tmp_path / 'b.png', strokes())
    given = dict(img_path=str(image), seg_map_path=str(labels), seg_fields=[])
    if not name.startswith('Load'):
        given.update(img=photo(), gt_seg_map=strokes(), seg_fields=['gt_seg_map'])
        given.update(img_shape=(64, 96), ori_shape=(64, 96), spacing=Spacing(None, 1, 1))
    results = transform({**copy.deepcopy(given), 'mix_results': [given] * 3})
    results.pop('mix_results', None)
    written = {k for k in results if k not in given or not np.array_equal(results[k], given[k])}
    _, required, *others = re.split(r'\w+ Keys:', type(transform).__doc__)
    assert '- ' in required and written <= set(re.findall(r'- (\w+)', ''.join(others)))
