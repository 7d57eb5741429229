"""Weights by name: real ones against `transformers`, and tiny ones for all that can go wrong."""

import json
import re
import sys

import pytest
import torch
from huggingface_hub import constants
from mmengine.config import Config, ConfigDict
from mmengine.runner import Runner
from mmseg.registry import MODELS
from safetensors.torch import load_file, save_file

from mmseg_softsl.cli import main
from mmseg_softsl.data import textures
from mmseg_softsl.locations import CONFIGS
from mmseg_softsl.models.backbones.hub import BACKBONES, hub_backbone
from mmseg_softsl.models.backbones.weights import weights_file

VIT = dict(
    type='VisionTransformer',
    img_size=16,
    patch_size=8,
    embed_dims=8,
    num_layers=2,
    num_heads=2,
    patch_bias=True,
    final_norm=True,
    norm_cfg=dict(type='LN', eps=1e-12),
)
RESNET = dict(type='ResNet', depth=18, stem_channels=4, base_channels=4)
SWIN = dict(
    type='SwinTransformer',
    embed_dims=8,
    depths=(1, 1),
    num_heads=(1, 1),
    strides=(4, 2),
    out_indices=(0, 1),
)


@pytest.fixture(scope='module')
def transformers():
    return pytest.importorskip('transformers')


@pytest.fixture
def no_network(monkeypatch, tmp_path):
    """The client reads HF_HUB_OFFLINE and HF_HUB_CACHE into these when it is imported."""
    monkeypatch.setattr(constants, 'HF_HUB_OFFLINE', True)
    monkeypatch.setattr(constants, 'HF_HUB_CACHE', str(tmp_path / 'cache'))
    return tmp_path / 'cache'


def initialised(config, checkpoint=None, **step):
    if checkpoint:
        config = dict(config, init_cfg=dict(type='Pretrained', checkpoint=str(checkpoint), **step))
    model = MODELS.build(config)
    model.init_weights()
    model.eval()
    return model


def segmentor(backbone, pretrained):
    head = dict(type='FCNHead', in_channels=8, channels=4, num_classes=3)
    config = dict(type='EncoderDecoder', backbone=backbone, decode_head=head)
    return ConfigDict(config, pretrained=str(pretrained))


def real_weights(name):
    try:
        return weights_file(f'hf://{BACKBONES[name][0]}')
    except FileNotFoundError as error:
        pytest.skip(f'the hub is out of reach: {error}')


def tokens(feature_map):
    return feature_map.flatten(2).transpose(1, 2)


def assert_same_features(found, expected):
    assert found.shape == expected.shape and (found - expected).norm() < 1e-4 * expected.norm()


@pytest.mark.parametrize('name', ['dinov2-small', 'dinov2-base', 'vit-base-patch16-224'])
@torch.no_grad()
def test_a_vit_s_features_are_those_of_transformers(name, transformers):
    folder, chosen = real_weights(name).parent, hub_backbone(name, out_indices=(5, 11))
    x = torch.randn(2, 3, 3 * chosen.strides[0], 4 * chosen.strides[0])
    options = {} if 'dinov2' in name else dict(interpolate_pos_encoding=True)
    reference = transformers.AutoModel.from_pretrained(folder)
    expected = reference(x, output_hidden_states=True, **options)
    middle, last = initialised(chosen.config)(x)
    assert_same_features(tokens(middle), expected.hidden_states[6][:, 1:])
    assert_same_features(tokens(last), expected.last_hidden_state[:, 1:])
    assert last.shape == (2, chosen.channels[1], 3, 4)


def transformers_resnet(transformers, name):
    """timm's weights in the ResNet of `transformers`, as timm itself needs torchvision."""
    basic = dict(layer_type='basic', depths=[2] * 4, hidden_sizes=[64, 128, 256, 512])
    model = transformers.ResNetModel(transformers.ResNetConfig(**basic if '18' in name else {}))
    names = {
        r'^conv1': 'embedder.embedder.convolution',
        r'^bn1': 'embedder.embedder.normalization',
        r'^layer(\d)': lambda found: f'encoder.stages.{int(found[1]) - 1}.layers',
        r'conv(\d)': lambda found: f'layer.{int(found[1]) - 1}.convolution',
        r'bn(\d)': lambda found: f'layer.{int(found[1]) - 1}.normalization',
        r'downsample\.0': 'shortcut.convolution',
        r'downsample\.1': 'shortcut.normalization',
    }
    weights = {k: v for k, v in load_file(real_weights(name)).items() if not k.startswith('fc.')}
    for pattern, replacement in names.items():
        weights = {re.sub(pattern, replacement, k): v for k, v in weights.items()}
    model.load_state_dict(weights)
    return model.eval()


