"""A config and weights for inference in stock mmseg, without this package."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

from mmengine.model import revert_sync_batchnorm
from mmengine.registry import Registry
from mmseg.registry import MODELS, TRANSFORMS
from torch import nn

from ..config_gen.from_stock import SCRIBBLE_STEPS
from ..data.training_record import KEY
from ..models.decode_heads import ComposedScores
from ..utils.configs import kind_of, parts_of
from .trained_model import TrainedModel, first_line

_PACKAGE = __name__.split('.')[0]
_STOCK_STEPS = dict(
    {ours: stock for stock, ours in SCRIBBLE_STEPS.items()},
    ScribblePad='Pad',
    PackScribbleInputs='PackSegInputs',
)


class Plain(NamedTuple):
    config: dict
    checkpoint: dict


def _class_of(part: dict, registry: Registry) -> Any:
    kind = part.get('type')
    return registry.get(kind) if isinstance(kind, str) else kind


def _is_ours(part: dict, registry: Registry) -> bool:
    """Also for a user's subclass of one of ours."""
    built = _class_of(part, registry)
    bases = getattr(built, '__mro__', [built])
    return any(getattr(each, '__module__', '').split('.')[0] == _PACKAGE for each in bases)


def _stock_loss(loss: Any) -> Any:
    if isinstance(loss, (list, tuple)):
        return list(map(_stock_loss, loss))
    return dict(type='CrossEntropyLoss') if _is_ours(loss, MODELS) else loss


def _stock_model(config: dict) -> dict:
    model = copy.deepcopy(config)
    for part in parts_of(model):
        # The checkpoint holds all the weights, and those that training began with may be far away.
        part.pop('pretrained', None)
        if any(kind_of(each).startswith('Pretrained') for each in parts_of(part.get('init_cfg'))):
            del part['init_cfg']
        if part.get('loss_decode'):
            part['loss_decode'] = _stock_loss(part['loss_decode'])
        kind = kind_of(part)
        if kind == 'WithBands':
            part.update(type=part.pop('backbone'), in_channels=part.pop('bands'))
        elif kind.startswith('Scribble') and kind.endswith('Head') and _is_ours(part, MODELS):
            if issubclass(_class_of(part, MODELS), ComposedScores):
                del part['loss_decode']
            part['type'] = kind[len('Scribble') :]
    return model


def _stock_weights(trained: TrainedModel, config: dict) -> dict:
    """Those that the stock model has, which is all but the loss's own state."""
    weights = trained.model.state_dict()
    try:
        stock: nn.Module = revert_sync_batchnorm(MODELS.build(copy.deepcopy(config)))
        stock.load_state_dict({name: weights[name] for name in stock.state_dict()})
    except (TypeError, KeyError, RuntimeError) as error:
        widened = kind_of(trained.config.model.get('backbone')) == 'WithBands'
        raise ValueError(
            f'Stock mmseg cannot build this model{" without WithBands" if widened else ""} '
            f'({first_line(error)}). Export it to ONNX instead.'
        ) from error
    return dict(stock.state_dict())


def export_plain(trained: TrainedModel) -> Plain:
    """Raises a ValueError that names each part that has no stock equivalent."""
    model, pipeline = _stock_model(trained.config.model), copy.deepcopy(trained.pipeline)
    for step in parts_of(pipeline):
        if kind_of(step) in _STOCK_STEPS:
            step['type'] = _STOCK_STEPS[kind_of(step)]
    needed = [
        f'{kind_of(part)} in the {place}'
        for place, parts, registry in (('model', model, MODELS), ('pipeline', pipeline, TRANSFORMS))
        for part in parts_of(parts)
        if _is_ours(part, registry)
    ]
    if needed:
        raise ValueError(
            f'Stock mmseg has nothing in place of {", ".join(needed)}. Export to ONNX instead, or '
            'install this package where the model is to run.'
        )
    weights = _stock_weights(trained, model)
    for part in parts_of([model, pipeline]):
        if not isinstance(part.get('type', ''), str):  # a class, in the `read_base()` style
            part['type'] = kind_of(part)

    metainfo = dict(classes=trained.classes, palette=trained.palette)
    config = dict(
        default_scope='mmseg',
        model=model,
        test_pipeline=pipeline,
        # `MMSegInferencer` looks for these two.
        test_dataloader=dict(
            dataset=dict(type='BaseSegDataset', metainfo=metainfo, pipeline=pipeline)
        ),
        visualizer=dict(type='SegLocalVisualizer', name='visualizer'),
    )
    imports = (trained.config.get('custom_imports') or {}).get('imports', [])
    imports = [imports] if isinstance(imports, str) else imports
    others = [name for name in imports if name.split('.')[0] != _PACKAGE]
    if others:
        config['custom_imports'] = dict(imports=others)
    meta = dict(
        dataset_meta=metainfo, **({KEY: trained.record.as_dict()} if trained.record else {})
    )
    return Plain(config, dict(meta=meta, state_dict=weights))
