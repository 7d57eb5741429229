"""What a step on a tiny tree cannot show: that the paper's configs hold the paper's recipe."""

import paper_data
import pytest
import torch
from cases import ROOT, scene
from mmengine.config import Config
from mmengine.optim import build_optim_wrapper
from mmseg.registry import MODELS, PARAM_SCHEDULERS
from torch import nn

from mmseg_softsl import PseudoLabelSolver
from mmseg_softsl.locations import mmseg_files

PATHS = sorted(
    p for p in (ROOT / 'configs/softsl').rglob('*.py') if p.name.startswith(('deeplab', 'vit'))
)
R101, VIT = 'deeplabv3plus_r101_voc_scribble', 'vit-b16_linear_voc_scribble'
MOBILENET = 'deeplabv3plus_mobilenet-v2_voc_scribble'


@pytest.fixture(scope='module')
def configs():
    return {path.stem: Config.fromfile(path) for path in PATHS}


def each(word=''):
    return pytest.mark.parametrize('name', [path.stem for path in PATHS if word in path.stem])


def one_stage(name):
    return name.startswith('vit') or 'nopretrain' in name


@each()
def test_the_batch_is_the_paper_s_on_any_number_of_processes(configs, name):
    loader = configs[name].train_dataloader
    assert loader.batch_size == (16 if '_b16_voc' in name else 12)
    assert loader.batch_sampler.type == 'SharedBatchSampler'
    assert configs[name].default_hooks.pooled_loss.type == 'PooledLossHook'
    if '_voc_' in name:
        epochs = configs[name].train_cfg.max_iters * loader.batch_size / 10582
        assert epochs == pytest.approx(60 if one_stage(name) else 120, abs=0.01)


@each()
def test_crops_fill_the_input_and_features_lie_on_their_pixels(configs, name):
    model, dataset = configs[name].model, configs[name].train_dataloader.dataset
    for part in dataset.get('datasets', [dataset]):
        (crop,) = (step.crop_size for step in part.pipeline if 'crop_size' in step)
        assert crop == model.data_preprocessor.size
    assert model.decode_head.get('align_corners', False) == (crop[0] % 16 == 1)


@each()
def test_self_labeling_starts_with_the_second_stage(configs, name):
    config = configs[name]
    loss = config.model.decode_head.loss_decode
    if not name.endswith(('_full', 'scribble-ce')):
        assert loss.warmup * config.train_cfg.max_iters == config.param_scheduler[-1].get(
            'begin', 0
        )
        assert loss.reduction == ('sum' if name.endswith('-sum') else 'capped')
        assert (loss.max_ratio, loss.caution, loss.ramp) == (3, 0, 0)


@each()
def test_the_loss_is_the_paper_s_whatever_the_package_s_defaults(configs, name):
    if 'hard' in name:
        pytest.importorskip('maxflow')
    loss = MODELS.build(configs[name].model.decode_head.loss_decode)
    assert getattr(loss, 'balance', 0) == 0
    if hasattr(loss, 'solver'):
        assert (loss.solver.strides, loss.solver.guard, loss.solver.model.eta) == ((1,), 0, 0.3)
        assert loss.solver.model.bandwidth == (9 if '_voc_' in name else 3)


@pytest.mark.parametrize('name', [R101, VIT, f'{MOBILENET}-sum'])
def test_its_value_is_the_paper_s_two_terms_in_the_config_s_balance(configs, name):
    logits, labels, images = scene()
    loss = MODELS.build(dict(configs[name].model.decode_head.loss_decode, warmup=0))
    y = PseudoLabelSolver(eta=0.3, lam=6, bandwidth=9)(logits, labels, images)
    collision = -(logits.softmax(1) * y).sum(1).log()
    scribbled = labels != 255
    ratio = (~scribbled).sum() / scribbled.sum() if name.endswith('-sum') else 3
    expected = collision[scribbled].mean() + 0.3 * ratio * collision[~scribbled].mean()
    torch.testing.assert_close(loss(logits, labels, images=images), expected, rtol=1e-3, atol=0)


def toy():
    torch.manual_seed(0)
    return nn.ModuleDict(dict(backbone=nn.Linear(3, 3), decode_head=nn.Linear(3, 3))).double()