@pytest.mark.parametrize('name', ['resnet18', 'resnet50'])
@torch.no_grad()
def test_a_resnet_s_features_are_those_of_transformers_also_cut_or_widened(name, transformers):
    grey = torch.randn(1, 1, 64, 96)
    x, reference = grey.repeat(1, 3, 1, 1), transformers_resnet(transformers, name)
    expected = reference(x, output_hidden_states=True).hidden_states[1:]
    whole, cut = hub_backbone(name), hub_backbone(name, num_stages=2)
    wide = dict(cut.config, type='WithBands', backbone='ResNet', bands=5)
    features = initialised(whole.config)(x) + initialised(wide)(grey.repeat(1, 5, 1, 1))
    channels, strides = whole.channels + cut.channels, whole.strides + cut.strides
    assert [f.shape[1:3] for f in features] == [(c, 64 // s) for c, s in zip(channels, strides)]
    for found, wanted in zip(features, expected + expected[:2]):
        assert_same_features(found, wanted)
    published = json.loads(real_weights(name).with_name('config.json').read_text())
    for key in 'mean', 'std':
        assert getattr(whole, key) == pytest.approx(
            [255 * each for each in published['pretrained_cfg'][key]]
        )


@pytest.fixture(scope='module')
def tiny_vit(tmp_path_factory, transformers):
    """A folder as `transformers` saves it, and that model."""
    torch.manual_seed(0)
    sizes = dict(hidden_size=8, intermediate_size=32, num_hidden_layers=2, num_attention_heads=2)
    settings = transformers.ViTConfig(image_size=16, patch_size=8, **sizes)
    model, folder = transformers.ViTForImageClassification(settings), tmp_path_factory.mktemp('vit')
    for parameter in model.parameters():
        torch.nn.init.normal_(parameter)
    model.save_pretrained(folder)
    return folder, model.vit.eval()


def test_a_folder_a_file_and_the_hub_s_cache_load_alike_with_no_network(
    tiny_vit, tmp_path, no_network
):
    (folder, reference), grey, commit = tiny_vit, torch.randn(2, 1, 16, 16), 40 * 'a'
    cached, content = no_network / 'models--a--b', (folder / 'model.safetensors').read_bytes()
    files = {
        tmp_path / 'my weights/ViT.SafeTensors': content,
        cached / f'snapshots/{commit}/model.safetensors': content,
        cached / f'snapshots/{commit}/more/other.safetensors': content,
        cached / 'refs/main': commit.encode(),
    }
    for path, data in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
    x, file = grey.repeat(1, 3, 1, 1), next(iter(files))
    expected = reference(x).last_hidden_state[:, 1:]
    on_hub = 'hf://a/b', 'hf://a/b/', f'hf://a/b@{commit}', 'hf://a/b/more/other.safetensors'
    for name in (folder, file, file.parent, *on_hub):
        assert_same_features(tokens(initialised(VIT, name)(x)[0]), expected)
    narrow = dict(VIT, type='WithBands', backbone='VisionTransformer', bands=1)
    model = initialised(segmentor(narrow, folder))
    assert_same_features(tokens(model.backbone(grey)[0]), expected)


@pytest.mark.parametrize(
    'name, cure',
    [
        ('hf://a/b', 'fetch https://huggingface.co/a/b/resolve/main/model.safetensors .* folder'),
        ('hf://dinov2-small', 'Write hf://OWNER/NAME'),
        ('hf://a/b/pytorch_model.bin', 'Write hf://OWNER/NAME'),
        ('absent.safetensors', 'Check the path'),
        ('.', 'has no model.safetensors, and 2 other'),
        ('cut.safetensors', 'not a whole safetensors file'),
        ('registers.safetensors', 'register tokens'),
    ],
)
def test_weights_that_cannot_be_read_get_one_line(name, cure, tmp_path, monkeypatch, no_network):
    monkeypatch.chdir(tmp_path)
    save_file({'embeddings.register_tokens': torch.ones(9)}, 'registers.safetensors')
    (tmp_path / 'cut.safetensors').write_bytes(
        (tmp_path / 'registers.safetensors').read_bytes()[:-4]
    )
    with pytest.raises((FileNotFoundError, ValueError), match=cure) as caught:
        initialised(VIT, name)
    assert '\n' not in str(caught.value)


@pytest.mark.parametrize(
    'change, cure',
    [
        (dict(num_layers=3), 'the file has no layers.2.ln1.weight'),
        (dict(embed_dims=16), r'cls_token is \(1, 1, 16\) here and \(1, 1, 8\) there'),
        (dict(in_channels=4), "Use type='WithBands' for 4"),
        (dict(num_heads=4), 'Set num_heads=2'),
        (dict(patch_bias=False), 'Set patch_bias=True'),
    ],
)
def test_a_model_that_differs_from_its_weights_is_refused_unless_asked_for(change, cure, tiny_vit):
    with pytest.raises(ValueError, match=cure):
        initialised(dict(VIT, **change), tiny_vit[0])
    initialised(dict(VIT, **change), tiny_vit[0], strict=False)


def test_google_s_vit_through_vit2mmseg_is_refused(tiny_vit, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, 'argv', sys.argv)
    source, converted = tmp_path / 'pytorch_model.bin', tmp_path / 'vit.pth'
    torch.save(load_file(tiny_vit[0] / 'model.safetensors'), source)
    assert main(['tool', 'vit2mmseg', str(source), str(converted)]) == 0
    with pytest.raises(ValueError, match='30 of its 30 parameters would stay random'):
        initialised(segmentor(VIT, converted))


@pytest.mark.parametrize(
    'backbone, left_out, loads',
    [
        (RESNET, 'none', True),
        (RESNET, 'layer2.0.bn1.bias', False),
        (dict(RESNET, type='ResNetV1c'), 'stem', False),
        (dict(type='BiSeNetV1', backbone_cfg=RESNET), 'layer1', False),
        (SWIN, 'norm', True),  # as in every published Swin
        (SWIN, 'stages', False),
        (dict(type='MobileNetV2', widen_factor=0.25), '', False),
    ],
)
def test_only_a_backbone_that_adds_layers_may_load_in_part(backbone, left_out, loads, tmp_path):
    path, inner = tmp_path / 'weights.pth', backbone.get('backbone_cfg')
    weights = MODELS.build(inner or backbone).state_dict()
    weights = {name: value for name, value in weights.items() if not name.startswith(left_out)}
    torch.save(weights, path)
    config = segmentor(backbone, path)
    if inner:
        config.backbone.backbone_cfg.pretrained = config.pop('pretrained')
    if loads:
        found = initialised(config).backbone.state_dict()
        assert all(torch.equal(found[name], weights[name]) for name in weights)
    else:
        with pytest.raises(ValueError, match='weights.pth do not fit .* would stay random'):
            initialised(config)


def test_a_frozen_vit_gives_its_attention_a_contiguous_batch():
    model, seen = MODELS.build(dict(VIT, frozen_exclude=[])), []
    model.layers[0].attn.attn.register_forward_pre_hook(
        lambda _, __, named: seen.append(named['query'].is_contiguous()), with_kwargs=True
    )
    model(torch.randn(2, 3, 16, 16))
    assert seen == [True]


def test_a_trained_checkpoint_needs_no_pretrained_weights(
    tmp_path, monkeypatch, no_network, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, 'argv', sys.argv)
    monkeypatch.setattr(Runner, '_log_env', lambda *args: None)
    textures.write_data_set(tmp_path, train=2, val=1, size=64, density=0.05)
    save_file(MODELS.build(RESNET).state_dict(), 'resnet.safetensors')
    config = Config.fromfile(CONFIGS / 'softsl/unet_textures_scribble.py')
    config.model.pretrained = 'hf://a/b'
    config.model.backbone = RESNET
    config.model.decode_head.update(in_index=0, in_channels=4, channels=4, concat_input=False)
    config.train_dataloader.batch_size = 2
    for loader in config.train_dataloader, config.val_dataloader, config.test_dataloader:
        loader.dataset.update(data_root=str(tmp_path), metainfo=dict(classes=list('abcd')))
    config.dump('mine.py')
    monkeypatch.setattr(Config, 'pretty_text', '')  # formatting it takes each Runner a second
    train = 'train mine.py --work-dir run --resume --cfg-options'

    assert main(f'{train} train_cfg.max_iters=1'.split()) == 1
    assert 'hf://a/b is not cached' in capsys.readouterr().err
    assert main(f'{train} train_cfg.max_iters=1 model.pretrained=resnet.safetensors'.split()) == 0
    assert main(f'{train} train_cfg.max_iters=2'.split()) == 0
    for command in 'predict {} images/val --out a', 'label {} --out b', 'export {} --plain -o c':
        assert main(command.format('mine.py run/iter_2.pth').split()) == 0
        assert any((tmp_path / command[-1]).iterdir())
