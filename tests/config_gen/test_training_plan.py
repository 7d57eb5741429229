"""The rules of the plan, on stated facts."""

import math
from functools import partial

import pytest
from mmengine.config import Config

from mmseg_softsl.config_gen import training_plan
from mmseg_softsl.config_gen.training_plan import TrainingSet, planned_base
from mmseg_softsl.data.inspection.detail import Detail, SetFacts
from mmseg_softsl.locations import CONFIGS

make_plan = partial(training_plan.make_plan, gpu=False)


def data(size=(1280, 1600), gap=math.inf, width=math.inf, colour=True, classes=2, **others):
    facts = SetFacts(size, min(size), math.prod(size), colour, {1: Detail(gap, width)})
    usual = dict(samples=100, volumes=False, spacing=None, photo_files=True)
    return TrainingSet(facts, [f'class {n}' for n in range(classes)], **{**usual, **others})


@pytest.mark.parametrize(
    'facts, photos, resize',
    [
        (data(), True, 282),
        (data(size=(100, 150)), True, 280),
        (data(gap=4), True, 640),
        (data(gap=1), True, 1280),
        (data(width=19.6, classes=11), True, 640),
        (data(width=2, classes=11), True, 1280),
        (data(width=10), False, 0.5),
        (data(width=1), False, 1.5),
        (data(colour=False), False, 0.2),
        (data(size=(32, 48), colour=False), False, 4),
        (data(size=(200, 300), colour=False), False, 1),
        (data(photo_files=False, gap=1), False, 1),
        (data(colour=False, gap=5, width=10), False, 0.5),
        (data(colour=False, gap=4, spacing=0.7), False, 1.4),
    ],
)
def test_the_scale_keeps_gaps_and_widths(facts, photos, resize):
    plan = make_plan(facts)
    chosen = (
        plan.resize.get('spacing') or plan.resize.get('scale_factor') or plan.resize['scale'][1]
    )
    assert (plan.photos, chosen) == (photos, resize)


def test_the_largest_image_is_not_enlarged_past_the_limit():
    huge = data(size=(13_000, 13_000), width=1)
    plan = make_plan(huge)
    assert plan.resize['scale_factor'] == 1 and plan.sliding
    with pytest.raises(ValueError, match='smaller factor'):
        make_plan(huge, scale=2)


def test_the_length_follows_the_size_of_the_set_up_to_a_limit():
    steps = [make_plan(data(size=(96, 96), samples=n)).steps for n in (1, 50, 10**4, 10**6)]
    assert steps[0] == 400 < steps[1] < steps[2] == steps[3]
    assert make_plan(data(classes=50, samples=999)).steps < make_plan(data(samples=999)).steps


def test_the_crop_follows_a_given_scale():
    plan = make_plan(data(size=(200, 2000), colour=False), scale=0.25, steps=7)
    assert plan.augmentation[0]['crop_size'] == (64, 176) and plan.steps == 7


@pytest.mark.parametrize(
    'facts, given, repository, cached',
    [
        (data(), {}, 'facebook/dinov2-small', True),
        (data(), dict(gpu=True), 'facebook/dinov2-small', False),
        (data(), dict(backbone='timm/resnet50.a1_in1k'), 'timm/resnet50.a1_in1k', False),
        (data(colour=False), {}, 'timm/resnet18.a1_in1k', False),
        (data(colour=False, bands=1), dict(backbone='DINOv2-base'), 'facebook/dinov2-base', True),
        (data(colour=False, bands=5), dict(backbone='dinov2-base'), 'facebook/dinov2-base', False),
    ],
)
def test_features_are_cached_exactly_if_the_backbone_is_frozen(facts, given, repository, cached):
    base = Config.fromfile(CONFIGS / '_base_/plan.py').to_dict()
    config = planned_base(base, make_plan(facts, **given))
    backbone = config['model']['backbone']
    assert backbone['init_cfg']['checkpoint'] == f'hf://{repository}'
    assert ('feature_cache' in config['default_hooks']) == cached
    assert (backbone.get('frozen_exclude') == []) == cached


def test_a_gpu_that_is_found_gets_a_larger_plan(monkeypatch):
    monkeypatch.setattr('torch.cuda.is_available', lambda: True)
    found, usual = training_plan.make_plan(data()), make_plan(data())
    assert 'GPU' in found.reasons['Model'] and found.recipe.batch > usual.recipe.batch


def test_an_unknown_backbone_is_refused_with_the_known_ones():
    with pytest.raises(ValueError, match='dinov2-small, .*base config'):
        make_plan(data(), backbone='dino')