@each('_voc_')
def test_the_steps_are_those_of_a_loss_divided_by_the_batch_size(configs, name):
    """Against plain SGD, set up as Marin and Boykov do."""
    config, ours, theirs = configs[name], toy(), toy()
    rate = 0.0007 if one_stage(name) else 0.007
    groups = [dict(params=theirs[n].parameters(), lr=k * rate) for n, k in zip(theirs, (1, 10))]
    runs = (
        (ours, build_optim_wrapper(ours, config.optim_wrapper).optimizer, 1),
        (theirs, torch.optim.SGD(groups, rate, 0.9, 0, 5e-4), config.train_dataloader.batch_size),
    )
    for x in torch.randn(5, 4, 3).double():
        for model, optimiser, divisor in runs:
            optimiser.zero_grad()
            (model.decode_head(model.backbone(x)).square().mean() / divisor).backward()
            optimiser.step()
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), rtol=0, atol=1e-12)


def test_the_second_stage_decays_from_a_tenth_of_the_rate_in_every_group(configs):
    wrapper = build_optim_wrapper(toy(), configs[R101].optim_wrapper)
    shortened = zip(configs[R101].param_scheduler, (dict(end=100), dict(begin=100, end=200)))
    schedulers = [
        PARAM_SCHEDULERS.build(dict(s, **ends, optimizer=wrapper)) for s, ends in shortened
    ]
    start = torch.tensor(wrapper.get_lr()['lr'])
    for iteration in range(200):
        if iteration >= 100:
            expected = 0.1 * start * (1 - (iteration - 100) / 99) ** 0.9
            torch.testing.assert_close(
                torch.tensor(wrapper.get_lr()['lr']), expected, atol=1e-9, rtol=1e-4
            )
        wrapper.step()
        for scheduler in schedulers:
            scheduler.step()


def skeleton(backbone):
    with torch.device('meta'):
        return MODELS.build(backbone)


@pytest.mark.parametrize(
    'name, stock, dilations',
    [
        (R101, 'deeplabv3plus/deeplabv3plus_r101-d8_4xb4-40k_voc12aug-512x512', [1, 2, 4, 8]),
        (MOBILENET, 'mobilenet_v2/mobilenet-v2-d8_fcn_4xb4-160k_ade20k-512x512', [1, 1, 1, 2]),
    ],
)
def test_the_backbone_has_the_recipe_s_dilations_and_fits_mmseg_s_weights(
    configs, name, stock, dilations
):
    models = configs[name].model, Config.fromfile(mmseg_files() / f'configs/{stock}.py').model
    assert models[0].pretrained == models[1].pretrained
    backbones = [skeleton(model.backbone) for model in models]
    ours, theirs = ({k: v.shape for k, v in b.state_dict().items()} for b in backbones)
    assert ours == theirs
    convs = (m for m in backbones[0].modules() if isinstance(m, nn.Conv2d))
    spatial = [conv for conv in convs if conv.kernel_size == (3, 3)]
    assert [conv.dilation[0] for conv in spatial[-4:]] == dilations


def timm_vit(width, depth):
    """Random weights under the names and shapes of timm's `vit_base_patch16_224`."""
    layers = {'patch_embed.proj': (width, 3, 16, 16), 'norm': (width,), 'head': (1000, width)}
    block = {
        'norm1': (width,),
        'attn.qkv': (3 * width, width),
        'attn.proj': (width, width),
        'norm2': (width,),
        'mlp.fc1': (4 * width, width),
        'mlp.fc2': (width, 4 * width),
    }
    layers.update({f'blocks.{n}.{k}': v for n in range(depth) for k, v in block.items()})
    weights = dict(cls_token=torch.randn(1, 1, width))
    weights['pos_embed'] = torch.randn(1, 1, width).repeat(1, 197, 1)  # unchanged by resizing
    for layer, shape in layers.items():
        weights.update(
            {f'{layer}.weight': torch.randn(shape), f'{layer}.bias': torch.randn(shape[0])}
        )
    return weights


def test_every_tensor_of_timm_s_vit_reaches_the_model(configs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = timm_vit(width=24, depth=12)
    torch.save(source, 'vit.pth')
    paper_data.run_documented('vit2mmseg')
    config = configs[VIT].copy()
    narrow = dict(backbone=dict(embed_dims=24), decode_head=dict(in_channels=24, channels=24))
    config.merge_from_dict(dict(model=dict(narrow, pretrained='vit_mmseg.pth')))
    model = MODELS.build(config.model)
    model.init_weights()

    def openings(weights):
        return sorted(
            tuple(w.flatten()[:8].tolist()) for n, w in weights.items() if n[:4] != 'head'
        )

    assert openings(model.backbone.state_dict()) == openings(source)
