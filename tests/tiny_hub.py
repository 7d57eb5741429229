"""The plans' backbones, narrow and with random weights, so that a test needs no download."""

from mmseg_softsl.config_gen import planned_model
from mmseg_softsl.models.backbones.hub import hub_backbone


def _narrow(name, **options):
    if name.startswith('resnet'):
        backbone = hub_backbone(name, init_cfg=None, stem_channels=8, base_channels=8, **options)
        return backbone._replace(channels=[count // 8 for count in backbone.channels])
    options.update(num_layers=2, out_indices=(0, 1))
    return hub_backbone(name, init_cfg=None, embed_dims=12, **options)


def use_tiny_backbones(monkeypatch):
    monkeypatch.setattr(planned_model, 'hub_backbone', _narrow)
